"""The mesh of a VTK file, or of the first frame of a series."""

from pathlib import Path
from typing import Any

import basix
import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.meshes.arrays import MeshArrays
from dolfinx_minimax.formats.models.vtk import (
    cell_dimensions,
    dimension_of,
    first_copies,
    vtk_frames,
)

# VTK's numbers for each shape, of any order, and where it has the corners that DOLFINx wants.
_SHAPES = {
    basix.CellType.triangle: ({5, 22, 69}, [0, 1, 2]),
    basix.CellType.quadrilateral: ({9, 23, 28, 70}, [0, 1, 3, 2]),
    basix.CellType.tetrahedron: ({10, 24, 71}, [0, 1, 2, 3]),
    basix.CellType.hexahedron: ({12, 25, 29, 72}, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def read_vtu(path: Path) -> MeshArrays:
    """Read the corners of the cells. Mixed cells and polyhedra are split into simplices."""
    grid = vtk_frames(path, is_alone=True).read(0)
    dimensions = cell_dimensions(grid)
    if dimensions.max() < 2:
        raise InputError("it has no 2D or 3D cells. Save the domain, or use a box for a line")
    grid = grid.extract_cells(dimensions == dimensions.max())
    if dimensions.max() > dimension_of(grid):
        grid = _floor(grid)
    arrays = _of_one_shape(grid) or _of_one_shape(grid.clean().triangulate())
    if arrays is None:
        raise InputError("its cells cannot be split into simplices. Save cells of one kind")
    return arrays


def _floor(slab: Any) -> Any:
    """Return the lower faces of a grid that is one cell thick."""
    skin = slab.extract_surface(algorithm="dataset_surface")
    lower = np.flatnonzero(skin.points[:, 2] < slab.center[2])
    return skin.extract_points(lower, adjacent_cells=False)


def _of_one_shape(grid: Any) -> MeshArrays | None:
    for shape, (kinds, corners) in _SHAPES.items():
        if set(grid.celltypes.tolist()) <= kinds:
            starts = np.asarray(grid.GetCells().GetOffsetsArray())[:-1]
            points = np.asarray(grid.points, dtype=float)
            cells = first_copies(points)[grid.cell_connectivity[starts[:, None] + corners]]
            return MeshArrays(points, cells, shape)
    return None
