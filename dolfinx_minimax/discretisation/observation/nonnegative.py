"""Removes the negative values of a field for output, and keeps its mass."""

import math

import basix
import numpy as np
from scipy import special

from dolfinx_minimax.parallel import joined, largest, total
from dolfinx_minimax.problem.nodes import Nodes

_ROUNDS = 16  # of taking from next door, before what is left is taken from ever larger boxes
_PAID = 1e-6  # the share of the mass that may as well be taken from the whole body of water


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
        self._bodies, _ = nodes.facets.bodies(np.ones(cells.owned, dtype=bool))
        self._places = cells.midpoints / cells.extent.max()
        width = (cells.volume / cells.count) ** (1 / cells.dimension) / cells.extent.max()
        self._halvings = int(np.clip(-math.log2(4 * width), 0, 12))

    def project(self, nodal: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return nodal values with the same ``∫ H u``, given the depth of each cell."""
        nodes = self._nodes
        coefficients = nodes.on_cells(nodal) @ np.linalg.inv(self._to_values).T
        if not largest(nodes.comm, (coefficients < 0).any()):
            return nodal
        weights = depth[:, None] * self._integrals
        volumes = nodes.add_up(weights)
        for _ in range(_ROUNDS):
            masses = weights * coefficients
            if self._is_paid(masses):
                break
            # A cell pays its debt from its own nodes; what it cannot pay, its neighbours inherit.
            owned, whole = np.maximum(masses, 0), masses.sum(axis=1, keepdims=True)
            paid = owned * whole / np.maximum(owned.sum(axis=1, keepdims=True), 1e-300)
            masses = np.where(whole > 0, paid, weights * whole / weights.sum(axis=1, keepdims=True))
            coefficients = nodes.on_cells(nodes.add_up(masses) / volumes)

        masses = weights * coefficients
        for halvings in range(self._halvings, -1, -1):
            if not halvings or not self._is_paid(masses):
                masses = self._settle(masses, 2**halvings)
        self.lost |= not self._is_paid(masses)
        coefficients = nodes.on_cells(nodes.add_up(np.maximum(masses, 0)) / volumes)
        return nodes.average(coefficients @ self._to_values.T)

    def _is_paid(self, masses: np.ndarray) -> bool:
        whole, size = total(self._nodes.comm, [masses.sum(), np.abs(masses).sum()])
        return bool(size - whole <= _PAID * size)

    def _settle(self, masses: np.ndarray, count: int) -> np.ndarray:
        """Set debts against the mass of the same body and box, of ``count`` along each axis."""
        comm, boxes = self._nodes.comm, self._bodies.astype(np.int64)
        # The odd factor keeps the midpoints of a grid away from where rounding would tell.
        for index in np.floor(self._places.T * count * (1 - np.pi / 1e4)).astype(np.int64):
            boxes = boxes * count + index
        credit, debt = np.maximum(masses, 0), np.maximum(-masses, 0)
        indebted = np.unique(joined(comm, np.unique(boxes[debt.any(axis=1)])))
        rows = np.where(np.isin(boxes, indebted), indebted.searchsorted(boxes), len(indebted))
        size = len(indebted) + 1
        sums = total(comm, [np.bincount(rows, part.sum(axis=1), size) for part in (credit, debt)])
        left = 1 - sums.min(axis=0) / np.maximum(sums, 1e-300)
        return credit * left[0, rows, None] - debt * left[1, rows, None]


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
