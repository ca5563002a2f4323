"""The places that are tried: a lattice in each cell, and the candidates."""

import basix
import numpy as np

from dolfinx_minimax.discretisation.observation.points import Locator, owned_columns
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.location.search import Search
from dolfinx_minimax.parallel import collectively, largest, total
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.readings import pad_points

_MOST_PLACES, _FINEST = 300_000, 8  # in all; along a cell's edge
_BATCH = 1000  # pairs of nodes, whose rows fit the cache


class Places:
    """Arrays have an entry for each lattice point of this rank's cells, and then each candidate.

    Nodes alone would not do: a narrow plume that is half a cell off fits worse than one from far
    upstream. Collective, as are its methods.

    Attributes:
        names: Those of the candidates.
        positions: The coordinates of each place.
        margins: Half the extent of its cell along each axis; zero for a candidate.
        is_candidate: Whether it is one.
        is_within: Whether it lies in the region.
        is_at_opening: Whether its cell lies on an open boundary.
    """

    def __init__(self, nodes: Nodes, locator: Locator, search: Search, is_open: np.ndarray):
        self._nodes, cells = nodes, nodes.cells
        lattice = _lattice(nodes)
        self._basis = basis = nodes.element.tabulate(0, lattice)[0, :, :, 0].T
        one, other = np.triu_indices(len(basis))
        self._products = basis[one] * basis[other] * np.where(one == other, 1, 2)[:, None]
        low, high = np.sort([nodes.of_cells[:, one], nodes.of_cells[:, other]], axis=0)
        keys, pairs = np.unique(low.astype(np.int64) << 32 | high, return_inverse=True)
        self._pairs, self._pairs_of_cells = np.divmod(keys, 1 << 32), pairs.reshape(low.shape)

        self.names = list(search.candidates or ())
        named = _positions(search, cells.dimension)
        located = locator.locate(named)
        self._rows = owned_columns(nodes, located.rows)
        inner = cells.as_columns(cells.element.tabulate(0, lattice)[0, :, :, 0] @ cells.points())
        points = np.hstack([inner, named.T])
        self.positions = points[: cells.dimension].T
        self.is_candidate = np.arange(points.shape[1]) >= inner.shape[1]
        halves = np.ptp(cells.points(), axis=1).repeat(len(lattice), axis=0) / 2
        self.margins = np.pad(halves, ((0, len(named)), (0, 0)))
        self.is_at_opening = np.pad(is_open.repeat(len(lattice)), (0, len(named)))
        with collectively(nodes.comm):
            inside = True if search.within is None else search.within(points)
            self.is_within = np.broadcast_to(inside, points.shape[1]).astype(bool)

        if not largest(nodes.comm, (self.is_within & ~self.is_candidate).any()):
            raise InputError("the region within holds no part of the mesh; widen it")
        if outside := np.flatnonzero(located.labels < 0).tolist():
            listed = ", ".join(
                f"{self.names[i]} at {cells.describe(named[i])}" for i in outside[:9]
            )
            raise InputError(f"these candidates are outside the mesh: {listed}; move them in")
        if self.names and not self.is_within[self.is_candidate].any():
            raise InputError("no candidate lies in the region within; widen it")

    def __len__(self) -> int:
        return len(self.positions)

    def values(self, nodal: np.ndarray) -> np.ndarray:
        """Return a nodal field's value at each place."""
        named = total(self._nodes.comm, self._rows @ nodal)
        return np.append(self._nodes.on_cells(nodal) @ self._basis, named)

    def squares(self, columns: np.ndarray) -> np.ndarray:
        """Return at each place the sum of squares of nodal fields, without forming their values."""
        if not columns.shape[1]:
            return np.zeros(len(self))
        local, (one, other) = np.ascontiguousarray(self._nodes.with_ghosts(columns)), self._pairs
        sums = np.empty(len(one))
        for batch in (slice(start, start + _BATCH) for start in range(0, len(one), _BATCH)):
            np.einsum("pg,pg->p", local[one[batch]], local[other[batch]], out=sums[batch])
        named = np.square(total(self._nodes.comm, self._rows @ columns)).sum(axis=1)
        return np.append(sums[self._pairs_of_cells] @ self._products, named)

    def least_near_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return for each node the least value among the lattice points that are nearest to it."""
        in_cells = values[~self.is_candidate].reshape(-1, self._basis.shape[1])
        is_near = self._basis >= self._basis.max(axis=0) - 1e-9
        least = [in_cells[:, near].min(axis=1, initial=np.inf) for near in is_near]
        return self._nodes.least(np.column_stack(least))


def _lattice(nodes: Nodes) -> np.ndarray:
    """Return the finest lattice on the reference cell that keeps the places few enough."""
    degree = nodes.element.degree
    for parts in range(max(_FINEST // degree, 1) * degree, 0, -degree):
        kind = basix.LatticeType.equispaced
        points = basix.create_lattice(nodes.element.cell_type, parts, kind, True)
        if len(points) * nodes.cells.count <= _MOST_PLACES:
            break
    return points


def _positions(search: Search, dimension: int) -> np.ndarray:
    rows = [np.empty((0, 3))]
    for name, point in (search.candidates or {}).items():
        try:
            rows.append(pad_points(point, dimension))
        except InputError as error:
            raise InputError(f"candidate {name}: {error}") from None
        if len(rows[-1]) != 1:
            raise InputError(f"candidate {name}: give it one position")
    return np.vstack(rows)
