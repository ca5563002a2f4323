"""Rows that turn nodal values into point values and into integrals against a kernel."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import geometry
from scipy import sparse

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.problem.cells import Cells
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.readings import Kernel

_MARGIN = 1e-6  # how far outside a cell, in cell widths, a point still counts as inside


@dataclass
class Located:
    """Points in the mesh, the same on every rank.

    Attributes:
        rows: The weights that give each point's value, over the global nodes.
        labels: The lowest label of a cell that holds each point, or −1 outside the mesh.
    """

    rows: sparse.csr_array
    labels: np.ndarray


class Locator:
    """Finds points with a tolerance relative to the cell. Collective, as are its methods.

    Args:
        nodes: The space to evaluate.
        labels: A number, 0 or more, for each owned cell.
    """

    def __init__(self, nodes: Nodes, labels: np.ndarray):
        self._nodes, self._labels = nodes, labels

    def locate(self, positions: np.ndarray) -> Located:
        """Locate rows of three coordinates, the same on every rank."""
        nodes = self._nodes
        finite = np.flatnonzero(np.isfinite(positions).all(axis=1))
        points, cells = _candidates(nodes.cells, positions[finite])
        points = finite[points]
        targets = positions[points, : nodes.cells.dimension] - nodes.cells.origin
        reference, outside = _pull_back(nodes.cells.element, nodes.cells.points(cells), targets)
        hit = outside <= _MARGIN
        cells = cells[hit]
        weights = _tabulate(nodes.element, 0, reference[hit])[0]
        found = points[hit], outside[hit], self._labels[cells], nodes.numbers[nodes.of_cells[cells]]
        points, outside, labels, columns, weights = (
            joined(nodes.comm, array) for array in (*found, weights)
        )

        # A point on a facet or vertex lies in several cells, which agree: take one.
        order = np.lexsort((outside, points))
        best = order[np.unique(points[order], return_index=True)[1]]
        rows = np.repeat(points[best], columns.shape[1])
        matrix = sparse.csr_array(
            (weights[best].ravel(), (rows, columns[best].ravel())),
            shape=(len(positions), nodes.count),
        )
        lowest = np.full(len(positions), -1)
        lowest[points] = labels
        np.minimum.at(lowest, points, labels)
        return Located(matrix, lowest)


def kernel_rows(nodes: Nodes, positions: np.ndarray, kernel: Kernel) -> sparse.csr_array:
    """Return the weights of ``∫ h(x − z) u(z) dz`` for each position ``x``. Collective."""
    cells = nodes.cells
    reference, points, weights = cells.quadrature(2 * nodes.element.degree + 4)
    basis = _tabulate(nodes.element, 0, reference)[0]
    offsets = np.zeros((3, weights.size))
    entries = [np.empty((3, 0))]
    with collectively(nodes.comm):
        for row, position in enumerate(positions):
            here = position[: cells.dimension] - cells.origin
            offsets[: cells.dimension] = (here - points).reshape(-1, cells.dimension).T
            values = np.broadcast_to(np.asarray(kernel(offsets), dtype=float), weights.size)
            if not np.isfinite(values).all():
                raise InputError(f"the kernel is not finite around {cells.describe(position)}")
            integrals = ((values.reshape(weights.shape) * weights) @ basis).ravel()
            kept = np.flatnonzero(np.abs(integrals) > 1e-15 * np.abs(integrals).max(initial=0))
            columns = nodes.numbers[nodes.of_cells.ravel()[kept]]
            entries.append(np.array([np.full(len(kept), row), columns, integrals[kept]]))
    rows, columns, values = joined(nodes.comm, np.hstack(entries).T).T
    shape = len(positions), nodes.count
    matrix = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
    # Each rank dropped a tail by its own largest entry; one rule for all makes them agree.
    peaks = np.repeat(abs(matrix).max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < 1e-12 * peaks] = 0
    matrix.eliminate_zeros()
    return matrix


def owned_columns(nodes: Nodes, rows: sparse.csr_array) -> sparse.csr_array:
    """Return the part of the rows that acts on this rank's nodal arrays."""
    return rows[:, nodes.first : nodes.first + nodes.owned]


def _candidates(cells: Cells, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a position and a cell whose box holds it."""
    # A curved cell can bulge out of the box around its points.
    margin, near = 10 * _MARGIN if cells.element.degree == 1 else 0.25, np.arange(cells.owned)
    padding = margin * cells.widest.max()
    # A tree of all cells would cost far more than this sieve.
    for axis, origin in enumerate(cells.origin):
        low, high = cells.span(axis, near) + np.array([[-padding], [padding]])
        along = np.sort(positions[:, axis] - origin)
        near = near[along.searchsorted(low) < along.searchsorted(high)]
    entities = near.astype(np.int32)
    if len(entities) == 1:  # DOLFINx reads beyond a tree of one cell, if a point misses it
        return np.arange(len(positions)), entities.repeat(len(positions))
    tree = geometry.bb_tree(cells.mesh, cells.dimension, padding=padding, entities=entities)
    found = geometry.compute_collisions_points(tree, positions)
    return np.repeat(np.arange(len(positions)), np.diff(found.offsets)), found.array


def _pull_back(
    element: basix.finite_element.FiniteElement, cell_points: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's reference coordinates in its cell, and how far outside it lies."""
    targets = targets - cell_points[:, 0]
    cell_points = cell_points - cell_points[:, :1]
    corners = basix.geometry(element.cell_type)
    reference = np.tile(corners.mean(axis=0), (len(targets), 1))
    step = np.zeros_like(reference)
    for _ in range(20):
        mapped = np.einsum("knp,npi->nik", _tabulate(element, 1, reference), cell_points)
        jacobians, misses = mapped[:, :, 1:], targets - mapped[:, :, 0]
        # Far outside a distorted cell the map can fold; such a point is not in it anyway.
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(targets.shape[1])
        step = np.linalg.solve(jacobians, misses[..., None])[..., 0]
        before, reference = reference, np.clip(reference + step, -0.5, 1.5)
        if np.abs(reference - before).max(initial=0) < 1e-13:
            break
    is_simplex = len(corners) == corners.shape[1] + 1
    beyond = (reference.sum(axis=1) if is_simplex else reference.max(axis=1)) - 1
    unsettled = np.where(np.abs(step).max(axis=1) > _MARGIN, np.inf, -np.inf)
    return reference, np.max([beyond, -reference.min(axis=1), unsettled], axis=0)


def _tabulate(
    element: basix.finite_element.FiniteElement, order: int, points: np.ndarray
) -> np.ndarray:
    """Return basis values with shape (derivatives, points, functions), also for no points."""
    if not len(points):
        return np.empty((1 + order * points.shape[1], 0, element.dim))
    return element.tabulate(order, points)[..., 0]
