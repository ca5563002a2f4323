"""Integrates a source that is too narrow for its values at the nodes to stand for it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.nodes import Nodes

_ERROR = 1e-5  # of a box, relative to the whole integral
_DEEPEST = 30
_MOST_BOXES = 200_000
_BOXES_AT_ONCE = 20_000
_SAME_MASS, _SAME_SHAPE = 0.005, 0.25  # up to these shares of the integral, nodal values will do


class Boxes(NamedTuple):
    """Cubes of one size in the unit cube, which is folded onto each one's cell."""

    cells: np.ndarray
    corners: np.ndarray
    size: float


@dataclass(frozen=True, eq=False)
class Resolved:
    """A source as a polynomial in each cell.

    Attributes:
        values: At each cell's nodes: the given ones if they will do, else its projection.
        seen: Its integral by the values at the nodes.
        amount: Its true integral.
        size: The integral of its magnitude.
        doubt: How much the integral may still be off.
    """

    values: np.ndarray
    seen: float
    amount: float
    size: float
    doubt: float


class Subdivision:
    """Halves boxes in the cells until a function is nearly multilinear in each. Collective."""

    def __init__(self, nodes: Nodes):
        self._nodes, self._cells, dimension = nodes, nodes.cells, nodes.cells.dimension
        x, w = np.polynomial.legendre.leggauss(nodes.element.degree + 1)
        self._gauss = np.array(list(itertools.product((x + 1) / 2, repeat=dimension)))
        self._weights = np.prod(list(itertools.product(w / 2, repeat=dimension)), axis=1)
        self._corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimension)))
        self._multilinear = np.prod(1 - np.abs(self._gauss[:, None] - self._corners), axis=2)

    def resolve(
        self,
        function: Callable[[np.ndarray], Any],
        bounds: Callable[[np.ndarray, np.ndarray], Any] | None,
        cellwise: np.ndarray,
    ) -> Resolved:
        """Integrate a function of ``x`` that has these values at each cell's nodes. Collective.

        ``bounds`` gives its least and greatest values between lowest and highest corners.
        """
        comm, count = self._nodes.comm, self._cells.owned
        boxes = Boxes(np.arange(count), np.zeros((count, self._cells.dimension)), 1.0)
        missed, done = np.zeros(cellwise.shape), 0.0
        for depth in range(_DEEPEST + 1):
            parts = [
                self._integrate(function, bounds, cellwise, Boxes(cells, corners, boxes.size))
                for cells, corners in zip(*map(_batches, boxes[:2]), strict=True)
            ]
            moments, sizes, errors = map(np.concatenate, zip(*parts, strict=True))
            size = total(comm, done + sizes.sum())
            rough = errors > _ERROR * max(size, largest(comm, errors.max(initial=0)))
            children, doubt = total(comm, [rough.sum() * len(self._corners), errors[rough].sum()])
            rough &= depth < _DEEPEST and children <= max(_MOST_BOXES, self._cells.count)
            np.add.at(missed, boxes.cells[~rough], moments[~rough])
            done += sizes[~rough].sum()
            if not largest(comm, rough.any()):
                break
            corners = boxes.corners[rough, None] + boxes.size / 2 * self._corners
            cells = np.repeat(boxes.cells[rough], len(self._corners))
            boxes = Boxes(cells, corners.reshape(-1, corners.shape[2]), boxes.size / 2)
        return self._decide(cellwise, missed, float(size), float(doubt))

    def _decide(
        self, cellwise: np.ndarray, missed: np.ndarray, size: float, doubt: float
    ) -> Resolved:
        """Keep the nodal values unless they miss some mass, the shape, or a peak inside a cell."""
        nodes, volumes = self._nodes, self._cells.volumes
        seen, lost = np.einsum("cn,cn->c", nodes.integrals, cellwise), missed.sum(axis=1)
        hidden = np.abs(seen + lost) - 1.5 * volumes * np.abs(cellwise).max(axis=1)
        sums = seen.sum(), lost.sum(), np.abs(lost).sum(), (hidden > _ERROR * size).sum()
        seen, lost, moved, peaks = total(nodes.comm, sums).tolist()
        if abs(lost) > _SAME_MASS * size or moved > _SAME_SHAPE * size or peaks:
            reference, _, weights = self._cells.quadrature(2 * nodes.element.degree + 2)
            basis = nodes.element.tabulate(0, reference)[0, :, :, 0]
            rows = np.flatnonzero(missed.any(axis=1))
            masses = basis.T * weights[rows, None] @ basis
            cellwise = cellwise.copy()
            cellwise[rows] += np.linalg.solve(masses, missed[rows, :, None])[..., 0]
        return Resolved(cellwise, seen, seen + lost, size, doubt)

    def _integrate(
        self,
        function: Callable[[np.ndarray], Any],
        bounds: Callable[[np.ndarray, np.ndarray], Any] | None,
        cellwise: np.ndarray,
        boxes: Boxes,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each box's moments of what the nodes miss, its absolute integral and its error."""
        if not len(boxes.cells):
            return np.empty((0, cellwise.shape[1])), np.empty(0), np.empty(0)
        cells, inner = self._cells, len(self._gauss)
        points, weights, basis = self._place(boxes)
        interpolated = (basis @ cellwise[boxes.cells, :, None])[..., 0]
        values = np.broadcast_to(function(cells.as_columns(points)), interpolated.size)
        values = values.reshape(interpolated.shape)
        values = np.where(np.isfinite(values), values, interpolated)
        moments = ((weights * (values - interpolated)[:, :inner])[:, None] @ basis[:, :inner])[:, 0]
        errors = np.abs(values[:, :inner] - values[:, inner:] @ self._multilinear.T).mean(axis=1)
        if bounds is not None:
            low, high = bounds(*(cells.as_columns(f(points, axis=1)) for f in (np.min, np.max)))
            beyond = np.maximum(high - values.max(axis=1), values.min(axis=1) - low)
            # Bounds are generous by about as much as the values vary.
            errors += np.maximum(np.nan_to_num(beyond, posinf=0) - 2 * np.ptp(values, axis=1), 0)
        sizes = np.einsum("bq,bq->b", weights, np.abs(values[:, :inner]))
        return moments, sizes, errors * weights.sum(axis=1)

    def _place(self, boxes: Boxes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each box's Gauss points and then corners, the weights, and the basis there."""
        cells, inner = self._cells, len(self._gauss)
        # Whole cells share their reference points.
        corners = boxes.corners[: 1 if boxes.size == 1 else None, None]
        reference = corners + boxes.size * np.vstack([self._gauss, self._corners])
        weights = self._weights * boxes.size**cells.dimension
        for axis in range(1, cells.dimension if cells.is_simplex else 0):
            rest = 1 - reference[..., :axis].sum(axis=2)
            reference[..., axis] *= rest
            weights = weights * rest[:, :inner]
        flat, shape = reference.reshape(-1, cells.dimension), (*reference.shape[:2], -1)
        maps = cells.element.tabulate(1, flat).reshape(1 + cells.dimension, *shape)
        geometry = cells.points(boxes.cells)
        at = slice(1 if cells.is_simplex and cells.element.degree == 1 else inner)
        jacobians = np.stack([slopes[:, at] @ geometry for slopes in maps[1:]], axis=3)
        basis = self._nodes.element.tabulate(0, flat).reshape(shape)
        return maps[0] @ geometry, weights * np.abs(np.linalg.det(jacobians)), basis


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, range(_BOXES_AT_ONCE, len(rows), _BOXES_AT_ONCE))
