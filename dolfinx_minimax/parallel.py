"""MPI idioms: errors that reach every rank, and data that moves between ranks."""

import contextlib
import functools
import math
import os
import pickle
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


@contextlib.contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective; the block must not be."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if first < comm.size:
        copy = comm.bcast(_portable(failure) if comm.rank == first else None, root=int(first))
        raise failure if comm.rank == first and failure is not None else copy


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do ``work`` on rank 0 and give every rank its result or its error. Collective."""
    with collectively(comm):
        result = work() if comm.rank == 0 else None
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


def total(comm: MPI.Comm, values: np.typing.ArrayLike) -> np.ndarray:
    """Sum an array over the ranks. Collective."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, values: np.typing.ArrayLike) -> np.ndarray:
    """Take the entrywise maximum of an array over the ranks. Collective."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result


def joined(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Concatenate the ranks' arrays, on every rank. Collective."""
    return np.concatenate(comm.allgather(values))


def numbered(comm: MPI.Comm, count: int) -> np.ndarray:
    """Return the numbers of this rank's items, when all are numbered rank by rank. Collective."""
    return sum(comm.allgather(count)[: comm.rank]) + np.arange(count)


def exchange(comm: MPI.Comm, ranks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Send each row to its rank, and return those that arrive, by sender. Collective."""
    if comm.size == 1:
        return rows
    return np.concatenate(comm.alltoall([rows[ranks == rank] for rank in range(comm.size)]))


def send(comm: MPI.Comm, ranks: np.ndarray, items: Mapping[int, T]) -> dict[int, T]:
    """Send each item to the rank for its key, or drop it if that is −1. Collective."""
    parcels = [{key: items[key] for key in items if ranks[key] == r} for r in range(comm.size)]
    mine, parcels[comm.rank] = parcels[comm.rank], {}
    return dict(ChainMap(mine, *comm.alltoall(parcels)))


def deal(costs: np.ndarray, ranks: int) -> np.ndarray:
    """Return a rank for each task, so that each gets consecutive ones of about the same cost."""
    middles = (np.cumsum(costs) - costs / 2) / max(costs.sum(), 1e-300)
    return np.minimum(middles * ranks, ranks - 1).astype(int)


class Route:
    """A fixed pattern of copies from a distributed array. Every method is collective.

    Only ranks that share entries exchange messages.

    Args:
        comm: The ranks that hold the array, each a consecutive range of it.
        originals: How many entries this rank holds.
        wanted: The global indices of the entries that this rank copies.
    """

    def __init__(self, comm: MPI.Comm, originals: int, wanted: np.ndarray):
        self._originals, self._copies = originals, len(wanted)
        starts = np.cumsum([0, *comm.allgather(originals)])
        ranks = np.searchsorted(starts, wanted, side="right") - 1
        remote = np.column_stack([ranks, wanted - starts[ranks]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(originals, None, remote.ravel())

    @classmethod
    def by_key(cls, comm: MPI.Comm, keys: np.ndarray) -> "Route":
        """Return the route on which equal whole numbers, of whichever rank, share an original."""
        brokers = (keys.astype(np.int64) * 2654435761 >> 16) % comm.size
        asked = comm.alltoall([keys[brokers == rank] for rank in range(comm.size)])
        distinct, places = np.unique(np.concatenate(asked), return_inverse=True)
        answers = numbered(comm, len(distinct))[places]
        answers = np.concatenate(
            comm.alltoall(np.split(answers, np.cumsum([*map(len, asked)])[:-1]))
        )
        wanted = np.empty(len(keys), dtype=int)
        wanted[np.argsort(brokers, kind="stable")] = answers
        return cls(comm, len(distinct), wanted)

    def fetch(self, originals: np.ndarray) -> np.ndarray:
        """Return the copies of this rank, given its originals as entries or as rows."""
        originals = np.ascontiguousarray(originals, dtype=float)
        copies = np.empty((self._copies, *originals.shape[1:]))
        unit = _row_type(math.prod(originals.shape[1:]))
        self._forest.bcastBegin(unit, originals, copies, MPI.REPLACE)
        self._forest.bcastEnd(unit, originals, copies, MPI.REPLACE)
        return copies

    def add_up(self, copies: np.ndarray) -> np.ndarray:
        """Return for each original the sum of its copies: the transpose of :meth:`fetch`."""
        return self._reduce(copies, 0.0, MPI.SUM)

    def least(self, copies: np.ndarray) -> np.ndarray:
        """Return for each original the least of its copies."""
        return self._reduce(copies, np.inf, MPI.MIN)

    def _reduce(self, copies: np.ndarray, start: float, operation: MPI.Op) -> np.ndarray:
        copies = np.ascontiguousarray(copies, dtype=float)
        results = np.full((self._originals, *copies.shape[1:]), start)
        unit = _row_type(math.prod(copies.shape[1:]))
        self._forest.reduceBegin(unit, copies, results, operation)
        self._forest.reduceEnd(unit, copies, results, operation)
        return results


@functools.cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Keep BLAS on one thread, unless the user has chosen a number.

    PETSc, NumPy and SciPy each bring a BLAS whose idle threads would fight the others', and the
    other ranks, for the cores.
    """
    if {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys():
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def physical_memory() -> int:
    """Return the bytes of memory that this machine, or the container on it, may use."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size
