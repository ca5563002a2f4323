"""What formats 1 and 2 chose otherwise: the default length, automatic cuts, halos and bases."""

import dataclasses
import math
import os
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import MinimaxFilter, recut, report_of
from dolfinx_minimax.parallel import collectively
from dolfinx_minimax.problem.cells import Cells, position_keys

# With more threads, Scotch's answer depends on the machine.
_ONE_THREAD = {"SCOTCH_PTHREAD_NUMBER": "1", "SCOTCH_DETERMINISTIC": "1"}


def begin_as_before(estimator: MinimaxFilter, header: dict[str, Any]) -> None:
    """Give a filter the length and the cuts that a run of those formats had. Collective."""
    uncertainty, cuts, cells = (
        estimator.uncertainty,
        estimator.decomposition,
        estimator.transport.nodes.cells,
    )
    count = cuts.count
    if uncertainty.length is None:
        length = cells.volume ** (1 / cells.dimension) / (20, 10, 5)[cells.dimension - 1]
        if not all(math.isclose(length, each) for each in report_of(estimator).limits.length):
            uncertainty = dataclasses.replace(uncertainty, length=length)
            count = header["mesh"]["the number of subdomains"]
    if cuts.is_automatic and count > 1:
        cuts = _cut_by_scotch(cuts, count)
    elif cuts.is_automatic and cuts.count > 1:
        cuts = Decomposition.automatic(cuts.mesh, count=1)
    recut(estimator, cuts, uncertainty)


def _cut_by_scotch(like: Decomposition, count: int) -> Decomposition:
    """Return this many subdomains of the mesh, which rank 0 holds whole meanwhile. Collective."""
    cells, comm = Cells(like.mesh), like.mesh.comm
    corners = cells.point_numbers()[:, : len(cells.element.entity_dofs[0])]
    gathered, parts = comm.gather((corners, position_keys(comm, cells.midpoints))), None
    with collectively(comm):
        if gathered is not None:
            corners, keys = map(np.concatenate, zip(*gathered, strict=True))
            order = np.lexsort(keys.T[::-1])  # its answer depends on the numbering too
            labels = _partition(like, count, corners[order])[np.argsort(order)]
            parts = np.split(labels, np.cumsum([len(each) for each, _ in gathered])[:-1])
    decomposition = Decomposition(like.mesh, comm.scatter(parts))
    decomposition.is_automatic = True
    return decomposition


def _partition(like: Decomposition, count: int, corners: np.ndarray) -> np.ndarray:
    from unittest import mock  # which is slow to load

    if not hasattr(graph, "partitioner_scotch"):
        raise InputError(
            "the checkpoint's subdomains were cut by Scotch, which this DOLFINx lacks; resume with "
            "the installation that wrote it, or start again in another folder"
        )
    shapes = [like.mesh.topology.cell_type]
    dual = cpp.mesh.build_dual_graph(MPI.COMM_SELF, shapes, [corners.ravel()], 2)
    cell_of_link = np.repeat(np.arange(len(corners)), np.diff(dual.offsets))
    links = graph.adjacencylist(dual.array[np.lexsort((dual.array, cell_of_link))], dual.offsets)
    with mock.patch.dict(os.environ, _ONE_THREAD):
        found = graph.partitioner_scotch()(MPI.COMM_SELF, count, links._cpp_object, False)
    parts = found.array.copy()
    # With only a few cells to a part, Scotch may leave some parts empty.
    for empty in np.setdiff1d(np.arange(count), parts):
        members = np.flatnonzero(parts == np.bincount(parts).argmax())
        parts[members[: len(members) // 2]] = empty
    return parts
