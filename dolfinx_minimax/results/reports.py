"""What a run reports about its readings and stations. Nothing here is collective."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.uncertainty import as_stated
from dolfinx_minimax.results import paraview
from dolfinx_minimax.results.columns import Columns, select
from dolfinx_minimax.results.readings_log import HELD_OUT, LATE, REJECTED, SCORED, STATUSES

_DISAGREEMENT, _BY_CHANCE = 4.0, 1e-3  # in noises; the share of readings that are so far off anyway
_NO_EFFECT = 0.1  # of the disagreement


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
    learnt, warnings = report.learnt, _muted_stations(table, report.sensors.offsets) + warnings
    spreads = np.sqrt(learnt.covariance.diagonal()[learnt.modes :])
    for name, offset, spread in zip(learnt.stations, learnt.offsets, spreads, strict=True):
        stations.get(name, {}).update(offset=offset, offset_spread=spread)
    if counts[LATE]:
        warnings.insert(
            0,
            f"{counts[LATE]} reading(s) came after the filter had passed their time, and were not "
            "used; end each part of a run no later than its last complete readings",
        )
    water: dict[str, Any] = {"budget": dataclasses.asdict(report.accounts.budget)}
    if estimator.transport.is_balanced:
        water["balance"] = report.accounts.balancing.report()
    if learnt.modes:
        water["learnt_flow"] = dict(zip(("change", "largest_change"), learnt.change, strict=True))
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
        "correlation_length": as_stated(report.limits.length),
        **water,
        "readings": {status: n for status, n in zip(STATUSES, counts, strict=True) if n},
        "stations": stations,
        "warnings": [*report.concerns().values(), *warnings],
    }


def _muted_stations(table: Columns, offsets: dict[str, float]) -> list[str]:
    """Return warnings about the stations that disagree with the estimate, and yet leave it be."""
    table = select(table, np.isfinite(table["moved"]))
    names, station = np.unique(table["station"].astype(str), return_inverse=True)
    innovations = table["value"] - table["forecast"]
    explained = np.array([offsets.get(name, 0.0) for name in names])
    is_far = np.abs(innovations) > _DISAGREEMENT * table["noise"] + explained[station]
    terms = is_far, is_far * np.abs(innovations), is_far * table["moved"] * np.sign(innovations)
    counts, gaps, closed = (np.bincount(station, term) for term in terms)
    # Among many readings, a few are far off by chance.
    is_muted = (counts > _BY_CHANCE * np.bincount(station)) & (closed * counts < _NO_EFFECT * gaps)
    return [
        f"station {names[i]} had next to no effect: {counts[i]:g} of its readings were "
        f"{gaps[i] / counts[i]:.3g} from the forecast on average, and moved the estimate by "
        f"{closed[i]:.2g} in all. The limits allow for no such error there: raise the uncertainty, "
        "or check the sensor"
        for i in np.flatnonzero(is_muted)
    ]


def _score_stations(table: Columns) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return each station's innovation statistics, and warnings about those that surprise."""
    table = select(table, np.isin(table["status"], SCORED))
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
