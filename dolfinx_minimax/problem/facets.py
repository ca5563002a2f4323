"""The facets between the cells of the user's mesh, and the bodies of water that they join."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_minimax.parallel import joined
from dolfinx_minimax.problem.cells import Cells
from dolfinx_minimax.problem.entities import Entities


class Facets(Entities):
    """The facets of a mesh. An entry of a cellwise array stands for one *side* of a facet."""

    def __init__(self, cells: Cells):
        of_cells = cells.of_facets()
        index_map = cells.mesh.topology.index_map(cells.dimension - 1)
        super().__init__(cells.mesh.comm, of_cells, index_map.size_local, index_map.ghosts)

    @property
    def numbers(self) -> np.ndarray:
        """The global number of each of this rank's, which is too seldom needed to be kept."""
        return self._numbers()

    def across(self, values: np.ndarray) -> np.ndarray:
        """Return on each side the whole number of the cell beyond it, or 0 where there is none."""
        sides = np.broadcast_to(values.astype(float)[:, None], self.of_cells.shape)
        return self.on_cells(self.add_up(sides).astype(int)) - values[:, None]

    def bodies(self, chosen: np.ndarray) -> tuple[np.ndarray, int]:
        """Number the connected pieces of the chosen cells; return the numbers and their count.

        The other cells get the count as their number.
        """
        sides, size = self.of_cells[chosen], self.local_size
        ends = np.repeat(sides[:, 0], sides.shape[1]), sides.ravel()
        pieces, local = np.unique(components(ends, size)[1][sides[:, 0]], return_inverse=True)
        starts = np.cumsum([0, *self.comm.allgather(len(pieces))])
        marks = np.zeros(len(chosen), dtype=int)
        marks[chosen] = 1 + starts[self.comm.rank] + local
        beyond = self.across(marks)
        cell, side = np.nonzero((beyond > marks[:, None]) & chosen[:, None])
        links = np.unique(np.column_stack([marks[cell], beyond[cell, side]]) - 1, axis=0)
        count, body = components(tuple(joined(self.comm, links).T), starts[-1])
        return np.append(count, body)[marks], count


def components(ends: tuple[np.ndarray, ...], size: int) -> tuple[int, np.ndarray]:
    """Return how many pieces links between these ends make of ``size`` things, and each one's."""
    links = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
    return connected_components(links, directed=False)
