"""Writes a certificate into a folder."""

import os
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_minimax.certification.results import Bound, Certificate, Exceedance
from dolfinx_minimax.estimation.filter import MinimaxFilter
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.results import folder, paraview
from dolfinx_minimax.results.columns import date_of, write_csv

CERTIFICATE_FILES = (
    "certificate.csv",
    "certificate.json",
    "exceedance.csv",
    "bound_map.pvd",
    "bound_map",
    "worst_cases",
)
_COLUMNS = "estimate", "bound", "bias", "noise", "initial", "model", "inflow", "offset", "margin"


def write_certificate(
    path: str | os.PathLike[str],
    certificate: Certificate,
    estimator: MinimaxFilter,
    *,
    origin: datetime | None = None,
    overwrite: bool = False,
) -> None:
    """Write ``certificate.csv`` and ``.json``, and all else that it holds. Collective.

    Args:
        path: The folder, which may hold a run's results too.
        certificate: From :func:`certify`.
        estimator: The filter that it is for.
        origin: The date of ``t = 0``, to add dates to the table.
        overwrite: Replace an earlier certificate.
    """
    path, nodes = Path(path), estimator.transport.nodes

    def write_tables() -> None:
        if not overwrite:
            folder.refuse_existing(path, CERTIFICATE_FILES)
        folder.clear(path, CERTIFICATE_FILES)
        header = ["time", "probe", *_COLUMNS, "limit", "verdict", "confidence", "stations"]
        header += ["lower", "upper"]
        rows = [_row(bound, origin) for bound in certificate]
        write_csv(path / "certificate.csv", [header + ["date"] * bool(origin), *rows])
        if certificate.exceedances:
            header = ["probe", "since", "until", "limit", "verdict", "earliest", "lower", "upper"]
            header += ["confidence"] + ["earliest_date"] * bool(origin)
            rows = [_statement(each, origin) for each in certificate.exceedances]
            write_csv(path / "exceedance.csv", [header, *rows])
        report = {"consistent": not certificate.inconsistencies}
        folder.write_json(
            path / "certificate.json",
            {
                "format": 1,
                **report,
                "inconsistencies": certificate.inconsistencies,
                "assumptions": certificate.assumptions,
                "noise": certificate.noise,
                "search": certificate.search,
            },
        )

    def write_series(stem: Path, frames: Iterable[tuple[float, dict[str, np.ndarray]]]) -> None:
        on_root(nodes.comm, lambda: stem.mkdir(parents=True))
        names = [
            (t, f"{stem.name}/{writer.write(stem / f'{number:06d}', fields).name}")
            for number, (t, fields) in enumerate(frames)
        ]
        on_root(nodes.comm, lambda: paraview.Collection(stem.with_suffix(".pvd"), stem, names))

    def nodal(*functions: fem.Function) -> dict[str, np.ndarray]:
        return {f.name.replace(" ", "_"): f.x.array[: nodes.owned] for f in functions}

    on_root(nodes.comm, write_tables)
    writer = paraview.FrameWriter(nodes, estimator.decomposition.tags)
    if certificate.bound_map is not None:
        fields = nodal(certificate.bound_map, certificate.estimate)
        write_series(path / "bound_map", [(certificate.t, fields)])
    for row, bound in enumerate(certificate, start=1):
        if worst := bound.worst_case:
            times = [estimator.start, *(t for t in worst.times if t < bound.t), bound.t]
            initial = worst.initial()
            frames = ((t, nodal(worst.model(t), worst.inflow(t), initial)) for t in times)
            write_series(path / "worst_cases" / f"row_{row}", frames)


def _row(bound: Bound, origin: datetime | None) -> list[object]:
    values = [getattr(bound, column) for column in _COLUMNS]
    date = [date_of(origin, bound.t)] if origin else []
    return [
        bound.t,
        bound.probe.name,
        *values,
        bound.probe.limit,
        bound.verdict,
        bound.confidence,
        bound.stations,
        bound.lower,
        bound.upper,
        *date,
    ]


def _statement(e: Exceedance, origin: datetime | None) -> list[object]:
    date = [None if e.earliest is None else date_of(origin, e.earliest)] if origin else []
    answer = e.verdict, e.earliest, e.lower, e.upper, e.confidence
    return [e.probe.name, e.since, e.until, e.probe.limit, *answer, *date]


def in_words(certificate: Certificate, most: int, origin: datetime | None) -> Iterator[str]:
    """Yield a line for each of the last few bounds, and for each exceedance."""

    def when(t: float) -> str:
        return (date_of(origin, t) if origin else None) or f"t = {t:.10g}"

    for b in certificate.bounds[-most:]:
        verdict = b.verdict and f"; limit {b.probe.limit:g}: {b.verdict} at {b.confidence * 100:g}%"
        yield (
            f"{b.probe.name} at t = {b.t:.10g}: from {b.lower:.6g} to {b.upper:.6g}; the estimate "
            f"{b.estimate:.6g} has an rms error of at most {b.bound:.3g}{verdict or ''}"
        )
    for e in certificate.exceedances:
        does = {"below": "stays below", "above": "exceeds", "undecided": "may exceed"}[e.verdict]
        soonest = "" if e.earliest is None else f", at the earliest at {when(e.earliest)}"
        yield (
            f"{e.probe.name} {does} {e.probe.limit:g} between {when(e.since)} and "
            f"{when(e.until)}{soonest} ({e.confidence * 100:g}% for the whole statement)"
        )
