"""Deals subdomains out to ranks, each with the cells around it that its filter needs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.parallel import collectively
from dolfinx_minimax.problem.cells import order_by_position
from dolfinx_minimax.problem.nodes import Nodes


@dataclass
class Share:
    """One rank's cells, in global numbers: its own, those that touch them, then further halo.

    Attributes:
        subdomains: The subdomains that lie whole on this rank.
        own: How many cells are theirs.
        coupled: How many cells are theirs or touch them.
        cells: The number of each cell in the user's mesh.
        labels: Each cell's subdomain.
        points: The numbers of each cell's geometry points.
        nodes: The numbers of each cell's nodes in the user's space.
        places: Other numbers for those nodes, which are the same on any number of ranks.
        dofs: The numbers of each cell's unknowns, of which a node has one in each subdomain.
        patches: For each subdomain, which of the cells above are in it or in its halo.
    """

    subdomains: range
    own: int
    coupled: int
    cells: np.ndarray
    labels: np.ndarray
    points: np.ndarray
    nodes: np.ndarray
    places: np.ndarray
    dofs: np.ndarray
    patches: list[np.ndarray]


def deal(nodes: Nodes, decomposition: Decomposition, halo: float) -> Share:
    """Return this rank's share. Collective; rank 0 holds the whole mesh while it deals."""
    comm, cells = nodes.comm, nodes.cells
    mine = (decomposition.labels, cells.point_numbers(), nodes.numbers_of_cells, cells.points())
    gathered = comm.gather(mine)
    shares = None
    with collectively(comm):
        if gathered is not None:
            labels, points, numbers, coordinates = map(np.concatenate, zip(*gathered, strict=True))
            element = cells.element.tabulate(0, nodes.element.points)[0, :, :, 0]
            shares = list(_shares(labels, points, numbers, coordinates, element, halo, comm.size))
    return comm.scatter(shares)


def _shares(
    labels: np.ndarray,
    points: np.ndarray,
    nodes: np.ndarray,
    coordinates: np.ndarray,
    shape_functions: np.ndarray,
    halo: float,
    ranks: int,
) -> Iterator[Share]:
    sizes = np.bincount(labels)
    order = order_by_position(coordinates.mean(axis=1))
    members = np.split(order[np.argsort(labels[order], kind="stable")], np.cumsum(sizes)[:-1])
    places = _number_by_position(nodes, order, coordinates, shape_functions)
    patches = members
    if halo > 0 and len(members) > 1:
        midpoints = KDTree(coordinates.mean(axis=1), balanced_tree=False)
        patches = [_with_halo(cells, points, coordinates, midpoints, halo) for cells in members]
    # Numbered subdomain by subdomain, each rank's unknowns are one consecutive range.
    dofs = np.unique(labels[:, None] * (places.max() + 1) + places, return_inverse=True)[1]
    dofs = dofs.reshape(nodes.shape)
    cell_of_entry = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    cells_at = sparse.csr_array((np.ones(nodes.size, bool), (nodes.ravel(), cell_of_entry)))

    owners = ((np.cumsum(sizes) - sizes / 2) / len(labels) * ranks).astype(int)
    none = np.empty(0, dtype=int)
    position = np.empty(len(labels), dtype=np.int32)
    for rank in range(ranks):
        mine = range(*np.searchsorted(owners, [rank, rank + 1]))
        own = np.concatenate([none, *(members[i] for i in mine)])
        coupled = _extended(
            own, cells_at[np.flatnonzero(np.bincount(nodes[own].ravel()))].indices, len(labels)
        )
        cells = _extended(coupled, np.concatenate([none, *(patches[i] for i in mine)]), len(labels))
        position[cells] = np.arange(len(cells))
        yield Share(
            subdomains=mine,
            own=len(own),
            coupled=len(coupled),
            cells=cells,
            labels=labels[cells],
            points=points[cells],
            nodes=nodes[cells],
            places=places[cells],
            dofs=dofs[coupled],
            patches=[position[patches[i]] for i in mine],
        )


def _extended(cells: np.ndarray, more: np.ndarray, count: int) -> np.ndarray:
    """Append those of ``more`` that are new, each once."""
    is_new = np.zeros(count, dtype=bool)
    is_new[more] = True
    is_new[cells] = False
    return np.concatenate([cells, np.flatnonzero(is_new)])


def _number_by_position(
    nodes: np.ndarray, order: np.ndarray, coordinates: np.ndarray, shape_functions: np.ndarray
) -> np.ndarray:
    """Renumber the cells' nodes by position, and those in one place by their first cell."""
    cell, corner = np.divmod(np.sort(np.unique(nodes[order], return_index=True)[1]), nodes.shape[1])
    positions = np.einsum("np,npi->ni", shape_functions[corner], coordinates[order[cell]])
    return np.argsort(nodes[order[cell], corner][order_by_position(positions)])[nodes]


def _with_halo(
    cells: np.ndarray, points: np.ndarray, coordinates: np.ndarray, midpoints: KDTree, halo: float
) -> np.ndarray:
    """Add the cells whose midpoints lie within ``halo`` of these cells' points."""
    halo *= 1 + 1e-5  # so that rounding does not decide about a cell at just that distance
    distinct = np.unique(points[cells], return_index=True)[1]
    inside = coordinates[cells].reshape(-1, coordinates.shape[2])[distinct]
    centre = inside.mean(axis=0)
    radius = np.linalg.norm(inside - centre, axis=1).max() + halo
    nearby = np.sort(np.array(midpoints.query_ball_point(centre, radius), dtype=int))
    nearby = nearby[~np.isin(nearby, cells)]
    distances, _ = KDTree(inside).query(midpoints.data[nearby], distance_upper_bound=halo)
    return np.concatenate([cells, nearby[np.isfinite(distances)]])
