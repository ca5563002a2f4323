"""Linear interpolation on a mesh of polygons, from its nodes or from the centres of its faces."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.stencil import Stencil, weight_matrix
from dolfinx_minimax.formats.flows.triangles import Triangles
from dolfinx_minimax.formats.geography import EARTH_RADIUS, transform, unit_vectors
from dolfinx_minimax.formats.meshes.polygons import sides_of, split_into_triangles
from dolfinx_minimax.formats.netcdf import Coordinates


class PolygonalInterpolant:
    """A continuous interpolant that takes the file's values where they lie.

    Args:
        nodes: Of the file's mesh.
        faces: Node numbers, padded with −1.
        on_faces: Whether the values lie at the centres of the faces.
        mesh_crs: The system of the points that will be asked for.
        own_axes: Other coordinates of the nodes, along which the components point.
    """

    def __init__(
        self,
        nodes: Coordinates,
        faces: np.ndarray,
        on_faces: bool,
        mesh_crs: Any,
        own_axes: Coordinates | None,
    ) -> None:
        points = transform(nodes.crs, mesh_crs, nodes.x, nodes.y).T
        points[~np.isfinite(points)] = np.nan
        kept = _faces_on_the_map(nodes, points, faces)
        if not kept.any():
            raise InputError("none of its cells lies within the mesh's projection. Check the crs")
        self._own_axes = None if own_axes is None else np.column_stack([own_axes.x, own_axes.y])

        if on_faces:  # a fan of triangles round each centre
            centres = _centres(points, faces)
            sides, face = sides_of(faces)
            sides, face = sides[kept[face]], face[kept[face]]
            fans = np.column_stack([sides, len(points) + face])
            self._triangles = Triangles(np.vstack([points, centres]), fans)
            to_nodes = _centres_to_nodes(points, centres, sides[:, 0], face)
            self._to_corners = sparse.vstack([to_nodes, sparse.eye_array(len(faces))], "csr")
            self._positions = centres
            if self._own_axes is not None:
                self._own_axes = np.vstack([self._own_axes, _centres(self._own_axes, faces)])
        else:
            self._triangles = Triangles(points, split_into_triangles(faces[kept], points)[0])
            self._to_corners = sparse.eye_array(len(points), format="csr")
            self._positions = points

    def stencil(self, points: np.ndarray) -> Stencil:
        """Return the values around each point, with their weights. Islands are land."""
        found = self._triangles.locate(points.T)
        corners = self._triangles.corners[found.triangles]
        weights = weight_matrix(corners, found.weights, len(self._triangles.points))
        outside = ~found.weights.any(axis=1) & ~found.on_island
        return Stencil(weights @ self._to_corners, outside, self._axes_in(corners))

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the points at which these values lie."""
        return self._positions[columns].T

    def _axes_in(self, corners: np.ndarray) -> np.ndarray | None:
        if self._own_axes is None:
            return None
        own, mapped = (
            np.diff(x[corners], axis=1) for x in (self._own_axes, self._triangles.points)
        )
        axes = (np.linalg.pinv(own) @ mapped).T
        return axes / np.hypot(*axes)


def _centres(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return points[faces].mean(axis=1, where=(faces >= 0)[..., None])


def _faces_on_the_map(nodes: Coordinates, points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Leave out the far side of a global model, where a projection tears faces apart."""
    sides, face = sides_of(faces)
    lengths = np.linalg.norm(points[sides[:, 1]] - points[sides[:, 0]], axis=1)
    longest = np.inf
    if nodes.crs is not None and nodes.crs.is_geographic:
        in_space = EARTH_RADIUS * unit_vectors(nodes.x, nodes.y).T
        longest = 10 * np.linalg.norm(in_space[sides[:, 1]] - in_space[sides[:, 0]], axis=1) + 1
    return np.bincount(face, ~(lengths <= longest), len(faces)) == 0


def _centres_to_nodes(
    points: np.ndarray, centres: np.ndarray, node: np.ndarray, face: np.ndarray
) -> sparse.csr_array:
    """Average the faces round each node, exactly for linear fields unless that would overshoot."""

    def around_node(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(points), *values.shape[1:]))
        np.add.at(sums, node, values)
        return sums

    offsets = centres[face] - points[node]
    nearness = 1 / np.linalg.norm(offsets, axis=1).clip(1e-30)
    pulls = nearness[:, None] * offsets
    moments = around_node(pulls[:, :, None] * offsets[:, None, :])
    tilts = np.einsum("nij,nj->ni", np.linalg.pinv(moments, 1e-6), around_node(pulls))
    factors = 1 - (tilts[node] * offsets).sum(axis=1)
    overshoots = around_node(factors < 1e-3) > 0
    weights = nearness * np.where(overshoots[node], 1, factors)
    weights /= around_node(weights)[node]
    return sparse.csr_array((weights, (node, face)), (len(points), len(centres)))
