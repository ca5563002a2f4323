"""Removes the negative values of a field for output, and keeps its mass."""

import math

import basix
import numpy as np
from scipy import special

from dolfinx_minimax.discretisation.water.facets import Facets
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.nodes import Nodes

_ROUNDS = 24  # of taking from next door
_PAID = 1e-6  # the share of the mass that may then be taken from a whole body of water


class Nonnegative:
    """Works on Bernstein coefficients: if none is negative, neither is any value between nodes.

    At degree 1 they are the nodal values. Collective, as is its method.

    Attributes:
        lost: Whether a body of water ever had a negative mass, which no such field can keep.
    """

    def __init__(self, nodes: Nodes):
        self._nodes, cells, self.lost = nodes, nodes.cells, False
        self._to_values = _bernstein(nodes)
        self._integrals = nodes.integrals @ self._to_values
        self._bodies, self._count = Facets(cells).bodies(np.ones(cells.owned, dtype=bool))

    def project(self, nodal: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return nodal values with the same ``∫ H u``, given the depth of each cell."""
        nodes = self._nodes
        coefficients = self._cellwise(nodal) @ np.linalg.inv(self._to_values).T
        if not largest(nodes.comm, (coefficients < 0).any()):
            return nodal
        weights = depth[:, None] * self._integrals
        volumes = nodes.add_up(weights)
        for _ in range(_ROUNDS):
            masses = weights * coefficients
            owned, whole = np.maximum(masses, 0), masses.sum(axis=1, keepdims=True)
            have, owe = total(nodes.comm, [owned.sum(), (owned - masses).sum()])
            if owe <= _PAID * have:
                break
            # A cell pays its debt from its own nodes; what it cannot pay, its neighbours inherit.
            paid = owned * whole / np.maximum(owned.sum(axis=1, keepdims=True), 1e-300)
            masses = np.where(whole > 0, paid, weights * whole / weights.sum(axis=1, keepdims=True))
            coefficients = self._cellwise(nodes.add_up(masses) / volumes)

        kept = np.maximum(coefficients, 0)
        sums = [
            np.bincount(self._bodies, (weights * c).sum(axis=1), self._count)
            for c in (coefficients, kept)
        ]
        whole, have = total(nodes.comm, sums)
        self.lost |= bool(-whole.min() > 1e-9 * have.sum())
        kept *= (np.maximum(whole, 0) / np.maximum(have, 1e-300))[self._bodies, None]
        return nodes.average(kept @ self._to_values.T)

    def _cellwise(self, nodal: np.ndarray) -> np.ndarray:
        return self._nodes.with_ghosts(nodal)[self._nodes.of_cells]


def _bernstein(nodes: Nodes) -> np.ndarray:
    """Return the values at a cell's nodes of the Bernstein polynomial that belongs to each."""
    element, degree = nodes.element, nodes.element.degree
    even = basix.create_element(
        element.family, element.cell_type, degree, basix.LagrangeVariant.equispaced
    ).points

    def barycentric(x: np.ndarray) -> np.ndarray:
        rest = 1 - x.sum(axis=1, keepdims=True) if nodes.cells.is_simplex else 1 - x
        return np.hstack([x, rest]).clip(0)

    powers = np.rint(degree * barycentric(even))
    scale = math.factorial(degree) ** (1 if nodes.cells.is_simplex else nodes.cells.dimension)
    terms = barycentric(element.points)[:, None] ** powers / special.factorial(powers)
    return scale * terms.prod(axis=2)
