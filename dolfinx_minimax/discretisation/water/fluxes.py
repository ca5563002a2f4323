"""Fluxes as polynomials on the reference cell, which Piola's map carries to each cell."""

import functools

import basix
import numpy as np
from scipy import linalg

from dolfinx_minimax.problem.cells import (
    cofactors,
    determinants,
    facet_quadrature,
    reference_normals,
)
from dolfinx_minimax.problem.nodes import Nodes

_WELL_CONDITIONED = basix.LagrangeVariant.gll_warped


def flux_degree(nodes: Nodes, has_depth: bool) -> int:
    """Return the degree of the fluxes: enough to keep their divergence constant in any cell."""
    cells, degree = nodes.cells, nodes.element.degree
    # A changing depth needs a divergence in the shape of det J.
    curved = 2 * cells.element.degree - 1 if has_depth else 1
    return max(degree, curved) + (not cells.is_simplex)


class FluxSpace:
    """Fluxes ``q = J q̂ / |det J|``, kept as the values of ``q̂`` at each cell's own nodes.

    Sides are as in :class:`Facets`, and a *discharge* is the integral of ``q·n`` over one.
    Nothing here is collective.

    Attributes:
        element: That of each component of ``q̂``.
    """

    def __init__(self, nodes: Nodes, degree: int):
        cells, given = nodes.cells, nodes.element
        self._cells, self._dimension = cells, cells.dimension
        shape, unit = given.cell_type, np.eye(cells.dimension)
        variant = given.lagrange_variant if degree == given.degree else _WELL_CONDITIONED
        self.element = element = basix.create_element(given.family, shape, degree, variant)
        jacobians = cells.jacobians(given.points)
        signs = np.sign(determinants(jacobians))[..., None, None]
        self._cofactors = signs * cofactors(jacobians).swapaxes(2, 3)
        self._embedding = np.kron(given.tabulate(0, element.points)[0, :, :, 0], unit)
        self._to_user = element.tabulate(0, given.points)[0, :, :, 0]
        middle = cells.jacobians(element.points.mean(axis=0, keepdims=True))
        self._piola = middle / np.abs(determinants(middle))[..., None, None]
        sizes = np.abs(determinants(cells.jacobians(element.points)))
        self._densities = np.broadcast_to(sizes / cells.volumes[:, None], (len(sizes), element.dim))

        on_facets = np.array(element.entity_closure_dofs[cells.dimension - 1])
        self._sides, self._per_side = on_facets.shape
        self._traces = np.einsum(
            "fpn,fi->fpni", np.eye(element.dim)[on_facets], reference_normals(shape)
        )
        self._traces = self._traces.reshape(on_facets.size, -1)
        slopes = element.tabulate(1, element.points)[1:, :, :, 0]
        self._divergence = slopes.transpose(1, 2, 0).reshape(element.dim, -1)

        reference, weights = basix.make_quadrature(shape, 2 * degree)
        self._values = values = element.tabulate(0, reference)[0, :, :, 0]
        self._rule = reference, weights
        self._gram = np.kron(values.T * weights @ values / weights.sum(), unit)
        # The smallest flux with given traces and divergence.
        root = linalg.inv(linalg.cholesky(self._gram))
        conditions = np.vstack([self._traces, self._divergence])
        self._lifting = root @ linalg.pinv(conditions @ root, rtol=1e-10)
        means = self._side_means(on_facets)
        self._discharges = np.einsum("fp,fpx->fx", means, self._traces.reshape(*means.shape, -1))

    def interpolate(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the flux with these values at the user's nodes. It is as continuous as they."""
        flux = np.empty((len(cellwise), len(self._embedding)))
        for cells in self._cells.batches():
            pulled = _transform(self._cofactors[cells], cellwise[cells])
            flux[cells] = pulled.reshape(len(pulled), -1) @ self._embedding.T
        return flux

    def discharges(self, flux: np.ndarray) -> np.ndarray:
        """Return what leaves through each side."""
        return flux @ self._discharges.T

    def adjust(self, flux: np.ndarray, discharges: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Return the nearest flux with these discharges, and none at all through closed sides.

        Its divergence is constant in each cell.
        """
        adjusted = np.empty_like(flux)
        for cells in self._cells.batches():
            given, wanted = flux[cells], discharges[cells]
            traces = (given @ self._traces.T).reshape(-1, self._sides, self._per_side)
            changes = (wanted - self.discharges(given))[..., None]
            changes = np.where(closed[cells, :, None], -traces, changes).reshape(len(given), -1)
            sources = (
                wanted.sum(axis=1)[:, None] * self._densities[cells] - given @ self._divergence.T
            )
            adjusted[cells] = given + np.hstack([changes, sources]) @ self._lifting.T
        return adjusted

    def resistances(self) -> np.ndarray:
        """Return each cell's ``∫ φ·φ`` for the Raviart-Thomas fluxes of unit discharge."""
        reference, weights = self._rule
        traces = np.repeat(np.eye(self._sides), self._per_side, axis=1)
        divergence = np.full((self._sides, self.element.dim), 1 / weights.sum())
        unit = np.hstack([traces, divergence]) @ self._lifting.T
        unit = self._values @ unit.reshape(self._sides, -1, self._dimension)
        jacobians = self._cells.jacobians(reference)
        metrics = jacobians.swapaxes(2, 3) @ jacobians
        metrics /= np.abs(determinants(jacobians))[..., None, None]
        products = np.einsum("q,aqi,bqj->qijab", weights, unit, unit)
        products = products if metrics.shape[1] > 1 else products.sum(axis=0, keepdims=True)
        return np.tensordot(metrics, products, 3)

    def at_nodes(self, flux: np.ndarray) -> np.ndarray:
        """Return ``q`` at the element's nodes, as if each cell were affine."""
        given = flux.reshape(-1, self.element.dim, self._dimension)
        values = np.empty(given.shape)
        for cells in self._cells.batches():
            values[cells] = _transform(self._piola[cells], given[cells])
        return values

    def cellwise(self, flux: np.ndarray) -> np.ndarray:
        """Return the same at the user's nodes."""
        return self._to_user @ self.at_nodes(flux)

    def mean_squares(self, at_nodes: np.ndarray) -> np.ndarray:
        """Return the mean of ``|q|²`` over each cell, given :meth:`at_nodes`."""
        rows = at_nodes.reshape(-1, len(self._gram))
        squares = np.empty(len(rows))
        for cells in self._cells.batches():
            squares[cells] = np.einsum("ci,ci->c", rows[cells], rows[cells] @ self._gram)
        return squares

    def _side_means(self, on_facets: np.ndarray) -> np.ndarray:
        """Return for each side the weights of its nodes in the mean over it."""
        points, weights = facet_quadrature(self.element.cell_type, self.element.degree)
        means = [weights @ self.element.tabulate(0, each)[0, :, :, 0] for each in points]
        return np.take_along_axis(np.array(means), on_facets, axis=1) / weights.sum()


def _transform(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each node's vector by its own matrix, or by its cell's."""
    result = np.empty(vectors.shape)
    for i, row in enumerate(np.moveaxis(matrices, 2, 0)):
        result[..., i] = functools.reduce(
            np.add, (row[..., j] * vectors[..., j] for j in range(row.shape[2]))
        )
    return result
