"""What cells have in common, such as nodes or facets, and how values move between the two."""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.parallel import Route, numbered


class Entities:
    """Things that each belong to one rank. Collective, as are its methods.

    A *cellwise* array has an entry for each of this rank's cells and each of its entities.

    Args:
        comm: The ranks.
        of_cells: This rank's numbers for each cell's entities: its own first, then the ghosts.
        owned: How many it owns.
        ghosts: The global numbers of the others.
    """

    def __init__(self, comm: MPI.Comm, of_cells: np.ndarray, owned: int, ghosts: np.ndarray):
        self.comm, self.of_cells, self.owned, self._ghosts = comm, of_cells, owned, ghosts
        sizes = comm.allgather(owned)
        self.first, self.count = sum(sizes[: comm.rank]), sum(sizes)
        self.local_size = owned + len(ghosts)
        self._route = Route(comm, owned, ghosts)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each of this rank's. Not collective."""
        return self._numbers()

    @cached_property
    def cells_at(self) -> np.ndarray:
        """How many cells meet at each owned one."""
        return self.fold(np.bincount(self.of_cells.ravel(), minlength=self.local_size))

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Extend the owned ones' values to all of this rank's."""
        if self.comm.size == 1:
            return values
        return np.concatenate([values, self._route.fetch(values)])

    def fold(self, values: np.ndarray) -> np.ndarray:
        """Add the ghosts' values to their owners': the transpose of :meth:`with_ghosts`."""
        if self.comm.size == 1:
            return values.astype(float, copy=False)
        return values[: self.owned] + self._route.add_up(values[self.owned :])

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """Return the owned ones' values as a cellwise array."""
        return self.with_ghosts(values).take(self.of_cells, axis=0)

    def add_up(self, cellwise: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Sum a cellwise array, or these cells' rows of one: the transpose of :meth:`on_cells`."""
        shape, places = cellwise.shape[2:], self.of_cells[cells].ravel()
        columns = cellwise.reshape(len(places), math.prod(shape)).T
        sums = np.array([np.bincount(places, column, self.local_size) for column in columns])
        return self.fold(sums.T.reshape(self.local_size, *shape))

    def average(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the mean of a cellwise array at each owned one."""
        return (self.add_up(cellwise).T / self.cells_at).T

    def least(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the minimum of a cellwise array at each owned one."""
        least = np.full(self.local_size, np.inf)
        np.minimum.at(least, self.of_cells.ravel(), cellwise.ravel())
        return np.minimum(least[: self.owned], self._route.least(least[self.owned :]))

    def _numbers(self) -> np.ndarray:
        numbers = np.append(self.first + np.arange(self.owned), self._ghosts)
        return numbers.astype(np.int32 if self.count < 2**31 else np.int64)


def number_keys(
    comm: MPI.Comm, keys: np.ndarray
) -> tuple[tuple[np.ndarray, int, np.ndarray], np.ndarray]:
    """Make an entity of each distinct whole number in a cellwise array. Collective.

    Returns:
        The arguments of :class:`Entities`, and the key of each of this rank's.
    """
    distinct, places = np.unique(keys, return_inverse=True)
    meeting = Route.by_key(comm, distinct)
    is_mine = meeting.fetch(meeting.least(np.full(len(distinct), comm.rank))) == comm.rank
    owned = int(is_mine.sum())
    numbers = np.zeros(len(distinct))
    numbers[is_mine] = numbered(comm, owned)
    numbers = meeting.fetch(meeting.add_up(numbers)).astype(int)
    order = np.argsort(~is_mine, kind="stable")
    of_cells = np.argsort(order).astype(np.int32)[places].reshape(keys.shape)
    return (of_cells, owned, numbers[~is_mine]), distinct[order]
