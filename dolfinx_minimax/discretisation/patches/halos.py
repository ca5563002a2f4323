"""Finds the elements of each patch, without any rank seeing more than its patches' surroundings."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.parallel import deal, exchange, largest, numbered
from dolfinx_minimax.problem.cells import SKEW
from dolfinx_minimax.problem.facets import components


class Halos:
    """Adds to each subdomain the elements whose midpoints lie near its points. Collective.

    Args:
        elements: What to choose from.
        width: How near, along each axis.
        through_water: Whether to leave out those that no path within the halo leads to.

    Attributes:
        members: By label, for this rank's share of the patches, the global numbers of the elements.
        nodes: Likewise, those of the nodes, in rising order.
        owners: Likewise, the labels of the subdomains that those elements lie in.
    """

    def __init__(self, elements: Elements, width: np.ndarray, *, through_water: bool = True):
        comm, labels, count = elements.nodes.comm, elements.labels, elements.decomposition.count
        ranks = deal(elements.decomposition.sizes, comm.size)
        # The nudge keeps rounding from deciding about an element at just that distance.
        has_halo, points = count > 1 and width.all(), elements.points()
        points = points / (width * (1 + 1e-5)) if has_halo else points
        middles, chosen, destinations = points.mean(axis=1), np.arange(len(labels)), ranks[labels]
        if has_halo:
            boxes = np.full((count, 2, points.shape[2]), -np.inf)
            np.maximum.at(
                boxes, labels, np.stack([-points.min(axis=1), points.max(axis=1)], axis=1)
            )
            boxes = (largest(comm, boxes) + 1) * [[-1], [1]]
            wanted = np.zeros((comm.size, len(labels)), dtype=bool)
            for rank, inside in zip(ranks, _within(middles, boxes), strict=True):
                wanted[rank, inside] = True
            destinations, chosen = np.nonzero(wanted)

        has_coast = through_water and largest(comm, elements.coastal_cells.any())
        numbers = numbered(comm, len(labels))
        arrays = numbers, labels, elements.nodes.numbers[elements.nodes.of_cells], points, middles
        numbers, labels, nodes, points, middles = (
            exchange(comm, destinations, each[chosen]) for each in arrays
        )
        mine, order = np.flatnonzero(ranks == comm.rank), np.argsort(labels, kind="stable")
        starts = labels[order].searchsorted([mine, mine + 1]).T
        surroundings = _within(middles, boxes[mine]) if has_halo else None
        self.members, self.nodes, self.owners = {}, {}, {}
        for label, (start, end) in zip(mine.tolist(), starts, strict=True):
            members = order[start:end]
            if surroundings is not None:
                near = next(surroundings)
                near = near[labels[near] != label]
                own = points[members].reshape(-1, points.shape[2])
                own = own[np.unique(own @ SKEW[: own.shape[1]], return_index=True)[1]]
                distances, _ = KDTree(own).query(middles[near], distance_upper_bound=1)
                members = np.append(members, near[np.isfinite(distances)])
                if has_coast:
                    members = members[_reached(nodes[members], end - start)]
            self.members[label], self.nodes[label] = numbers[members], np.unique(nodes[members])
            self.owners[label] = np.unique(labels[members])


def _reached(nodes: np.ndarray, count: int) -> np.ndarray:
    """Return whether shared nodes lead to each of these elements from the first ``count``."""
    distinct, places = np.unique(nodes.ravel(), return_inverse=True)
    firsts = places[:: nodes.shape[1]]
    pieces = components((firsts.repeat(nodes.shape[1]), places), len(distinct))[1][firsts]
    return np.isin(pieces, pieces[:count])


def _within(points: np.ndarray, boxes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the points in each box, which is given by its lowest and its highest corner."""
    order = np.argsort(points[:, 0])
    points = points[order]
    for low, high in boxes:
        slab = slice(*points[:, 0].searchsorted([low[0], high[0]]))
        yield order[slab][((points[slab] >= low) & (points[slab] <= high)).all(axis=1)]
