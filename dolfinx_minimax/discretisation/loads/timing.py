"""Rules for the mean over a span of time, which find pulses shorter than a step.

A source may help with two methods. ``breaks(t0, t1)`` gives the times in between at which it jumps
or bends. ``bounds(low, high, t0, t1)`` gives its least and greatest values in boxes of space and
time. One that also has ``times``, as a series does, is linear between its breaks.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.parallel import largest, total

Rule = list[tuple[float, float]]  # times, with weights that sum to one

_SMOOTH = 0.02  # how far from a parabola, relative to its size, a function counts as resolved
_ERROR = 1e-3  # of a piece, relative to the integral
_MOST_HALVINGS = 64
_LOOKS_AT_CALLABLE = 4  # pieces of a step, with four looks each
_INSIDE = 1e-7  # of a piece: a value at its very end may be that of the next
_PHASES = np.array([_INSIDE, 0.25, 0.5, 0.75, 1 - _INSIDE])
_FROM_PARABOLA = np.array([[-3, 8, -6, 0, 1], [1, 0, -6, 8, -3]]) / 8
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


@dataclass(frozen=True)
class _Piece:
    """A span, with the greatest and the summed size of the samples and of what they leave open."""

    start: float
    end: float
    size: float
    doubt: float
    amount: float
    error: float


class Timing:
    """Looks at a source over time. Collective, as are its methods.

    Args:
        source: What the user gave.
        sample: Returns its values at a time; not collective.
        box: The lowest and the highest corner of where it acts, each with shape ``(3, 1)``.
        comm: The ranks.
    """

    def __init__(
        self,
        source: Any,
        sample: Callable[[float], np.ndarray],
        box: tuple[np.ndarray, np.ndarray],
        comm: MPI.Comm,
    ):
        self._sample, self._box, self._comm = sample, box, comm
        self._breaks = getattr(source, "breaks", None)
        self._bounds = getattr(source, "bounds", None)
        self._is_linear = self._breaks and getattr(source, "times", None) is not None

    def is_smooth(self, start: float, end: float) -> bool:
        """Return whether a single sample is as good here as the rules of time stepping."""
        if len(self._edges(start, end)) > 2:
            return False
        if self._is_linear:
            return True
        pieces = self._first_pieces(start, end)
        return max(p.doubt for p in pieces) <= _SMOOTH * max(p.size for p in pieces)

    def rule(self, start: float, end: float) -> Rule:
        """Return a rule for the mean. It is exact for a series, and for steps at known times."""
        if self._is_linear:
            spans = itertools.pairwise(self._edges(start, end))
            return [((a + b) / 2, (b - a) / (end - start)) for a, b in spans]
        pieces = self._first_pieces(start, end)
        for _ in range(_MOST_HALVINGS):
            # Rounded, so that the number of ranks cannot decide between equals.
            worst = int(np.argmax(np.array([piece.error for piece in pieces], np.float32)))
            if pieces[worst].error <= _ERROR * sum(piece.amount for piece in pieces):
                break
            first, last = pieces[worst].start, pieces[worst].end
            pieces[worst : worst + 1] = self._look([first, (first + last) / 2, last])
        return [
            (p.start + phase * (p.end - p.start), (p.end - p.start) / (end - start) / 2)
            for p in pieces
            for phase in _GAUSS
        ]

    def _edges(self, start: float, end: float) -> list[float]:
        breaks = np.unique(self._breaks(start, end)) if self._breaks else np.empty(0)
        margin = 1e-9 * (end - start)
        return [start, *breaks[(breaks > start + margin) & (breaks < end - margin)].tolist(), end]

    def _first_pieces(self, start: float, end: float) -> list[_Piece]:
        if self._breaks:
            return self._look(self._edges(start, end))
        return self._look(np.linspace(start, end, _LOOKS_AT_CALLABLE + 1).tolist())

    def _look(self, edges: list[float]) -> list[_Piece]:
        spans = list(itertools.pairwise(edges))
        peaks, sums = np.zeros((2, len(spans), 2))
        for row, (start, end) in enumerate(spans):
            times = start + _PHASES * (end - start)
            values = np.array([self._sample(t).ravel() for t in times.tolist()])
            sizes, doubts = np.abs(values), np.abs(_FROM_PARABOLA @ values)
            peaks[row] = sizes.max(initial=0), doubts.max(initial=0)
            sums[row] = sizes.sum() / len(sizes), doubts.sum()
            if self._bounds:
                outline = self._outline(self._bounds, times)
                peaks[row] = np.maximum(peaks[row], outline)
                sums[row] += outline / self._comm.size
        peaks, sums = largest(self._comm, peaks), total(self._comm, sums) * np.diff(edges)[:, None]
        return [_Piece(*span, *a, *b) for span, a, b in zip(spans, peaks, sums, strict=True)]

    def _outline(self, bounds: Callable[..., Any], times: np.ndarray) -> np.ndarray:
        """Return size and doubt from the bounds, which see what falls between nodes or samples."""
        extremes = bounds(*self._box, np.append(times, times[0]), np.append(times, times[-1]))
        extremes = np.array([np.broadcast_to(e, len(times) + 1) for e in extremes]) * [[-1], [1]]
        if not np.isfinite(extremes).all():
            return np.zeros(2)
        seen, whole = extremes[:, :-1], extremes[:, -1]
        # Bounds are generous by about as much as the values vary.
        hidden = whole - seen.max(axis=1) - 2 * np.ptp(seen, axis=1)
        doubt = max(np.abs(seen @ _FROM_PARABOLA.T).max(), hidden.max())
        return np.array([np.abs(seen).max(), doubt])
