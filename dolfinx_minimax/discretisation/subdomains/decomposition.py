"""Which cell belongs to which subdomain."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from dolfinx_minimax.errors import InputError, check_count
from dolfinx_minimax.parallel import collectively, joined, largest, total
from dolfinx_minimax.problem.cells import Cells, position_keys

_TILTS = 1e-4 / np.array([np.e, np.pi, 0.5**0.5])  # tell apart the cells that a cut runs through
_GUESSES, _ROUNDS = 64, 8  # of the search for a cut, which so finds 48 bits


class Decomposition:
    """Non-overlapping subdomains, the same on any number of ranks. Collective.

    Args:
        mesh: The mesh to cut.
        tags: A whole number for each cell that this rank owns; equal numbers make a subdomain.

    Attributes:
        count: The number of subdomains.
        labels: The subdomain of each cell that this rank owns, numbered from 0.
        sizes: The number of cells in each subdomain.
        is_automatic: Whether :meth:`automatic` chose the cuts.
    """

    def __init__(self, mesh: Mesh, tags: ArrayLike):
        self.mesh, tags = mesh, np.asarray(tags, dtype=np.int64)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        with collectively(mesh.comm):
            if tags.shape != (owned,):
                raise InputError(f"expected a tag for each of {owned} cells, not {tags.shape}")
        self._distinct = np.unique(joined(mesh.comm, np.unique(tags)))
        self.count = len(self._distinct)
        self.labels = np.searchsorted(self._distinct, tags).astype(np.int32)
        self.sizes = total(mesh.comm, np.bincount(self.labels, minlength=self.count))
        self.is_automatic = False

    @property
    def tags(self) -> np.ndarray:
        """The numbers that were given."""
        return self._distinct[self.labels]

    @classmethod
    def boxes(cls, mesh: Mesh, counts: Sequence[int]) -> "Decomposition":
        """Cut the mesh's bounding box into this many parts along each axis."""
        cells = Cells(mesh)
        if np.shape(counts) != (cells.dimension,):
            raise InputError(
                f"subdomains needs {cells.dimension} count(s), one for each axis, not {counts}"
            )
        shape = np.array([check_count("a count of subdomains", count) for count in counts])
        # The nudge keeps rounding from deciding about a midpoint that lies on a cut.
        boxes = np.minimum((cells.midpoints / cells.extent * shape + 1e-6).astype(int), shape - 1)
        return cls(mesh, np.ravel_multi_index(tuple(boxes.T), tuple(shape), order="F"))

    @classmethod
    def from_tags(cls, mesh: Mesh, tags: MeshTags) -> "Decomposition":
        """Make a subdomain of each group of cells with the same tag."""
        cells = Cells(mesh)
        if not isinstance(tags, MeshTags) or tags.dim != cells.dimension:
            raise InputError("subdomains from tags need the MeshTags of the mesh's cells")
        owned = tags.indices < cells.owned
        if untagged := mesh.comm.allreduce(cells.owned - int(owned.sum())):
            raise InputError(f"{untagged} cell(s) have no tag; put every cell in a group")
        values = np.empty(cells.owned, dtype=np.int64)
        values[tags.indices[owned]] = tags.values[owned]
        return cls(mesh, values)

    @classmethod
    def automatic(cls, mesh: Mesh, *, count: int | None = None, size: int = 256) -> "Decomposition":
        """Cut ``count`` subdomains of equally many cells, or ones of about ``size`` cells."""
        cells = Cells(mesh)
        if count is None:
            count = max(round(cells.count / check_count("the size of a subdomain", size)), 1)
        if check_count("the number of subdomains", count) > cells.count:
            raise InputError(f"a mesh of {cells.count} cells cannot have {count} subdomains")
        decomposition = cls(mesh, _bisect(mesh.comm, cells.midpoints, count))
        decomposition.is_automatic = True
        return decomposition


def _bisect(comm: MPI.Comm, points: np.ndarray, count: int) -> np.ndarray:
    """Halve all parts across their longest axis until there are enough, and return their labels."""
    keys = position_keys(comm, points).T / 1.01e6
    tilts = sum(tilt * along for tilt, along in zip(_TILTS, keys, strict=False))
    parts, wanted = np.zeros(len(points), dtype=int), np.array([count])
    while wanted.max() > 1:
        ends = np.full((2, len(keys), len(wanted)), -np.inf)
        for axis, along in enumerate(keys):
            np.maximum.at(ends[0, axis], parts, along)
            np.maximum.at(ends[1, axis], parts, -along)
        axes = largest(comm, ends).sum(axis=0).argmax(axis=0)
        places = parts + np.choose(axes[parts], keys) + tilts
        halves = wanted // 2
        is_beyond = places >= _quantiles(comm, np.sort(places), halves / wanted)[parts]
        wanted = np.column_stack([halves, wanted - halves]).ravel()
        parts, wanted = (np.cumsum(wanted > 0) - 1)[2 * parts + is_beyond], wanted[wanted > 0]
    return parts


def _quantiles(comm: MPI.Comm, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return for each ``i`` where that share of all ranks' sorted values in ``[i, i + 1)`` ends."""
    below = total(comm, values.searchsorted(np.arange(len(shares) + 1)))
    goals, found = (
        below[:-1] + np.rint(shares * np.diff(below)),
        np.arange(len(shares), dtype=float),
    )
    for step in float(_GUESSES) ** -np.arange(1, _ROUNDS + 1):
        below = total(comm, values.searchsorted(found[:, None] + step * np.arange(1, _GUESSES)))
        found += step * (below <= goals[:, None]).sum(axis=1)
    return found
