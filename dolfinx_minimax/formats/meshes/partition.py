"""How a mesh's cells are dealt to the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph, mesh


def cell_partitioner() -> Callable[..., Any]:
    """Return DOLFINx's partitioner, but for cells without neighbours, on which ParMETIS hangs."""
    return mesh.create_cell_partitioner(_deal, mesh.GhostMode.shared_facet, 2)


def _deal(comm: MPI.Comm, parts: int, neighbours: Any, with_ghosts: bool) -> Any:
    if comm.allreduce(len(neighbours.array)):
        return graph.partitioner()(comm, parts, neighbours, with_ghosts)
    return graph.adjacencylist(np.zeros((neighbours.num_nodes, 1), np.int32))._cpp_object
