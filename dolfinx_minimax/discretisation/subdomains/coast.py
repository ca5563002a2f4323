"""Where straight lines between points of a mesh may cross land."""

import numpy as np
from scipy.spatial import ConvexHull

from dolfinx_minimax.parallel import joined, largest
from dolfinx_minimax.problem.nodes import Nodes

_ON_HULL = 1e-6  # of the mesh's extent
_MOST_FACES = 5000  # a rounder hull is not worth the test


def coastal_cells(nodes: Nodes) -> np.ndarray:
    """Return whether each cell lies on the boundary of a mesh that is not convex. Collective."""
    cells, facets = nodes.cells, nodes.facets
    is_outer = facets.on_cells(facets.add_up(np.ones(facets.of_cells.shape, dtype=bool)) == 1)
    cell, side = np.nonzero(is_outer)
    corners = np.array(cells.element.entity_closure_dofs[cells.dimension - 1])
    corners = corners[:, : (corners[0] < len(cells.element.entity_dofs[0])).sum()]
    points = cells.points(cell)[np.arange(len(cell))[:, None], corners[side]] / cells.extent
    everywhere = joined(nodes.comm, np.unique(points.reshape(-1, cells.dimension), axis=0))
    if cells.dimension == 1:
        planes = np.array([[-1.0, 0.0], [1.0, -1.0]])
    else:
        planes = np.unique(ConvexHull(everywhere).equations.round(9), axis=0)
    middles, heights = points.mean(axis=1), np.full(len(cell), -np.inf)
    for plane in planes if len(planes) <= _MOST_FACES else ():
        heights = np.maximum(heights, middles @ plane[:-1] + plane[-1])
    return is_outer.any(axis=1) & bool(largest(nodes.comm, (heights < -_ON_HULL).any()))
