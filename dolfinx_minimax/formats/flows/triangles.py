"""Finding points in a set of triangles, or just beside it."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_minimax.formats.meshes.arrays import label_sets
from dolfinx_minimax.formats.meshes.polygons import signed_areas

_BATCH = 20_000  # points at a time, to bound the memory for their candidates
_NEARBY_EDGES = 16


class Hits(NamedTuple):
    """For each point a triangle and barycentric weights, which are 0 if it is not in reach."""

    triangles: np.ndarray
    weights: np.ndarray
    on_island: np.ndarray


class _Shore(NamedTuple):
    sides: np.ndarray  # 3 * triangle + the corner at which the side starts
    ends: np.ndarray
    of_island: np.ndarray
    midpoints: KDTree


class Triangles:
    """Triangles that do not overlap.

    Attributes:
        points: One row for each node.
        corners: The nodes of each triangle that has an area, anticlockwise.
    """

    def __init__(self, points: np.ndarray, corners: np.ndarray) -> None:
        areas = signed_areas(points[corners])
        self.points = points
        self.corners = np.where(areas[:, None] < 0, corners[:, ::-1], corners)[areas != 0]

        # One tree for each class of size keeps the search short on strongly graded meshes.
        positions = points[self.corners]
        centres = positions.mean(axis=1)
        radii = np.linalg.norm(positions - centres[:, None], axis=2).max(axis=1)
        sizes = np.floor(np.log2(radii))
        classes = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._classes = [(each, KDTree(centres[each]), radii[each].max()) for each in classes]

    def locate(self, points: np.ndarray) -> Hits:
        """Locate rows of points. One within half an edge of the boundary is moved onto it."""
        batches = np.split(points, range(_BATCH, len(points), _BATCH))
        return Hits(*map(np.concatenate, zip(*map(self._locate, batches), strict=True)))

    def _locate(self, points: np.ndarray) -> Hits:
        count = len(points)
        found = Hits(np.zeros(count, int), np.zeros((count, 3)), np.zeros(count, bool))
        point, triangle = self._candidates(points)
        corners = self.points[self.corners[triangle]] - points[point, None]
        a, b = np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)
        weights = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        weights /= weights.sum(axis=1, keepdims=True)
        holds = np.flatnonzero(weights.min(axis=1) > -1e-9)
        # On an edge the lowest number wins, whichever points were asked for together.
        holds = holds[np.argsort(triangle[holds])]
        inside, first = np.unique(point[holds], return_index=True)
        found.triangles[inside] = triangle[holds[first]]
        found.weights[inside] = weights[holds[first]]

        if (beside := np.setdiff1d(np.arange(count), inside)).size:
            for whole, part in zip(found, self._locate_on_shore(points[beside]), strict=True):
                whole[beside] = part
        return found

    def _candidates(self, points: np.ndarray) -> np.ndarray:
        tree = KDTree(points)
        pairs = []
        for members, centres, radius in self._classes:
            near = tree.sparse_distance_matrix(centres, 1.000001 * radius, output_type="ndarray")
            pairs.append([near["i"], members[near["j"]]])
        return np.hstack(pairs)

    def _locate_on_shore(self, points: np.ndarray) -> Hits:
        shore, each = self._shore, np.arange(len(points))
        _, edges = shore.midpoints.query(points, min(_NEARBY_EDGES, len(shore.sides)))
        start = self.points[shore.ends[edges, 0]]
        along, offset = self.points[shore.ends[edges, 1]] - start, points[:, None] - start
        lengths = np.linalg.norm(along, axis=2)
        shares = np.clip((offset * along).sum(axis=2) / lengths**2, 0, 1)
        distances = np.linalg.norm(offset - shares[..., None] * along, axis=2)
        best = each, distances.argmin(axis=1)

        in_reach = distances[best] <= lengths[best] / 2
        triangles, corner = np.divmod(shore.sides[edges[best]], 3)
        weights = np.zeros((len(points), 3))
        weights[each, corner] = in_reach * (1 - shares[best])
        weights[each, (corner + 1) % 3] = in_reach * shares[best]
        return Hits(triangles, weights, ~in_reach & shore.of_island[edges[best]])

    @functools.cached_property
    def _shore(self) -> _Shore:
        ends = self.corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        labels = label_sets(ends)
        sides = np.flatnonzero(np.bincount(labels)[labels] == 1)
        ends = ends[sides]
        links = sparse.coo_array((np.ones(len(ends)), ends.T), (len(self.points),) * 2)
        loops = connected_components(links, directed=False)[1][ends[:, 0]]
        # With the water on its left, the shore of an island runs clockwise.
        a, b = (self.points[end] - self.points[ends[0, 0]] for end in ends.T)
        areas = np.bincount(loops, a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
        return _Shore(sides, ends, areas[loops] < 0, KDTree(self.points[ends].mean(axis=1)))
