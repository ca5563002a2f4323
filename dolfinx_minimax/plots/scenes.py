"""Turns a frame into what is drawn: a surface with its cuts, as the viewer sees it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require

# Rows: right, up, and towards a viewer who looks down on the corner of a 3D mesh.
_AZIMUTH, _ELEVATION = np.radians([-62.0, 26.0])
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0.0])
_FRONT = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
_OBLIQUE = np.array([_RIGHT, np.cross(_FRONT, _RIGHT), _FRONT])
_FOLD = np.cos(np.radians(50))
_THINNEST = 0.25  # of the longest side; a thinner 3D mesh is stretched to that


def in_water(grid: Any) -> Any:
    """Return a frame without its dry cells, unless it has no others."""
    if "dry" not in grid.cell_data or grid["dry"].all() or not grid["dry"].any():
        return grid
    return grid.extract_cells(grid["dry"] == 0)


def read_frame(path: Path) -> Any:
    """Return a frame as a pyvista grid."""
    pyvista = require("pyvista", "plot")
    with pyvista.vtk_verbosity("off"):
        grid = pyvista.read(path) if path.is_file() else None
    if grid is None or "estimate" not in grid.point_data:
        raise InputError(f"the frame {path} is missing or damaged; restore it, or run again")
    return grid


@dataclass(frozen=True, eq=False)
class Scene:
    """Triangles in the viewer's coordinates.

    Attributes:
        points: Their corners.
        triangles: Three numbers of points for each. None hides a later one.
        fields: Values at the points, by name.
        cuts: The two ends of each edge between subdomains.
    """

    points: np.ndarray
    triangles: np.ndarray
    fields: dict[str, np.ndarray]
    cuts: np.ndarray


class Camera:
    """How a mesh is looked at: a 2D one from above, a 3D one obliquely and sliced.

    Attributes:
        dimension: That of the mesh.
        stretch: The exaggeration of each axis.
        outline: The two ends of each edge of the mesh's boundary.
        window: The left, right, lower and upper edges of the picture.
    """

    def __init__(self, grid: Any):
        self.dimension = grid.get_cell(0).dimension
        self._low, self._high = np.reshape(grid.bounds, (3, 2)).T
        self._size = float((self._high - self._low).max())
        self.stretch, self._matrix = np.ones(3), np.eye(3)
        if self.dimension == 3:
            self.stretch = np.maximum(
                np.floor(_THINNEST * self._size / (self._high - self._low)), 1
            )
            self._matrix = _OBLIQUE * self.stretch
        seen = self.project(grid.points)[:, :2]
        margin = 0.03 * np.ptp(seen, axis=0).min()
        self.window = np.column_stack(
            [seen.min(axis=0) - margin, seen.max(axis=0) + margin]
        ).ravel()
        self.outline = np.empty((0, 2, 3))
        if self.dimension > 1:
            # Ranks' pieces, and then cells of high degree, are joined, or their seams would show.
            whole = self._to_unit(grid).clean(tolerance=1e-9)
            skin = _joined(_surface(whole, 1))
            self.outline = self._from_unit(skin.points)[_outline(skin.points, skin.regular_faces)]

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return points of the mesh in the viewer's coordinates."""
        return np.asarray(points) @ self._matrix.T

    def scene(self, grid: Any, names: list[str]) -> Scene:
        """Return the picture of a frame. In 3D, it has three slices through the peak."""
        grid = self._to_unit(in_water(grid))
        surface = _joined(_surface(grid, 2) if self.dimension == 2 else _slices(grid))
        points, triangles = self._from_unit(surface.points), surface.regular_faces
        fields = {name: np.asarray(surface.point_data[name]) for name in names}
        return Scene(points, triangles, fields, points[_cuts(triangles, surface["subdomain"])])

    def _to_unit(self, grid: Any) -> Any:
        # Some of VTK's filters work in single precision, which map coordinates would exhaust.
        moved = grid.copy()
        moved.points = (grid.points - self._low) / self._size
        return moved

    def _from_unit(self, points: np.ndarray) -> np.ndarray:
        return self.project(np.asarray(points, dtype=float) * self._size + self._low)


def _surface(grid: Any, subdivisions: int) -> Any:
    """Return the boundary of a grid, with cells of high degree cut into flat ones."""
    extractor = require("vtkmodules.vtkFiltersGeometry", "plot").vtkDataSetSurfaceFilter()
    extractor.SetInputData(grid)
    extractor.SetNonlinearSubdivisionLevel(subdivisions)
    extractor.Update()
    return require("pyvista", "plot").wrap(extractor.GetOutput())


def _slices(grid: Any) -> Any:
    """Return three slices through the peak of the estimate, in quarters from far to near."""
    extent, estimate = grid.points.max(axis=0), grid["estimate"]
    peak = grid.points[estimate.argmax()] if np.ptp(estimate) else extent / 2
    # A slice along the faces of cells could come out empty or double.
    peak = peak + 1e-4 * extent * np.where(peak < extent / 2, 1, -1)
    ranked = []
    for normal, *others in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        pieces = [(0, grid.slice("xyz"[normal], origin=peak, generate_triangles=True))]
        for towards in np.diag(np.sign(_FRONT))[others]:
            pieces = [
                (nearness + side, piece.clip(-side * towards, origin=peak))
                for nearness, piece in pieces
                for side in (-1, 1)
                if piece.n_cells
            ]
        ranked += pieces
    first, *rest = (piece for _, piece in sorted(ranked, key=lambda pair: pair[0]) if piece.n_cells)
    return first.append_polydata(*rest)


def _joined(surface: Any) -> Any:
    """Return a surface as triangles that share their corners."""
    return surface.triangulate().clean(tolerance=3e-7, lines_to_points=False, polys_to_lines=False)


def _cuts(triangles: np.ndarray, subdomains: np.ndarray) -> np.ndarray:
    """Return the edges that triangles of different subdomains share."""
    edges, one, other = _edges(triangles)
    return edges[subdomains[one] != subdomains[other]]


def _outline(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the edges at which a surface ends or folds."""
    edges, one, other = _edges(triangles)
    a, b, c = np.asarray(points, dtype=float)[triangles.T]
    normals = np.cross(b - a, c - a)
    lengths = np.linalg.norm(normals, axis=1)
    alignment = np.abs((normals[one] * normals[other]).sum(axis=1))
    return edges[(one == other) | (alignment < _FOLD * lengths[one] * lengths[other])]


def _edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each edge, and the triangle on either side: the same one twice at a boundary."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    first = np.flatnonzero(np.diff(edges[order], axis=0, prepend=-1).any(axis=1))
    last = np.append(first[1:], len(order)) - 1
    return edges[order[first]], order[first] // 3, order[last] // 3
