"""A few thousand errors that stand for all, so that the search needs no sweeps."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import special

from dolfinx_minimax.certification.past import Errors
from dolfinx_minimax.certification.support import Box
from dolfinx_minimax.parallel import joined, total

_SIZE = 4000  # errors of each kind


class Drawn(NamedTuple):
    """Errors of one kind, measured from the values nearest to zero that their limits allow.

    Attributes:
        weights: A row for each error, with its weight in each column.
        low: The least value of each, enlarged to stand for those that were not drawn.
        high: Likewise the largest.
        masses: The mass of a unit of each.
        room: What their total leaves over their least mass, if they have one.
        known: What all errors add to each column at the values from which they are measured.
    """

    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray
    masses: np.ndarray
    room: float | None
    known: np.ndarray


class Sample:
    """Draws errors of one kind as a sweep meets them, the weightier the likelier. Collective.

    This is the priority sampling of Duffield, Lund and Thorup, which keeps every sum unbiased.
    Each column counts an error by its share in what the column has met so far, and ``floors``.
    """

    def __init__(self, comm: MPI.Comm, errors: Errors, kind: str, floors: np.ndarray):
        self._comm, self._errors, self._kind = comm, errors, kind
        self._met, self._known = floors + 1e-300, np.zeros(len(floors))
        self._rows = [np.empty((0, 5 + len(floors)))]
        self._threshold = 0.0

    def add(self, box: Box, weights: np.ndarray, columns: np.ndarray) -> None:
        """Consider the errors of a box, on which these columns have these weights."""
        if box.kind != self._kind:
            return
        nearest, widths = np.clip(0, box.low, box.high), box.high - box.low
        self._known[columns] += nearest @ weights
        self._met[columns] += total(self._comm, widths @ np.abs(weights))
        sizes = np.linalg.norm(widths[:, None] * weights / self._met[columns], axis=1)
        priorities = sizes / special.ndtr(self._errors.random(box, 1)[:, 0])
        drawn = priorities > self._threshold
        masses = 0 * widths if box.masses is None else box.masses
        rows = np.zeros((drawn.sum(), self._rows[0].shape[1]))
        labels = priorities, sizes, box.low - nearest, box.high - nearest, masses
        rows[:, :5], rows[:, 5 + columns] = np.column_stack(labels)[drawn], weights[drawn]
        self._rows.append(rows)
        if sum(map(len, self._rows)) > 2 * _SIZE:
            self._rows = [self._thinned(np.vstack(self._rows))]

    def finish(self, room: float | None) -> Drawn:
        """Return the sample, the same on every rank."""
        rows = self._thinned(joined(self._comm, self._thinned(np.vstack(self._rows))))
        if len(rows) > _SIZE:
            rows[:, 2:4] *= np.maximum(rows[_SIZE, 0] / rows[:, 1:2], 1)
        _, _, low, high, masses = rows[:_SIZE, :5].T
        return Drawn(rows[:_SIZE, 5:], low, high, masses, room, total(self._comm, self._known))

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        rows = rows[np.argsort(-rows[:, 0])[: _SIZE + 1]]
        if len(rows) > _SIZE:
            self._threshold = rows[-1, 0]
        return rows
