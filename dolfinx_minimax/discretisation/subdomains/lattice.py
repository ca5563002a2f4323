"""Elements for a mesh that is much finer than the errors' correlation length."""

import itertools

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.parallel import Route, joined, largest
from dolfinx_minimax.problem.cells import SKEW, Cells, position_keys
from dolfinx_minimax.problem.entities import Entities, number_keys
from dolfinx_minimax.problem.facets import components
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes

_BOXES_IN_LENGTH, _LEAST_BOXES = 5, 4  # along each axis
_WIDEST_CELL = 0.6  # in boxes
_FEW_CELLS = 20_000  # up to here the cells themselves are cheap enough
_PIECES = 2**31 - 1  # the range of the numbers that tell apart pieces of water
_PRIMES = np.array([1, 10_007, 100_003, 1_000_003, 10_000_019, 20_000_003, 30_000_001, 50_000_017])


def lattice_shape(cells: Cells, length: np.ndarray) -> np.ndarray | None:
    """Return the boxes along each axis, if a lattice suits the mesh. Collective."""
    shape = np.ceil(_BOXES_IN_LENGTH * cells.extent / length * (1 - 1e-5)).clip(_LEAST_BOXES)
    is_fine = (cells.widest * shape <= _WIDEST_CELL * (1 + 1e-5) * cells.extent).all()
    return shape.astype(int) if is_fine and cells.count > _FEW_CELLS else None


class Lattice(Elements):
    """An element holds the cells of one subdomain whose midpoints lie in one box of a lattice.

    Its functions are the box's multilinear ones, interpolated on those cells. The work on a patch
    then no longer grows with the mesh. An element that several ranks share is split between them.
    Water that land parts within the boxes around a corner gets a node of its own on either side.
    """

    is_lattice = True

    def __init__(self, nodes: Nodes, decomposition: Decomposition, shape: np.ndarray):
        super().__init__(nodes, decomposition, np.zeros(nodes.cells.owned, dtype=bool))
        cells, count, unknowns = nodes.cells, decomposition.count, self.unknowns
        self._spacing = cells.extent / shape
        self._corners = np.array(list(itertools.product((0, 1), repeat=cells.dimension)))
        # The nudge keeps rounding from deciding about a midpoint that lies between two boxes.
        boxes = np.minimum((cells.midpoints / self._spacing + 1e-6).astype(int), shape - 1)
        places = np.ravel_multi_index((*boxes.T, self.labels), (*shape, count))
        strides = np.ravel_multi_index(tuple(self._corners.T), shape + 1)
        lowest = np.ravel_multi_index(tuple(boxes.T), shape + 1)
        near, pieces = _pieces(nodes, lowest, strides, self.coastal_cells)
        # Any whole number that tells the pieces at all corners apart will do.
        places[near] += (pieces @ _PRIMES[: len(strides)] % _PIECES) * (count * shape.prod())
        keys, first, element = np.unique(places, return_index=True, return_inverse=True)
        self.labels, self._parts = self.labels[first], Route.by_key(nodes.comm, keys)
        self._element, self._boxes = element.astype(np.int32), boxes[first]

        corners = (lowest[first, None] + strides) * _PIECES
        corners[element[near]] = (lowest[near, None] + strides) * _PIECES + pieces
        numbering, keys = number_keys(nodes.comm, corners)
        self.nodes = Entities(nodes.comm, *numbering)
        corners, self._pieces = np.divmod(keys[: self.nodes.owned], _PIECES)
        self._indices = np.column_stack(np.unravel_index(corners, shape + 1))
        self.layout = Layout(self.nodes, self.labels, count)

        # An unknown takes the mean of what its cells' elements give it.
        self._x = np.empty((cells.dimension, unknowns.local_size))
        self._x[:] = unknowns.with_ghosts(unknowns.to_state(nodes.positions / self._spacing)).T
        of_cells, size = unknowns.of_cells, unknowns.of_cells.shape[1]
        meetings = (
            np.ones(of_cells.size, np.float32),
            (of_cells.ravel(), self._element.repeat(size)),
        )
        meetings = sparse.csr_array(meetings, (unknowns.local_size, len(self.labels))).tocoo()
        shares = meetings.data / unknowns.with_ghosts(unknowns.cells_at)[meetings.row]
        values = shares * self._functions(meetings.row, meetings.col)
        entries = np.broadcast_arrays(meetings.row, self.layout.of_cells[meetings.col].T)
        self._interpolation = sparse.csr_array(
            (values.ravel(), tuple(each.ravel() for each in entries)),
            (unknowns.local_size, self.layout.local_size),
        ).copy()  # without the room that the repeated entries took

    @property
    def positions(self) -> np.ndarray:
        return self._indices * self._spacing

    def points(self) -> np.ndarray:
        return (self._boxes[:, None] + self._corners) * self._spacing

    def sort_keys(self) -> np.ndarray:
        return np.column_stack([position_keys(self.nodes.comm, self.positions), self._pieces])

    def add(self, sums: np.ndarray, cells: np.ndarray | slice, matrices: np.ndarray) -> None:
        elements = self._element[cells]
        functions = self._functions(self.unknowns.of_cells[cells].T, elements)
        products = np.einsum("ijc,bjc->ibc", matrices.transpose(1, 2, 0).copy(), functions)
        products = np.einsum("aic,ibc->abc", functions, products)
        for a, b in np.ndindex(products.shape[:2]):
            np.add.at(sums[:, a, b], elements, products[a, b])

    def mean(self, values: np.ndarray) -> np.ndarray:
        sums = np.column_stack([self._integrate(values), self._integrate(1.0)])
        sums = self._parts.fetch(self._parts.add_up(sums))
        return sums[:, 0] / sums[:, 1]

    def sizes(self, field: Field) -> np.ndarray:
        squares = np.einsum("cn,cn->c", field.cellwise(), field.cellwise())
        sums = np.column_stack(
            [self._integrate(squares), self._integrate(self.mesh_nodes.element.dim)]
        )
        sums = self.nodes.add_up(np.repeat(sums[:, None], len(self._corners), axis=1))
        return np.sqrt(sums[:, 0] / sums[:, 1])

    def rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        unknowns = self.unknowns
        sides = unknowns.with_ghosts(unknowns.to_state(unknowns.sides))
        mine = ((rows[:, unknowns.nodes] * (1 / sides)) @ self._interpolation).tocoo()
        entries = mine.data, mine.row, self.layout.nodes[mine.col]
        values, *places = (joined(unknowns.comm, each) for each in entries)
        return sparse.csr_array((values, places), (rows.shape[0], self.nodes.count))

    def refine(self, coarse: np.ndarray) -> np.ndarray:
        return self.unknowns.fold(self._interpolation @ self.layout.with_ghosts(coarse))

    def coarsen(self, weights: np.ndarray) -> np.ndarray:
        return self.layout.fold(self._interpolation.T @ self.unknowns.with_ghosts(weights))

    def _integrate(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._element, self.mesh_nodes.cells.volumes * values, len(self.labels))

    def _functions(self, unknowns: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """Return, by corner, the values of these elements' functions at these unknowns."""
        values = np.ones((1, *unknowns.shape))
        for along, boxes in zip(self._x[::-1], self._boxes.T[::-1], strict=True):
            upper = values * (along[unknowns] - boxes[elements])
            values = np.concatenate([values - upper, upper])
        return values


def _pieces(
    nodes: Nodes, lowest: np.ndarray, strides: np.ndarray, is_coastal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells near a coast, and the piece of water that each is in at its box's corners.

    A piece's number is the same on any ranks, and 0 at a corner with no coast around. ``lowest`` is
    the first corner of each cell's box, and ``strides`` lead from that to all. Collective.
    """
    comm, cells = nodes.comm, nodes.cells
    coastal = np.unique(joined(comm, np.unique(lowest[is_coastal])[:, None] + strides))
    near = np.flatnonzero(np.isin(lowest, coastal[:, None] - strides))
    pieces = np.zeros((len(near), len(strides)), dtype=np.int64)
    if not len(coastal):
        return near, pieces
    # Around each corner, cells are joined by the nodes that they share.
    corners = lowest[near, None] + strides
    cell, corner = np.nonzero(np.isin(corners, coastal))
    keys = corners[cell, corner, None] * nodes.count + nodes.numbers[nodes.of_cells[near[cell]]]
    distinct, joints = np.unique(keys.ravel(), return_inverse=True)
    joints, route = joints.reshape(keys.shape), Route.by_key(comm, distinct)
    count, local = components((joints[:, 0].repeat(joints.shape[1]), joints.ravel()), len(distinct))
    places = (cells.midpoints[near[cell]] / cells.extent) @ SKEW[: cells.dimension] / SKEW.sum()
    numbers, before = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(numbers, local[joints[:, 0]], np.floor(places * (_PIECES - 9) + np.pi))
    while largest(comm, (numbers != before).any()):
        before = numbers.copy()
        np.minimum.at(numbers, local, route.fetch(route.least(before[local])))
    pieces[cell, corner] = numbers[local[joints[:, 0]]]
    return near, pieces
