"""What a run reports about its readings and stations. Nothing here is collective."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.results import paraview
from dolfinx_minimax.results.columns import Columns, date_of, select, write_csv
from dolfinx_minimax.results.readings_log import HELD_OUT, LATE, REJECTED, STATUSES


def write_readings(
    path: Path, table: Columns, origin: datetime | None, projection: Projection | None
) -> None:
    """Write ``readings.csv``, and ``sensors.vtp`` if there are any."""
    write_csv(path / "readings.csv", _rows(table, origin, projection))
    known = np.isfinite(table["position"]).all(axis=1)
    places, first = np.unique(table["position"][known], axis=0, return_index=True)
    paraview.write_points(path / "sensors.vtp", places, "station", table["station"][known][first])


def write_probe_points(path: Path, probes: Sequence[Probe]) -> None:
    """Write ``probes.vtp`` if any probe is a point."""
    points = [probe for probe in probes if probe.kind == "point"]
    places, names = [probe.where for probe in points], [probe.name for probe in points]
    paraview.write_points(path / "probes.vtp", places, "probe", names)


def summarise(estimator: MinimaxFilter, table: Columns, seconds: float) -> dict[str, Any]:
    """Return the contents of ``summary.json``."""
    state, nodes, report = estimator.state, estimator.transport.nodes, report_of(estimator)
    counts = np.bincount(table["status"], minlength=len(STATUSES)).tolist()
    stations, warnings = _score_stations(table)
    if counts[LATE]:
        warnings.insert(
            0,
            f"{counts[LATE]} reading(s) came after the filter had passed their time, and were not "
            "used; end each part of a run no later than its last complete readings",
        )
    water: dict[str, Any] = {"budget": dataclasses.asdict(report.accounts.budget)}
    if estimator.transport.is_balanced:
        water["balance"] = report.accounts.balancing.report()
    if estimator.transport.depth is not None:
        water["dry_depth"] = report.water.depths.film
    return {
        "format": 1,
        "dofs": nodes.count,
        "subdomains": estimator.decomposition.count,
        "steps": state.step,
        "seconds_per_step": seconds / max(state.step, 1),
        "readings_used": state.readings_used,
        "time": state.t,
        "ranks": nodes.comm.size,
        "correlation_length": report.limits.length,
        **water,
        "readings": {status: n for status, n in zip(STATUSES, counts, strict=True) if n},
        "stations": stations,
        "warnings": [*report.concerns().values(), *warnings],
    }


def _rows(table: Columns, origin: datetime | None, projection: Projection | None) -> Iterator[Any]:
    """Return the header and the rows of ``readings.csv``."""
    columns = {"time": table["time"], **dict(zip("xyz", table["position"].T, strict=False))}
    columns |= {name: table[name] for name in ("value", "noise", "station")}
    columns["status"] = np.array(STATUSES, dtype=object)[table["status"]]
    columns |= {"forecast": table["forecast"], "innovation": table["value"] - table["forecast"]}
    columns["spread"] = table["spread"]
    if projection is not None:
        columns["lon"], columns["lat"] = projection.to_lonlat(columns["x"], columns["y"])
    if origin is not None:
        times, row = np.unique(table["time"], return_inverse=True)
        columns["date"] = np.array([date_of(origin, t) for t in times], dtype=object)[row]
    yield list(columns)
    yield from zip(*(column.tolist() for column in columns.values()), strict=True)


def _score_stations(table: Columns) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return each station's innovation statistics, and warnings about those that surprise."""
    table = select(table, table["status"] <= REJECTED)
    numbers: dict[str, int] = {}
    station = np.array([numbers.setdefault(s, len(numbers)) for s in table["station"]], dtype=int)
    kept, innovations = table["status"] != REJECTED, table["value"] - table["forecast"]
    variances = table["spread"] ** 2 + table["noise"] ** 2
    terms = 1, table["status"] == HELD_OUT, innovations, innovations**2, variances
    sums = [np.bincount(station, kept * term).tolist() for term in terms]
    rejections = np.bincount(station, ~kept)

    scores, warnings = {}, []
    for name, rejected, count, held_out, *moments in zip(numbers, rejections, *sums, strict=True):
        score = {"readings": int(count), "held_out": held_out > 0, "rejected": int(rejected)}
        scores[str(name)] = score
        if not count:
            continue
        rms, expected = math.sqrt(moments[1] / count), math.sqrt(moments[2] / count)
        score |= {"bias": moments[0] / count, "rms_innovation": rms, "expected_rms": expected}
        evidence = (
            f"station {name}: innovations of {rms:.3g} rms disagree with the spread and noise"
        )
        if rms > (2 + 2 / math.sqrt(count)) * expected:
            warnings.append(f"{evidence}, {expected:.3g}; raise the uncertainty or fit the model")
        elif rms < expected / 20 and count >= 20:
            warnings.append(f"{evidence}, {expected:.3g}; the uncertainty could be lowered")
    return scores, warnings
