"""The facets between the cells of the user's mesh, and the bodies of water that they join."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_minimax.parallel import Route, joined
from dolfinx_minimax.problem.cells import Cells


class Facets:
    """Moves values between facets and their *sides*. Collective, as are its methods.

    An array of sides has an entry for each owned cell and each of its facets.

    Attributes:
        owned: How many facets this rank owns.
        first: The global number of the first.
        numbers: The global number of each side's facet.
    """

    def __init__(self, cells: Cells):
        self.comm, self._local = cells.mesh.comm, cells.of_facets()
        index_map = cells.mesh.topology.index_map(cells.dimension - 1)
        self.owned, self.first = index_map.size_local, index_map.local_range[0]
        self.numbers = np.append(self.first + np.arange(self.owned), index_map.ghosts)[self._local]
        self._route = Route(self.comm, self.owned, self.numbers.ravel())

    def add_up(self, sides: np.ndarray) -> np.ndarray:
        """Return for each owned facet the sum of its sides."""
        return self._route.add_up(np.broadcast_to(sides, self.numbers.shape).ravel())

    def to_sides(self, values: np.ndarray) -> np.ndarray:
        """Copy the value of each owned facet to its sides."""
        return self._route.fetch(values).reshape(self.numbers.shape)

    def across(self, values: np.ndarray) -> np.ndarray:
        """Return on each side the whole number of the cell beyond it, or 0 where there is none."""
        return (self.to_sides(self.add_up(values[:, None])) - values[:, None]).astype(int)

    def bodies(self, chosen: np.ndarray) -> tuple[np.ndarray, int]:
        """Number the connected pieces of the chosen cells; return the numbers and their count.

        The other cells get the count as their number.
        """
        sides = self._local[chosen]
        size = self._local.max(initial=-1) + 1
        ends = np.repeat(sides[:, 0], sides.shape[1]), sides.ravel()
        pieces, local = np.unique(_components(ends, size)[1][sides[:, 0]], return_inverse=True)
        starts = np.cumsum([0, *self.comm.allgather(len(pieces))])
        marks = np.zeros(len(chosen), dtype=int)
        marks[chosen] = 1 + starts[self.comm.rank] + local
        beyond = self.across(marks)
        cell, side = np.nonzero((beyond > marks[:, None]) & chosen[:, None])
        links = np.unique(np.column_stack([marks[cell], beyond[cell, side]]) - 1, axis=0)
        count, body = _components(tuple(joined(self.comm, links).T), starts[-1])
        return np.append(count, body)[marks], count


def _components(ends: tuple[np.ndarray, ...], size: int) -> tuple[int, np.ndarray]:
    links = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
    return connected_components(links, directed=False)
