"""The functions in which a patch's Riccati matrix is written."""

import functools
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

_DEGREE = 2
_SPACING = 0.8  # between knots, in correlation lengths
_FEW_NODES = 200  # up to here the nodal basis is cheap enough, and it is exact
_FEW_ROWS = 160  # up to here dense matrices are the faster
_FEW_ENTRIES = 100_000

Matrix: TypeAlias = np.ndarray | sparse.csr_array


class Basis(Protocol):
    """Functions on a patch that sum to one, so that coefficients are close to values."""

    functions: sparse.csr_array
    """Their values at the patch's nodes, one column each."""

    def project(self, matrix: sparse.csr_array) -> Matrix:
        """Return the Galerkin projection of a patch's operator."""

    def make_invertible(self, projected: Matrix, areas: np.ndarray) -> Matrix:
        """Return a patch's projected mass matrix, safe to invert.

        ``areas`` is the diagonal of that projection for a depth of 1.
        """

    def amplitudes(self, limits: np.ndarray) -> np.ndarray:
        """Return for each function the typical size of these nodal values under it."""

    def correlation(self, length: float) -> np.ndarray:
        """Return the coefficients' covariance for the field correlation ``exp(−r²/2ℓ²)``."""

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        """Return ``functionsᵀ nodal``."""


def choose_basis(coordinates: np.ndarray, length: float, *, is_lattice: bool = False) -> Basis:
    """Return splines where the mesh is much finer than the correlation length, else the nodes."""
    intervals = np.ceil(np.ptp(coordinates, axis=0) / (_SPACING * length) * (1 - 1e-5))
    if is_lattice:
        return SplineBasis(coordinates, intervals.astype(int))
    # Splines that miss the mesh are dropped, so their number is known only once they are made.
    if len(coordinates) > _FEW_NODES and np.prod(intervals + _DEGREE) < 20 * len(coordinates):
        splines = SplineBasis(coordinates, intervals.astype(int))
        if 2 * splines.functions.shape[1] < len(coordinates):
            return splines
    return NodalBasis(coordinates)


class NodalBasis:
    """The finite element basis itself."""

    def __init__(self, coordinates: np.ndarray):
        self._coordinates = coordinates
        self.functions = sparse.eye_array(len(coordinates), format="csr")

    def project(self, matrix: sparse.csr_array) -> Matrix:
        return matrix

    def make_invertible(self, projected: Matrix, areas: np.ndarray) -> Matrix:
        return projected

    def amplitudes(self, limits: np.ndarray) -> np.ndarray:
        return limits

    def correlation(self, length: float) -> np.ndarray:
        return _gaussian(self._coordinates, length)

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        return nodal


class SplineBasis:
    """Tensor B-splines on the patch's bounding box, whose number does not grow with the mesh."""

    def __init__(self, coordinates: np.ndarray, intervals: np.ndarray):
        count = len(coordinates)
        columns, values = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
        self._knots = []
        # With the longest axis slowest, the matrices have the narrowest band.
        axes = np.argsort(-intervals, kind="stable")
        for x, pieces in zip(coordinates.T[axes], intervals[axes], strict=True):
            knots = np.pad(np.linspace(x.min(), x.max(), pieces + 1), _DEGREE, mode="edge")
            along = BSpline.design_matrix(x, knots, _DEGREE)
            columns = columns[:, :, None] * along.shape[1] + along.indices.reshape(count, 1, -1)
            values = values[:, :, None] * along.data.reshape(count, 1, -1)
            columns, values = columns.reshape(count, -1), values.reshape(count, -1)
            self._knots.append(knots)
        # A spline that only grazes a node would be there or not by rounding.
        kept = values > 1e-12
        used = np.flatnonzero(np.bincount(columns[kept]))
        self._indices = np.unravel_index(used, tuple(intervals[axes] + _DEGREE))
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        columns = np.searchsorted(used, columns[kept]).astype(np.int32)
        self.functions = sparse.csr_array((values[kept], columns, starts), shape=(count, len(used)))
        self._transposed = self.functions.T  # shares the entries
        is_small = len(used) <= _FEW_ROWS and count * len(used) <= _FEW_ENTRIES
        self._dense = self.functions.toarray() if is_small else None

    def project(self, matrix: sparse.csr_array) -> Matrix:
        if self._dense is not None:
            return self._transposed @ (matrix @ self._dense)
        return self._transposed.tocsr() @ (matrix @ self.functions)

    def make_invertible(self, projected: Matrix, areas: np.ndarray) -> Matrix:
        # Splines that barely reach over a coast have next to no mass of their own.
        depths = projected.diagonal() / areas
        added = 1e-4 * areas.max() * depths
        return projected + (
            sparse.diags_array(added, format="csr") if self._dense is None else np.diag(added)
        )

    def amplitudes(self, limits: np.ndarray) -> np.ndarray:
        return np.sqrt(self.restrict(limits**2) / self.restrict(np.ones(len(limits))))

    def correlation(self, length: float) -> np.ndarray:
        factors = []
        for knots, index in zip(self._knots, self._indices, strict=True):
            # The Gaussian is a product over the axes; interpolate each at the Greville points.
            points = np.lib.stride_tricks.sliding_window_view(knots[1:-1], _DEGREE).mean(axis=1)
            inverse = np.linalg.inv(BSpline.design_matrix(points, knots, _DEGREE).toarray())
            along = inverse @ _gaussian(points[:, None], length) @ inverse.T
            factors.append(along[np.ix_(index, index)])
        return functools.reduce(np.multiply, factors)

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        return self._transposed @ nodal


def _gaussian(points: np.ndarray, length: float) -> np.ndarray:
    exponents = cdist(points / length, points / length, "sqeuclidean") / 2
    # Far tails would only become subnormal numbers, which slow the processor down.
    return np.where(exponents < 60, np.exp(-np.minimum(exponents, 60)), 0.0)
