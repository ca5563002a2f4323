"""Writes what a search has found."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.location.source import Source, Suspect
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.results import folder, paraview
from dolfinx_minimax.results.columns import date_of, write_csv
from dolfinx_minimax.results.fitted import moved_case

SOURCE_FILES = "source.json", "ranking.csv", "misfit.pvd", "misfit", "misfit.png", "located.toml"


def write_source(
    path: str | os.PathLike[str],
    source: Source,
    *,
    origin: datetime | None = None,
    projection: Projection | None = None,
    overwrite: bool = False,
) -> None:
    """Write ``source.json``, ``misfit.pvd``, and with candidates ``ranking.csv``. Collective.

    Args:
        path: The folder, which may hold a run's results too.
        source: From :func:`locate`.
        origin: The date of ``t = 0``, to add dates.
        projection: The mesh's projection, to add longitudes and latitudes.
        overwrite: Replace what an earlier search wrote.
    """
    path, nodes = Path(path), Nodes(source.misfit.function_space)

    def entries(suspect: Suspect | None) -> dict[str, Any]:
        if suspect is None:
            return dict.fromkeys(("at", "start", source.strength_name))
        found: dict[str, Any] = {"at": suspect.at, "start": suspect.start}
        found[source.strength_name] = suspect.strength
        if projection is not None:
            found["lonlat"] = np.ravel(projection.to_lonlat(*suspect.at[:2])).tolist()
        if origin is not None:
            found["date"] = None if suspect.start is None else date_of(origin, suspect.start)
        return found | {"misfit": suspect.misfit}

    def write_tables() -> None:
        if not overwrite:
            folder.refuse_existing(path, SOURCE_FILES)
        folder.clear(path, SOURCE_FILES)
        (path / "misfit").mkdir()
        report = {"format": 1, "kind": source.kind, "verdict": source.verdict}
        report |= entries(source.best) | {"ranges": source.ranges}
        if source.ranking:
            report["candidate"] = source.best and source.best.name
            report["anywhere"] = entries(source.anywhere)
            header = "rank", "name", *"xyz"[: nodes.cells.dimension], "start", source.strength_name
            rows = [
                (rank, s.name, *s.at, s.start, s.strength, s.misfit, str(s.is_plausible).lower())
                for rank, s in enumerate(source.ranking, start=1)
            ]
            write_csv(path / "ranking.csv", [(*header, "misfit", "plausible"), *rows])
        report |= {"plausible_misfit": source.plausible_misfit, "warnings": source.warnings}
        folder.write_json(path / "source.json", report)

    on_root(nodes.comm, write_tables)
    misfit = source.misfit.x.array[: nodes.owned]
    plausible = (misfit <= source.plausible_misfit) & (misfit < 1)
    writer = paraview.FrameWriter(nodes, np.zeros(nodes.cells.owned, dtype=np.int64))
    frame = writer.write(
        path / "misfit" / "000000", {"misfit": misfit, "plausible": 1.0 * plausible}
    )
    frames = [(0.0, f"misfit/{frame.name}")]
    on_root(nodes.comm, lambda: paraview.Collection(path / "misfit.pvd", path / "misfit", frames))


def write_located(path: Path, case_path: Path, source: Source, *, is_projected: bool) -> None:
    """Write ``located.toml``: the case with the best release added. Not collective."""
    case, best = moved_case(case_path, path), source.best
    assert best is not None
    release = tomlkit.table().add(tomlkit.comment(f"from locate, whose verdict: {source.verdict}"))
    release.update({"at": list(best.at)} | ({"lonlat": False} if is_projected else {}))
    release[source.strength_name] = best.strength
    release["start" if source.kind == "leak" else "time"] = best.start
    known, releases = case.pop("releases", []), tomlkit.aot()
    for each in [*(known if isinstance(known, list) else [known]), release]:
        releases.append(each if isinstance(each, tomlkit.items.Table) else dict(each))
    with folder.replacing(path / "located.toml") as file:
        added = tomlkit.dumps({"releases": releases})
        file.write(f"{tomlkit.dumps(case).rstrip()}\n\n{added}".encode())
