"""Describes a filter's mesh and model, so that a checkpoint of another can be told apart."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.loads.releases import PlacedRelease
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.uncertainty import as_stated

Identity = dict[str, Any]

_COEFFICIENTS = "decay", "source", "initial", "depth"
# A run that failed to converge has to be able to go on with other values of these.
_SOLVER_OPTIONS = "tolerance", "max_sweeps"
_MENDS = {
    "method.horizon": "The horizon follows the end time unless it is given: set it to the former",
    "spread": "Pass --no-spread either to every part of a run or to none",
}


def describe(estimator: MinimaxFilter, given: Mapping[str, Any]) -> Identity:
    """Return what has to stay the same, with the caller's own entries, as JSON. Collective."""
    report = report_of(estimator)
    model = {
        "method": {"name": type(estimator.method).__name__} | dataclasses.asdict(estimator.method),
        "start": estimator.start,
        "step": estimator.dt,
        "gate": estimator.gate,
        "spread": "off" if estimator.state.spread is None else "on",
        # None stands for what a checkpoint of format 1 was written with.
        "balance": "on" if estimator.transport.is_balanced else None,
        "dry_depth": estimator.transport.dry_depth,
    }
    limits = report.limits
    scales = {"correlation length": as_stated(limits.length), "correlation time": limits.time}
    if limits.velocity:
        scales["velocity uncertainty"] = limits.velocity
        scales["velocity_length"] = as_stated(limits.velocity_length)
    # Differences are reported in this order, so causes come before what is derived from them.
    identity: Identity = {
        "mesh": _mesh(estimator),
        "model": {**given, **model, **_fields(estimator), **scales},
    }
    identity["releases"] = [_release(placed) for placed in report.releases]
    return json.loads(json.dumps(identity, default=str))


def resampled(then: Identity, now: Identity, estimator: MinimaxFilter) -> Identity:
    """Return ``then`` with today's fingerprint for each field that is unchanged. Collective.

    Formats 1 and 2 sampled at DOLFINx's own coordinates, whose rounding can put nodes on the other
    side of a jump.
    """
    model = dict(then["model"])
    for name, field in _named_fields(estimator).items():
        if field.steady and name in now["model"]:
            sums = _mixed(estimator, field.as_tabulated(estimator.state.t), 1).sum(axis=0)
            if not any(_differences(model.get(name), {"fingerprint": sums.tolist()}, name)):
                model[name] = now["model"][name]
    return then | {"model": model}


def check(then: Identity, now: Identity, t: float) -> None:
    """Raise with the first difference, if there is one. Releases after ``t`` may differ."""
    then, now = ({**each, "model": each["model"] | _releases_by(each, t)} for each in (then, now))
    for kind in ("mesh", "model"):
        for name, difference in _differences(then[kind], now[kind], ""):
            raise InputError(
                f"the checkpoint is from another {kind}: {difference}. "
                f"{_MENDS.get(name, 'Undo that change')}, or start again in another folder"
            )


def _release(placed: PlacedRelease) -> Identity:
    release, rate = placed.release, placed.release.rate
    if callable(rate):
        is_steady = getattr(rate, "steady", False)
        rate = float(placed.check_rate(placed.first)) if is_steady else "varying in time"
    last = placed.last if math.isfinite(placed.last) else None
    place = np.ravel(release.at).astype(float).round(6).tolist()
    return {"at": place, "mass": release.mass, "rate": rate, "start": placed.first, "end": last}


def _releases_by(identity: Identity, t: float) -> Identity:
    """Return what had been released by a time, which is all that a checkpoint depends on."""
    begun = [
        release | {"end": None if release["end"] is None or release["end"] >= t else release["end"]}
        for release in identity.get("releases", [])
        if release["start"] < t or (release["start"] == t and release["mass"] is not None)
    ]
    return {f"release {number}": release for number, release in enumerate(begun, start=1)}


def _differences(then: Any, now: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(then, dict) and isinstance(now, dict):
        if then.keys() == now.keys() == {"fingerprint"}:
            if not _alike(then["fingerprint"], now["fingerprint"]):
                yield name, f"the {name} changed"
            return
        # Options that a later version adds to a method are unknown to older checkpoints.
        for key in then if name == "method" else then | now:
            if not (name == "method" and key in _SOLVER_OPTIONS):
                yield from _differences(then.get(key), now.get(key), f"{name}.{key}".lstrip("."))
    elif not _is_same(then, now):
        yield name, f"{name} was {_in_words(then)} and is {_in_words(now)}"


def _is_same(then: Any, now: Any) -> bool:
    if type(then) is type(now) is list:
        return len(then) == len(now) and all(map(_is_same, then, now))
    return then == now or (type(then) is type(now) is float and math.isclose(then, now))


def _alike(then: list[Any], now: list[Any]) -> bool:
    return np.shape(then) == np.shape(now) and np.allclose(then, now, 0, 1e-9 * np.abs(now).max())


def _in_words(value: Any) -> str:
    if isinstance(value, dict) and "fingerprint" in value:
        return "steady"
    return "not given" if value is None else str(value)


def _mesh(estimator: MinimaxFilter) -> Identity:
    nodes = estimator.transport.nodes
    return {
        "the number of cells": nodes.cells.count,
        "the degree": nodes.element.degree,
        "the number of nodes": nodes.count,
        "the number of subdomains": estimator.decomposition.count,
        "position": {"fingerprint": nodes.cells.origin.tolist()},
        "nodes or the cuts": {"fingerprint": _mixed(estimator, nodes.positions, 0).tolist()},
    }


def _named_fields(estimator: MinimaxFilter) -> dict[str, Field]:
    transport = estimator.transport
    kind, parts = transport.mixing, enumerate(transport.diffusivities, start=1)
    fields = {"velocity": transport.velocity}
    fields |= {"diffusivity" + f" ({kind}, {n})" * (kind != "isotropic"): f for n, f in parts}
    fields |= {name: field for name in _COEFFICIENTS if (field := getattr(transport, name))}
    fields |= {
        f"value on {kind} boundary {number}" if number else "inflow": field
        for number, (kind, field) in enumerate(transport.conditions)
    }
    return fields | {
        f"{name} uncertainty": getattr(report_of(estimator).limits, name)
        for name in ("initial", "model", "inflow")
    }


def _fields(estimator: MinimaxFilter) -> Identity:
    fields = _named_fields(estimator)
    # A field that varies in time may be renewed between the parts of a run, as a forecast is.
    identity: Identity = dict.fromkeys(fields, "varying in time")
    for name, field in fields.items():
        if field.steady:
            field.update(estimator.state.t)
            identity[name] = {
                "fingerprint": _mixed(estimator, field.nodal(), 1).sum(axis=0).tolist()
            }
    for kind, limit in report_of(estimator).limits.ranges.items():
        identity[f"total of the {kind} uncertainty"] = limit.total
        for end in ("low", "high") if limit.steady else ():
            sums = _mixed(estimator, getattr(limit, end), 1).sum(axis=0)
            identity[f"{end} of the {kind} uncertainty"] = {"fingerprint": sums.tolist()}
    return identity


def _mixed(estimator: MinimaxFilter, nodal: np.ndarray, salt: int) -> np.ndarray:
    """Return for each subdomain a sum that tells its values from others, or in another order."""
    layout, order = report_of(estimator).layout, report_of(estimator).by_subdomain
    values = order.route.fetch(layout.to_state(nodal))
    sums = np.zeros((layout.subdomains, *values.shape[1:]))
    for label, part in order.parts.items():
        sums[label] = (2 + np.cos(salt * label + np.arange(part.stop - part.start))) @ values[part]
    return total(layout.comm, sums)
