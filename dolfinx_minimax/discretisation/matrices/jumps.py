"""The penalty on jumps of the gradient, as the product ``−Gᵀ W G``.

``G`` gives the jumps at the facets' quadrature points and never changes. Only ``W``, the speed at
each facet, does, and a product costs a small part of an assembly over the facets.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import add_blocks, writable
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.problem.cells import (
    SKEW,
    cofactors,
    determinants,
    facet_quadrature,
    reference_normals,
)
from dolfinx_minimax.problem.nodes import Nodes


class Jumps:
    """``c p^(−3/2) h² ‖μ‖ [∂ₙu] [∂ₙv]`` inside subdomains. Collective, as are its methods.

    Args:
        nodes: The space.
        layout: Its unknowns.
        weight: ``c``.
        is_cut: Whether each side of each cell lies on a cut.

    Attributes:
        speeds: The latest ``‖μ‖`` at each owned facet, or 0 on cuts and on the boundary.
    """

    def __init__(self, nodes: Nodes, layout: Layout, weight: float, is_cut: np.ndarray):
        self._nodes, self._weight, facets = nodes, weight / nodes.element.degree**1.5, nodes.facets
        self._is_inside = facets.add_up(~is_cut) == 2
        sides = self.sides()
        self._points, size = sides.shape[2:]
        # The rows of all facets are kept, so that the product has room for the rest of S.
        shape = (facets.owned * self._points, PETSc.DETERMINE), (layout.owned, layout.count)
        shared = len(nodes.element.entity_closure_dofs[-2][0]) * self._is_inside
        widths = np.repeat(2 * size - shared, self._points).astype(PETSc.IntType)
        is_own = np.broadcast_to(
            (layout.of_cells < layout.owned).all(axis=1)[:, None], is_cut.shape
        )
        is_own = is_own & (facets.of_cells < facets.owned)
        remote = widths * np.repeat(facets.add_up(~is_own) > 0, self._points)
        room = widths.clip(max=layout.owned), remote.clip(max=layout.count - layout.owned)
        self._jumps = PETSc.Mat().createAIJ(shape, nnz=room, comm=layout.comm)
        # A rank without rows would keep another default, and its assembly would never end.
        self._jumps.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        rows = facets.numbers[facets.of_cells][..., None] * self._points + np.arange(self._points)
        rows = rows.reshape(-1, np.prod(sides.shape[1:3])).astype(PETSc.IntType)
        add_blocks(self._jumps, rows, layout.numbers[layout.of_cells], sides)
        self._jumps.assemble()
        self._weighted, self._sums = PETSc.Mat(), np.empty(facets.local_size)
        self._product: PETSc.Mat | None = None

    def assemble(self, speeds: np.ndarray, *, harmonic: bool) -> PETSc.Mat:
        """Return its part of ``S``, in the same matrix every time, given each cell's speed.

        The harmonic mean of two cells' speeds leaves dry ground alone.
        """
        facets, sums = self._nodes.facets, self._sums
        sums[:] = 0
        with np.errstate(divide="ignore", over="ignore"):
            terms = 1 / speeds if harmonic else speeds
            for side in facets.of_cells.T:
                np.add.at(sums, side, terms)
            self.speeds = means = facets.fold(sums)
            means /= 2
            if harmonic:
                np.reciprocal(means, out=means)
        means[~self._is_inside] = 0
        at_points = means if self._points == 1 else means.repeat(self._points)
        weights = PETSc.Vec().createWithArray(at_points, self._jumps.sizes[0], comm=facets.comm)
        self._jumps.stateIncrease()  # or PETSc would take the scaled transpose for current
        self._jumps.transpose(self._weighted).diagonalScale(R=weights)
        weights.destroy()
        self._product = self._weighted.matMult(self._jumps, self._product)
        self._product.scale(-1)
        return writable(self._product)

    def sides(self) -> np.ndarray:
        """Return each cell's part of ``G``, with shape (cells, facets, points, functions)."""
        nodes, cells = self._nodes, self._nodes.cells
        degree = 2 * nodes.element.degree - 2 * cells.is_affine
        points, weights = facet_quadrature(nodes.element.cell_type, max(degree, 1))
        slopes = np.empty((cells.owned, *points.shape[:2], nodes.element.dim))
        sizes = np.empty(slopes.shape[:3])
        for batch in cells.batches():
            slopes[batch], sizes[batch] = _normal_slopes(nodes, batch, points, weights)
        sizes *= self._weight
        slopes *= nodes.facets.on_cells(np.sqrt(nodes.facets.add_up(sizes)))[..., None]
        return slopes


def _normal_slopes(
    nodes: Nodes, batch: slice, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``∂ₙφ`` at a rule's points on these cells' facets, and half of ``h²`` dS there."""
    cells, slopes_by_side, sizes_by_side = nodes.cells, [], []
    for side, normal in enumerate(reference_normals(nodes.element.cell_type) / weights.sum()):
        if not (side and cells.is_affine):
            jacobians = cells.jacobians(points[side], batch)
            signed, minors = determinants(jacobians), cofactors(jacobians)
        normals = np.einsum("cqik,k->cqi", minors, normal)
        areas = np.sqrt(np.einsum("cqi,cqi->cq", normals, normals))
        across = np.einsum("cqik,cqi->cqk", minors, normals / (np.abs(signed) * areas)[..., None])
        gradients = nodes.element.tabulate(1, points[side])[1:, :, :, 0]
        slopes_by_side.append(np.einsum("cqk,kqn->cqn", across, gradients))
        sizes_by_side.append(weights * signed**2 / areas / 2)
    slopes, sizes = np.stack(slopes_by_side, axis=1), np.stack(sizes_by_side, axis=1)
    if len(weights) == 1:
        return slopes, sizes
    # Two cells agree on the order of their points along any one direction.
    maps = cells.element.tabulate(0, points.reshape(-1, cells.dimension))[0, :, :, 0]
    along = cells.points(batch) @ SKEW[: cells.dimension] @ maps.T
    order = along.reshape(sizes.shape).argsort(axis=2)
    return np.take_along_axis(slopes, order[..., None], 2), np.take_along_axis(sizes, order, 2)
