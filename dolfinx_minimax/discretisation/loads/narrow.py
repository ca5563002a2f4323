"""Integrates a source that is too narrow for its values at the nodes to stand for it."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.cells import determinants, over_rows
from dolfinx_minimax.problem.nodes import Nodes

_ERROR, _ROUGH = 1e-5, 1e-3  # of a box, relative to the whole integral
_DEEPEST = 30
_MOST_BOXES = 200_000
_BOXES_AT_ONCE = 5000
_SMOOTH = 0.15  # the errors of whole cells, relative to the integral
# Nodal values will do if they miss or misplace no more than these shares of the integral. The mass
# is held to a stricter one if the function falls by most of its height within a cell.
_SAME_MASS, _SAME_MASS_IF_STEEP, _SAME_SHAPE = 0.05, 0.01, 0.25
_STEEP = 0.85  # a Gaussian that falls less has nodal values within 1% of its mass on each axis


@dataclass(frozen=True, eq=False)
class _Boxes:
    """Cubes of one size in the unit cube, which is folded onto each one's cell.

    Attributes:
        cells: The cell of each.
        points: The Gauss points and then the corners of all, as callables take them.
        weights: Those of its Gauss points.
        basis: The cell's functions at its points.
    """

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    basis: np.ndarray

    @cached_property
    def around(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corners around them, as callables take them."""
        by_point = np.ascontiguousarray(self.points.reshape(3, len(self.cells), -1).swapaxes(1, 2))
        return by_point.min(axis=1), by_point.max(axis=1)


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
    """Halves boxes in the cells until a function is nearly multilinear in each. Collective.

    Args:
        nodes: The space.
        is_repeated: Whether it is used in every step. A function that whole cells show to be
            smooth is then left at that.
        is_rough: Whether a percent or so will do, with the same short cut.
    """

    def __init__(self, nodes: Nodes, *, is_repeated: bool = False, is_rough: bool = False):
        self._is_hasty, self._error = is_repeated or is_rough, _ROUGH if is_rough else _ERROR
        self._is_repeated, self._whole_cells = is_repeated, list[_Boxes]()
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
        cells, corners = np.arange(count), np.zeros((count, self._cells.dimension))
        missed, done = np.zeros(cellwise.shape), 0.0
        for depth in range(_DEEPEST + 1):
            batches: Iterable[_Boxes] = self._batches(cells, corners, 0.5**depth)
            if depth == 0 and self._is_repeated:
                batches = self._whole_cells = self._whole_cells or list(batches)
            calls = math.ceil(largest(comm, len(cells)) / _BOXES_AT_ONCE)
            parts = [self._integrate(function, bounds, cellwise, boxes) for boxes in batches]
            # Every rank calls the function as often, in case it is collective.
            for _ in range(calls - len(parts)):
                function(np.empty((3, 0)))
            none = np.empty((0, cellwise.shape[1])), *np.empty((3, 0))
            moments, sizes, errors, hidden = map(np.concatenate, zip(none, *parts, strict=True))
            size, doubt, unseen = total(comm, [done + sizes.sum(), errors.sum(), hidden.sum()])
            is_smooth = doubt <= _SMOOTH * size and unseen <= _ERROR * size
            if depth == 0 and self._is_hasty and is_smooth:
                resolved = self._decide(cellwise, moments, size, 0.0)
                if resolved.values is cellwise:
                    return resolved
            errors += hidden
            rough = errors > self._error * max(size, largest(comm, errors.max(initial=0)))
            children, doubt = total(comm, [rough.sum() * len(self._corners), errors[rough].sum()])
            is_last = depth == _DEEPEST or not 0 < children <= max(_MOST_BOXES, self._cells.count)
            rough &= not is_last
            np.add.at(missed, cells[~rough], moments[~rough])
            done += sizes[~rough].sum()
            if is_last:
                break
            corners = corners[rough, None] + 0.5 ** (depth + 1) * self._corners
            cells, corners = (
                cells[rough].repeat(len(self._corners)),
                corners.reshape(-1, corners.shape[2]),
            )
        return self._decide(cellwise, missed, float(size), float(doubt))

    def _decide(
        self, cellwise: np.ndarray, missed: np.ndarray, size: float, doubt: float
    ) -> Resolved:
        """Keep the nodal values unless they miss some mass, the shape, or a peak inside a cell."""
        nodes, volumes = self._nodes, self._cells.volumes
        seen, lost = np.einsum("cn,cn->c", nodes.integrals, cellwise), over_rows(np.add, missed)
        highest = over_rows(np.maximum, np.abs(cellwise))[:, None]
        around = nodes.on_cells(nodes.average(np.broadcast_to(highest, cellwise.shape)))
        highest = over_rows(np.maximum, np.maximum(highest, around))
        hidden = np.abs(seen + lost) - 1.5 * volumes * highest
        sums = seen.sum(), lost.sum(), np.abs(lost).sum(), (hidden > _ERROR * size).sum()
        seen, lost, moved, peaks = total(nodes.comm, sums).tolist()
        falls = over_rows(np.maximum, cellwise) - over_rows(np.minimum, cellwise)
        extremes = falls.max(initial=0), highest.max(initial=0)
        fall, height = largest(nodes.comm, extremes)
        tolerated = _SAME_MASS_IF_STEEP if fall >= _STEEP * height else _SAME_MASS
        if abs(lost) > tolerated * size or moved > _SAME_SHAPE * size or peaks:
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
        boxes: _Boxes,
    ) -> tuple[np.ndarray, ...]:
        """Return what each box holds.

        That is the moments of what the nodes miss, the integral of the magnitude, its error, and
        what the bounds allow beyond the samples.
        """
        inner, weights, basis = len(self._gauss), boxes.weights, boxes.basis
        interpolated = np.einsum("bqn,bn->bq", basis, cellwise[boxes.cells])
        values = np.broadcast_to(function(boxes.points), interpolated.size)
        values = values.reshape(interpolated.shape)
        values = np.where(np.isfinite(values), values, interpolated)
        missed = weights * (values - interpolated)[:, :inner]
        moments = np.einsum("bq,bqn->bn", missed, basis[:, :inner])
        errors = np.abs(values[:, :inner] - values[:, inner:] @ self._multilinear.T)
        hidden = np.zeros(len(values))
        if bounds is not None:
            low, high = bounds(*boxes.around)
            least, most = over_rows(np.minimum, values), over_rows(np.maximum, values)
            beyond = np.nan_to_num(np.maximum(high - most, least - low), posinf=0)
            # Bounds are generous by about as much as the values vary.
            hidden = np.maximum(beyond - 2 * (most - least), 0)
        sizes = np.einsum("bq,bq->b", weights, np.abs(values[:, :inner]))
        return moments, sizes, np.einsum("bq,bq->b", weights, errors), hidden * weights.sum(axis=1)

    def _batches(self, cells: np.ndarray, corners: np.ndarray, size: float) -> Iterator[_Boxes]:
        for first in range(0, len(cells), _BOXES_AT_ONCE):
            part = slice(first, first + _BOXES_AT_ONCE)
            yield self._place(cells[part], corners[part], size)

    def _place(self, chosen: np.ndarray, corners: np.ndarray, size: float) -> _Boxes:
        cells, inner = self._cells, len(self._gauss)
        # Whole cells share their reference points.
        reference = corners[: 1 if size == 1 else None, None]
        reference = reference + size * np.vstack([self._gauss, self._corners])
        weights = self._weights * size**cells.dimension
        for axis in range(1, cells.dimension if cells.is_simplex else 0):
            rest = 1 - reference[..., :axis].sum(axis=2)
            reference[..., axis] *= rest
            weights = weights * rest[:, :inner]
        flat, shape = reference.reshape(-1, cells.dimension), (*reference.shape[:2], -1)
        maps = cells.element.tabulate(1, flat).reshape(1 + cells.dimension, *shape)
        geometry = cells.points(chosen)
        at = slice(1 if cells.is_affine else inner)
        jacobians = np.stack([_combine(slopes[:, at], geometry) for slopes in maps[1:]], axis=3)
        return _Boxes(
            chosen,
            cells.as_columns(_combine(maps[0], geometry)),
            weights * np.abs(determinants(jacobians)),
            self._nodes.element.tabulate(0, flat).reshape(shape),
        )


def _combine(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``weights @ points`` for each box, as a single product if all share the weights."""
    if len(weights) > 1:
        return weights @ points
    spread = np.kron(weights[0].T, np.eye(points.shape[2]))
    return (points.reshape(len(points), -1) @ spread).reshape(len(points), -1, points.shape[2])
