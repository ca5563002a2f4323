"""Integrals of the basis functions' gradients over each cell."""

from collections.abc import Iterator

import basix
import numpy as np

from dolfinx_minimax.discretisation.matrices.assembly import Batches
from dolfinx_minimax.problem.cells import cofactors, determinants
from dolfinx_minimax.problem.nodes import Nodes

_ENTRIES_AT_ONCE = 1_000_000


def stiffness(nodes: Nodes, lengths: np.ndarray) -> Batches:
    """Yield cells and their ``∫ ∇φ·∇φ``, with each axis measured in its length."""
    # With points at the nodes, quadrilaterals diffuse as their lumped mass does.
    rule = basix.QuadratureType.default if nodes.cells.is_simplex else basix.QuadratureType.gll
    for cells, weights, _, slopes in _tabulated(nodes, 2 * nodes.element.degree - 1, rule):
        scaled = slopes * lengths[:, None] * np.sqrt(weights)[..., None, None]
        scaled = scaled.reshape(len(scaled), -1, nodes.element.dim)
        yield cells, scaled.swapaxes(1, 2) @ scaled


def derivatives(nodes: Nodes) -> np.ndarray:
    """Return ``∫ φᵢ ∂ₐφⱼ``, by cell, ``i``, axis ``a`` and ``j``."""
    size = nodes.element.dim
    result = np.empty((nodes.cells.owned, size, nodes.cells.dimension, size))
    for cells, weights, values, slopes in _tabulated(nodes, 2 * nodes.element.degree):
        result[cells] = np.einsum("cq,qi,cqaj->ciaj", weights, values, slopes, optimize=True)
    return result


def _tabulated(
    nodes: Nodes, degree: int, rule: basix.QuadratureType = basix.QuadratureType.default
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield cells, their quadrature weights, and the functions' values and gradients there."""
    element, cells = nodes.element, nodes.cells
    reference, weights = basix.make_quadrature(element.cell_type, degree, rule)
    table = element.tabulate(1, reference)[..., 0]
    size = max(_ENTRIES_AT_ONCE // table.size, 1)
    for start in range(0, cells.owned, size):
        jacobians = cells.jacobians(reference, chosen := slice(start, start + size))
        signed = determinants(jacobians)
        slopes = cofactors(jacobians) / signed[..., None, None] @ table[1:].swapaxes(0, 1)
        yield chosen, weights * np.abs(signed), table[0], slopes
