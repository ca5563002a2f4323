"""Finds what the samples of a field, at the nodes and in the middle of each step, leave out."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dolfinx_minimax.discretisation.loads.means import Means, forgiving
from dolfinx_minimax.discretisation.loads.narrow import Subdivision
from dolfinx_minimax.discretisation.loads.timing import Rule, Timing
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.cells import over_rows
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes

# The shares of its integral that samples may miss in all, and in peaks between them. A jump loses
# a part of a cell or a step, but is no peak.
_LOST, _HIDDEN = 0.3, 0.01
_PEAK = 1.5  # times the samples around it
_UNTRUSTED = 0.1
_BLOCK = 8  # steps that are first tested together, if the field has bounds
_REGULAR_LOOKS, _MOST_LOOKS = 8, 32  # between the nodes, which cost more than a step


class Missed:
    """Compares a field with its samples over some steps. Collective.

    Args:
        field: One that nothing else samples.
        nodes: Its nodes.
        times: The edges of the steps, which for one instant are the same.
        sign: 1 if high values must not be missed, and −1 for low ones.
        is_on_boundary: Whether only its values on the boundary count, and not how deep it reaches.

    Attributes:
        in_space: Whether a material part lies between the nodes.
        in_time: Likewise between the middles of the steps.
        is_unseen: Whether it is 0 at all points that were tried, and cannot tell of any others.
    """

    def __init__(
        self, field: Field, nodes: Nodes, times: Sequence[float], sign: int, *, is_on_boundary: bool
    ):
        self._field, self._nodes, self._sign, cells = field, nodes, sign, nodes.cells
        self._box = cells.as_columns(0 * cells.extent), cells.as_columns(cells.extent)
        self._means = Means(field, nodes, Subdivision(nodes, is_rough=True))
        times = times if field.follows_time else [times[0], times[0]]
        size, lost, hidden, doubt, late, brief = total(nodes.comm, self._sum(times)).tolist()
        is_lost = lost > _LOST * size and not is_on_boundary
        is_narrow = is_lost or hidden > _HIDDEN * size or doubt > _UNTRUSTED * size
        self.in_space = is_narrow and (cells.dimension > 1 or not is_on_boundary)
        self.in_time = late > _LOST * size or brief > _HIDDEN * size
        is_opaque = field.function is not None and not hasattr(field.source, "bounds")
        self.is_unseen = is_opaque and not (size or field.follows_time)

    def _sum(self, times: Sequence[float]) -> np.ndarray:
        """Return this rank's part of what the two looks find, over all steps."""
        field, sums, in_space = self._field, np.zeros(6), np.zeros(4)
        spacing, looks, was_smooth = math.ceil(len(times) / _REGULAR_LOOKS), _MOST_LOOKS, True
        breaks, is_calm = getattr(field.source, "breaks", None), False
        field.update((times[0] + times[1]) / 2)
        sample = forgiving(field.sample, field.latest())
        timing = Timing(field.source, sample, self._box, self._nodes.comm)
        for step, (start, end) in enumerate(itertools.pairwise(times)):
            middle, length = (start + end) / 2, end - start
            if length and step % _BLOCK == 0 and hasattr(field.source, "bounds"):
                is_calm = timing.is_smooth(start, times[min(step + _BLOCK, len(times) - 1)])
            is_smooth = is_calm or not length or timing.is_smooth(start, end)
            rule = [(middle, 1.0)] if is_smooth else timing.rule(start, end)
            has_turned = bool(breaks and length and len(breaks(middle - length, middle)))
            is_due = step % spacing == 0 or has_turned or not (is_smooth and was_smooth)
            if is_due:  # otherwise the last look stands for this step too
                mean = field.cellwise(np.add.reduce([weight * sample(t) for t, weight in rule]))
                is_extra = step % spacing > 0
                looks -= is_extra
                in_space = self._between_nodes(mean, rule if looks >= 0 or not is_extra else None)
            sums[:4] += (length or 1) * in_space
            if not is_smooth:
                near = np.clip(middle + length * np.array([0, -1, 1]), times[0], times[-1])
                near = np.where((near > times[0]) & (near < times[-1]), near, middle)
                samples = np.array([field.cellwise(sample(t)) for t in near.tolist()])
                sums[4:] += length * self._between_steps(mean, samples)
            was_smooth = is_smooth
        return sums

    def _between_nodes(self, values: np.ndarray, rule: Rule | None) -> np.ndarray:
        """Return the size, what the nodes miss in all and in peaks, and what stays in doubt."""
        nodes, sign = self._nodes, self._sign
        if rule is None or (found := self._means.integrate(values, rule)) is None:
            return np.array([np.abs((nodes.integrals * values).sum(axis=1)).sum(), 0, 0, 0])
        held = sign * (nodes.integrals * found.values).sum(axis=1)
        hidden = held - nodes.cells.volumes * _ceiling(over_rows(np.maximum, sign * values))
        # UFL's doubt is only what the nodes miss.
        doubt = found.doubt * (self._field.function is not None)
        size, lost = found.size, sign * (found.amount - found.seen)
        size, lost, doubt = np.array([size, lost, doubt]) / nodes.comm.size
        return np.array([size, lost, hidden.clip(0).sum(), doubt])

    def _between_steps(self, mean: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return what a step's sample misses in all and in peaks, given it and its neighbours."""
        mean, samples = self._sign * mean, self._sign * samples
        missed = np.array([mean - samples[0], (mean - _ceiling(samples.max(axis=0))).clip(0)])
        return missed.mean(axis=2) @ self._nodes.cells.volumes


def _ceiling(highest: np.ndarray) -> np.ndarray:
    return highest + (_PEAK - 1) * np.abs(highest)
