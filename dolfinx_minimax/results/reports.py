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
from dolfinx_minimax.results.tally import LATE, STATUSES, StationSums, Tally

_BY_CHANCE = 1e-3  # the share of readings that are far off anyway
_NO_EFFECT = 0.1  # of the disagreement


def write_probe_points(path: Path, probes: Sequence[Probe]) -> None:
    """Write ``probes.vtp`` if any probe is a point."""
    points = [probe for probe in probes if probe.kind == "point"]
    places, names = [probe.where for probe in points], [probe.name for probe in points]
    paraview.write_points(path / "probes.vtp", places, "probe", names)


def summarise(estimator: MinimaxFilter, tally: Tally, seconds: float) -> dict[str, Any]:
    """Return the contents of ``summary.json``."""
    state, nodes, report = estimator.state, estimator.transport.nodes, report_of(estimator)
    counts, learnt = tally.statuses, report.learnt
    sums = {name: StationSums(*each) for name, each in tally.stations.items()}
    stations, warnings = _score_stations(sums)
    warnings = _muted_stations(sums) + warnings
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


def _muted_stations(stations: dict[str, StationSums]) -> list[str]:
    """Return warnings about the stations that disagree with the estimate, and yet leave it be."""
    return [
        f"station {name} had next to no effect: {sums.far:g} of its readings were "
        f"{sums.gaps / sums.far:.3g} from the forecast on average, and moved the estimate by "
        f"{sums.closed:.2g} in all. The limits allow for no such error there: raise the "
        "uncertainty, or check the sensor"
        for name, sums in sorted(stations.items())
        if sums.far > _BY_CHANCE * sums.used and sums.closed * sums.far < _NO_EFFECT * sums.gaps
    ]


def _score_stations(stations: dict[str, StationSums]) -> tuple[dict[str, Any], list[str]]:
    """Return each station's innovation statistics, and warnings about those that surprise."""
    scores, warnings = dict[str, Any](), []
    for name, sums in stations.items():
        count, rejected = int(sums.readings), int(sums.rejected)
        scores[name] = {"readings": count, "held_out": sums.held_out > 0, "rejected": rejected}
        if not count:
            continue
        rms, expected = math.sqrt(sums.squares / count), math.sqrt(sums.variances / count)
        bias = sums.innovations / count
        scores[name] |= {"bias": bias, "rms_innovation": rms, "expected_rms": expected}
        evidence = (
            f"station {name}: innovations of {rms:.3g} rms disagree with the spread and noise"
        )
        if rms > (2 + 2 / math.sqrt(count)) * expected:
            warnings.append(f"{evidence}, {expected:.3g}; raise the uncertainty or fit the model")
        elif rms < expected / 20 and count >= 20:
            warnings.append(f"{evidence}, {expected:.3g}; the uncertainty could be lowered")
    return scores, warnings
