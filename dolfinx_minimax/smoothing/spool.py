"""A stack on the disk."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

from mpi4py import MPI

from dolfinx_minimax.parallel import collectively

T = TypeVar("T")


class Spool(Generic[T]):
    """Keeps each rank's items in a nameless file, which goes with it. Collective throughout."""

    def __init__(self, comm: MPI.Comm, folder: str | os.PathLike[str] | None):
        self._comm, self._offsets = comm, list[int]()
        with collectively(comm):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def push(self, item: T) -> None:
        """Add an item."""
        with collectively(self._comm):
            self._offsets.append(self._file.seek(0, os.SEEK_END))
            pickle.dump(item, self._file)
            self._file.flush()

    def __iter__(self) -> Iterator[T]:
        """Yield the items, the last one first."""
        for offset in reversed(self._offsets):
            with collectively(self._comm):
                self._file.seek(offset)
                item = pickle.load(self._file)
            yield item
