"""The backward sweep that finds what a release at any node and step adds to each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.location.evidence import Excess, Groups
from dolfinx_minimax.parallel import total

_FADED = 1e-3  # the share of a reading's water that is still to be traced when it is given up
_FAINTEST = 1e-9  # what decay leaves of a release that no sensor would still see


class Footprints(NamedTuple):
    """The responses to a release that begins in one step.

    Attributes:
        step: The number of that step.
        groups: Those that are being traced.
        responses: A nodal column for each: its mean after a unit mass, or under a unit rate.
        undecayed: About what those would be without decay, or None if there is none.
        is_last: Which will not be traced any further, since their water came from outside.
    """

    step: int
    groups: np.ndarray
    responses: np.ndarray
    undecayed: np.ndarray | None
    is_last: np.ndarray


def trace(
    history: History, layout: Layout, groups: Groups, kind: str, decayed: np.ndarray
) -> Iterator[Footprints]:
    """Yield the footprints of each step, the last one first. Collective.

    A step takes one transposed solve for each group whose water is in the mesh, however many
    places there are to try. ``decayed`` is the fastest decay's integral up to each step's end.
    """
    excess, traced, peaks = groups.excess, np.empty(0, dtype=int), np.zeros(len(groups))
    adjoint = np.zeros((layout.owned, 0))
    responses = np.zeros((1 + decayed.any(), len(layout.sides), 0))
    for record in history.backwards():
        now = slice(*excess.steps.searchsorted([record.number, record.number + 1]))
        if len(new := np.setdiff1d(groups.of_readings[now], traced)):
            traced, adjoint = np.append(traced, new), np.pad(adjoint, ((0, 0), (0, len(new))))
            responses = np.pad(responses, ((0, 0), (0, 0), (0, len(new))))
        kept = _kept(decayed, groups.first_steps[traced], record.number)
        if len(traced):
            read = np.zeros((len(record.innovations.values), len(traced)))
            read[excess.rows[now]] = groups.shares[now, None] * (
                groups.of_readings[now, None] == traced
            )
            weights = record.step.forecast.transpose(record.step.weights(adjoint, forecasts=read))
            adjoint = weights.start
            of_rate = layout.to_nodal(weights.loads.sum(axis=(0, 1)), record.storage.shares)
            of_rate = np.array([of_rate, of_rate / kept]) if decayed.any() else of_rate[None]
            length = history.times[record.number] - history.times[record.number - 1]
            responses = responses + of_rate if kind == "leak" else of_rate / length
            if now.stop > now.start:
                peaks[traced] = np.maximum(peaks[traced], _sizes(layout, weights.state))

        peaks[traced] = np.maximum(peaks[traced], left := _sizes(layout, adjoint))
        is_last = left <= _FADED * kept * peaks[traced]
        is_last &= groups.first_steps[traced] >= record.number
        undecayed = responses[1] if decayed.any() else None
        yield Footprints(record.number, traced, responses[0], undecayed, is_last)
        if is_last.any():
            traced, adjoint, responses = (a[..., ~is_last] for a in (traced, adjoint, responses))


def steps_in_mesh(history: History, layout: Layout, excess: Excess, decayed: np.ndarray) -> int:
    """Return for how many steps the water of the last readings can be traced back. Collective."""
    last, adjoint, peak = int(excess.steps[-1]), np.zeros((layout.owned, 1)), 0.0
    rows = excess.rows[excess.steps == last]
    for record in (each for each in history.backwards() if each.number <= last):
        read = np.zeros((len(record.innovations.values), 1))
        if record.number == last:
            read[rows] = 1 / len(rows)
        weights = record.step.forecast.transpose(record.step.weights(adjoint, forecasts=read))
        adjoint, sizes = weights.start, _sizes(layout, np.hstack([weights.start, weights.state]))
        peak = max(peak, *sizes)
        if sizes[0] <= _FADED * _kept(decayed, last, record.number) * peak:
            return last - record.number + 1
    return last


def _sizes(layout: Layout, columns: np.ndarray) -> np.ndarray:
    return total(layout.comm, np.abs(columns).sum(axis=0))


def _kept(decayed: np.ndarray, read: np.ndarray | int, step: int) -> np.ndarray:
    """Return the least share of a release in this step that is left when it is read."""
    return np.exp((decayed[step - 1] - decayed[read]).clip(np.log(_FAINTEST), 0))
