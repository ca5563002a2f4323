"""Which cell belongs to which subdomain."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from dolfinx_minimax.errors import InputError, check_count
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.problem.cells import Cells, order_by_position


class Decomposition:
    """Non-overlapping subdomains, the same on any number of ranks. Collective.

    Args:
        mesh: The mesh to cut.
        tags: A whole number for each cell that this rank owns; equal numbers make a subdomain.
    """

    def __init__(self, mesh: Mesh, tags: ArrayLike):
        self.mesh = mesh
        self.tags = np.array(tags, dtype=np.int64)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        with collectively(mesh.comm):
            if self.tags.shape != (owned,):
                raise InputError(f"expected a tag for each of {owned} cells, not {self.tags.shape}")
        distinct = np.unique(joined(mesh.comm, np.unique(self.tags)))
        self.count = len(distinct)
        self.labels = np.searchsorted(distinct, self.tags)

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
        """Let the graph partitioner Scotch cut ``count`` subdomains, or ones of ``size`` cells."""
        cells, comm = Cells(mesh), mesh.comm
        if count is None:
            count = max(round(cells.count / check_count("the size of a subdomain", size)), 1)
        if check_count("the number of subdomains", count) > cells.count:
            raise InputError(f"a mesh of {cells.count} cells cannot have {count} subdomains")
        if count == 1:
            return cls(mesh, np.zeros(cells.owned))
        corners = cells.point_numbers()[:, : len(cells.element.entity_dofs[0])]
        gathered = comm.gather((corners, cells.midpoints))
        parts = None
        with collectively(comm):
            if gathered is not None:
                corners, midpoints = map(np.concatenate, zip(*gathered, strict=True))
                labels = _partition(mesh, corners, midpoints, count)
                parts = np.split(labels, np.cumsum([len(c) for c, _ in gathered])[:-1])
        return cls(mesh, comm.scatter(parts))


def _partition(mesh: Mesh, corners: np.ndarray, midpoints: np.ndarray, count: int) -> np.ndarray:
    # Scotch's answer depends on the numbering, so number cells by position, never by rank.
    order = order_by_position(midpoints)
    dual = cpp.mesh.build_dual_graph(
        MPI.COMM_SELF, [mesh.topology.cell_type], [corners[order].ravel()], 2
    )
    cell_of_link = np.repeat(np.arange(len(order)), np.diff(dual.offsets))
    links = dual.array[np.lexsort((dual.array, cell_of_link))]
    with _deterministic_scotch():
        parts = graph.partitioner_scotch()(
            MPI.COMM_SELF, count, graph.adjacencylist(links, dual.offsets)._cpp_object, False
        ).array.copy()
    # With only a few cells to a part, Scotch may leave some parts empty.
    for empty in np.setdiff1d(np.arange(count), parts):
        members = np.flatnonzero(parts == np.bincount(parts).argmax())
        parts[members[: len(members) // 2]] = empty
    labels = np.empty_like(parts)
    labels[order] = parts
    return labels


@contextlib.contextmanager
def _deterministic_scotch() -> Iterator[None]:
    """Keep Scotch on one thread, since with more its answer depends on the machine."""
    settings = {"SCOTCH_PTHREAD_NUMBER": "1", "SCOTCH_DETERMINISTIC": "1"}
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)
