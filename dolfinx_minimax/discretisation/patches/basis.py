"""The functions in which a patch's Riccati matrix is written."""

import functools
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from dolfinx_minimax.discretisation.patches.pieces import split_at_land

_DEGREE = 2
_SPACING = 0.8  # between knots, in correlation lengths
_FEW_NODES = 200  # up to here the nodal basis is cheap enough, and it is exact
_FEW_ROWS = 160  # up to here dense matrices are the faster
_FEW_ENTRIES = 100_000
_LEAST_MASS, _TIE = 1e-4, 30.0
_SQUARINGS = 4  # so 16 implicit steps of diffusion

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

    def correlation(self, lengths: np.ndarray) -> np.ndarray:
        """Return the coefficients' covariance for the field correlation ``exp(−r²/2ℓ²)``."""

    def correlation_through(
        self, mass: sparse.csr_array, stiffness: sparse.csr_array, dimension: int
    ) -> np.ndarray:
        """Return nearly the same in open water, but by a diffusion that goes round land."""

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        """Return ``functionsᵀ nodal``."""


class Anchors(NamedTuple):
    """Some ``functions`` of a basis, the ``nodes`` at which they peak, and its ``rows`` there."""

    functions: np.ndarray
    nodes: np.ndarray
    rows: sparse.csr_array

    @classmethod
    def outside(cls, basis: Basis, nodes: np.ndarray) -> "Anchors":
        """Return those that peak at none of these nodes."""
        rounded = basis.functions.tocsc()
        rounded.data = np.floor(1e6 * rounded.data + np.pi)  # so that ties go to the first node
        peaks = np.ravel(rounded.argmax(axis=0))
        functions = np.flatnonzero(~np.isin(peaks, nodes))
        return cls(functions, peaks[functions], basis.functions[peaks[functions]])


def choose_basis(
    coordinates: np.ndarray,
    lengths: np.ndarray,
    water: np.ndarray | None = None,
    *,
    is_lattice: bool = False,
) -> Basis:
    """Return splines where the mesh is much finer than the correlation length, else the nodes.

    If there is land between the nodes, ``water`` has those of each element that is not dry.
    """
    intervals = np.ceil(np.ptp(coordinates, axis=0) / (_SPACING * lengths) * (1 - 1e-5)).astype(int)
    if is_lattice:
        return SplineBasis(coordinates, intervals, water)
    # Splines that miss the mesh are dropped, so their number is known only once they are made.
    most = np.prod(intervals + _DEGREE, dtype=float)
    if len(coordinates) > _FEW_NODES and most < 20 * len(coordinates):
        splines = SplineBasis(coordinates, intervals, water)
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

    def correlation(self, lengths: np.ndarray) -> np.ndarray:
        return _gaussian(self._coordinates, lengths)

    def correlation_through(
        self, mass: sparse.csr_array, stiffness: sparse.csr_array, dimension: int
    ) -> np.ndarray:
        # With the whole mass matrix, neighbours on a coarse mesh would be anticorrelated.
        lumped = mass.diagonal() * (mass.sum() / mass.diagonal().sum())
        covariance = _diffused(np.diag(lumped), stiffness.toarray(), dimension)
        sizes = np.sqrt(covariance.diagonal())
        return covariance / sizes / sizes[:, None]

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        return nodal


class SplineBasis:
    """Tensor B-splines on the patch's bounding box, whose number does not grow with the mesh.

    Given the elements that hold ``water``, each spline is split where land parts it.
    """

    def __init__(self, coordinates: np.ndarray, intervals: np.ndarray, water: np.ndarray | None):
        count = len(coordinates)
        columns, values = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
        self._knots = []
        # With the longest axis slowest, the matrices have the narrowest band.
        self._axes = axes = np.argsort(-intervals, kind="stable")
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
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        columns = np.searchsorted(used, columns[kept]).astype(np.int32)
        self.functions = sparse.csr_array((values[kept], columns, starts), shape=(count, len(used)))
        if water is not None:
            self.functions, origins = split_at_land(self.functions, water)
            used = used[origins]
        self._indices = np.unravel_index(used, tuple(intervals[axes] + _DEGREE))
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
        added = _LEAST_MASS * areas.max() * depths
        return projected + (
            sparse.diags_array(added, format="csr") if self._dense is None else np.diag(added)
        )

    def amplitudes(self, limits: np.ndarray) -> np.ndarray:
        return np.sqrt(self.restrict(limits**2) / self.restrict(np.ones(len(limits))))

    def correlation(self, lengths: np.ndarray) -> np.ndarray:
        factors = []
        for knots, index, length in zip(
            self._knots, self._indices, lengths[self._axes], strict=True
        ):
            # The Gaussian is a product over the axes; interpolate each at the Greville points.
            points = np.lib.stride_tricks.sliding_window_view(knots[1:-1], _DEGREE).mean(axis=1)
            inverse = np.linalg.inv(BSpline.design_matrix(points, knots, _DEGREE).toarray())
            along = inverse @ _gaussian(points[:, None], length) @ inverse.T
            factors.append(along[np.ix_(index, index)])
        return functools.reduce(np.multiply, factors)

    def correlation_through(
        self, mass: sparse.csr_array, stiffness: sparse.csr_array, dimension: int
    ) -> np.ndarray:
        masses, rates = (_dense(self.project(matrix)) for matrix in (mass, stiffness))
        # A spline that barely reaches the water is tied to those that it overlaps.
        least, unit = _LEAST_MASS * masses.diagonal().max(), np.eye(len(masses))
        ties = unit - np.abs(masses) / np.abs(masses).sum(axis=1, keepdims=True)
        covariance = _diffused(
            masses + least * unit, rates + _TIE * least * ties.T @ ties, dimension
        )
        volumes = mass.diagonal()
        sizes = self.restrict(volumes * variances(covariance, self.functions))
        sizes = np.sqrt(sizes / self.restrict(volumes))
        return covariance / sizes / sizes[:, None]

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        return self._transposed @ nodal


def variances(sigma: np.ndarray, rows: Matrix) -> np.ndarray:
    """Return the diagonal of ``rows Σ rowsᵀ``."""
    if isinstance(rows, np.ndarray):
        return np.einsum("ij,ij->i", rows, rows @ sigma)
    rows = rows.tocsr()
    if rows.nnz == rows.shape[0] and np.diff(rows.indptr).all():
        return rows.data**2 * sigma.diagonal()[rows.indices]
    counts = np.diff(rows.indptr)
    if (width := counts.max(initial=0)) ** 2 > 2 * len(sigma):
        row = np.repeat(np.arange(len(counts)), counts)
        return np.bincount(row, rows.data * (rows @ sigma.T)[row, rows.indices], len(counts))
    # Short rows need only their own few entries.
    places = (rows.indptr[:-1, None] + np.arange(width)).clip(max=rows.nnz - 1)
    values, columns = rows.data[places] * (np.arange(width) < counts[:, None]), rows.indices[places]
    blocks = sigma.ravel("K").take(columns[:, :, None] * len(sigma) + columns[:, None])
    return np.einsum("ri,ri->r", values, np.einsum("rij,rj->ri", blocks, values))


def _diffused(mass: np.ndarray, stiffness: np.ndarray, dimension: int) -> np.ndarray:
    """Return the covariance of white noise that has diffused, as Weaver and Courtier propose."""
    # Implicit steps give a Matérn function; this step makes it as wide as the Gaussian.
    step = 0.5 / (2**_SQUARINGS - dimension / 2 - 0.75)
    scales = 1 / np.sqrt(mass.diagonal())
    mass, stiffness = (matrix * scales * scales[:, None] for matrix in (mass, stiffness))
    covariance = linalg.inv(mass + step * stiffness, check_finite=False)
    is_lumped = np.count_nonzero(mass) == len(mass)
    for _ in range(_SQUARINGS):
        covariance[np.abs(covariance) < 1e-40 * covariance.diagonal().min()] = 0
        covariance = covariance @ (covariance.T if is_lumped else mass @ covariance)
    covariance *= scales * scales[:, None]
    return (covariance + covariance.T) / 2


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _gaussian(points: np.ndarray, length: float | np.ndarray) -> np.ndarray:
    exponents = cdist(points / length, points / length, "sqeuclidean") / 2
    # Far tails would only become subnormal numbers, which slow the processor down.
    return np.where(exponents < 60, np.exp(-np.minimum(exponents, 60)), 0.0)
