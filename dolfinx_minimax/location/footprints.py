"""The backward sweep that finds what a release at any node and step adds to each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.location.evidence import Excess, Groups
from dolfinx_minimax.parallel import total

_FADED = 1e-3  # the share of a reading's water that is still to be traced when it is given up


class Footprints(NamedTuple):
    """The responses to a release that begins in one step.

    Attributes:
        step: The number of that step.
        groups: Those that are being traced.
        responses: A nodal column for each: its mean after a unit mass, or under a unit rate.
        is_last: Which will not be traced any further, since their water came from outside.
    """

    step: int
    groups: np.ndarray
    responses: np.ndarray
    is_last: np.ndarray


def trace(history: History, layout: Layout, groups: Groups, kind: str) -> Iterator[Footprints]:
    """Yield the footprints of each step, the last one first. Collective.

    A step takes one transposed solve for each group whose water is in the mesh, however many
    places there are to try.
    """
    excess, traced, peaks = groups.excess, np.empty(0, dtype=int), np.zeros(len(groups))
    adjoint, responses = np.zeros((layout.owned, 0)), np.zeros((len(layout.sides), 0))
    for record in history.backwards():
        now = slice(*excess.steps.searchsorted([record.number, record.number + 1]))
        if len(new := np.setdiff1d(groups.of_readings[now], traced)):
            traced = np.append(traced, new)
            adjoint, responses = (np.pad(a, ((0, 0), (0, len(new)))) for a in (adjoint, responses))
        if len(traced):
            read = np.zeros((len(record.innovations.values), len(traced)))
            read[excess.rows[now]] = groups.shares[now, None] * (
                groups.of_readings[now, None] == traced
            )
            weights = record.step.forecast.transpose(record.step.weights(adjoint, forecasts=read))
            adjoint = weights.start
            of_rate = layout.to_nodal(weights.loads.sum(axis=(0, 1)), record.storage.shares)
            length = history.times[record.number] - history.times[record.number - 1]
            responses = responses + of_rate if kind == "leak" else of_rate / length

        left = total(layout.comm, np.abs(adjoint).sum(axis=0))
        peaks[traced] = np.maximum(peaks[traced], left)
        is_last = (left < _FADED * peaks[traced].clip(1)) & (
            groups.first_steps[traced] >= record.number
        )
        yield Footprints(record.number, traced, responses, is_last)
        if is_last.any():
            traced, adjoint, responses = (a[..., ~is_last] for a in (traced, adjoint, responses))


def steps_in_mesh(history: History, layout: Layout, excess: Excess) -> int:
    """Return for how many steps the water of the last readings can be traced back. Collective."""
    last, adjoint = int(excess.steps[-1]), np.zeros((layout.owned, 1))
    rows = excess.rows[excess.steps == last]
    for record in (each for each in history.backwards() if each.number <= last):
        read = np.zeros((len(record.innovations.values), 1))
        if record.number == last:
            read[rows] = 1 / len(rows)
        adjoint = record.step.forecast.transpose(record.step.weights(adjoint, forecasts=read)).start
        if total(layout.comm, np.abs(adjoint).sum()) < _FADED:
            return last - record.number + 1
    return last
