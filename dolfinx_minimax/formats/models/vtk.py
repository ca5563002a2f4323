"""The frames of a solver such as DOLFINx or OpenFOAM, from VTK files and their series."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.opening import blaming

_READERS = {
    b"PUnstructuredGrid": ".pvtu",
    b"UnstructuredGrid": ".vtu",
    b"vtkMultiBlockDataSet": ".vtm",
}


@dataclasses.dataclass(frozen=True)
class Frames:
    """Fields on one mesh.

    Attributes:
        times: Of the frames, in seconds; None for a single one that has no time.
        read: Returns a frame, by its number, as a PyVista grid.
    """

    times: list[float] | None
    read: Callable[[int], Any]


def vtk_frames(path: Path, is_alone: bool) -> Frames:
    """Return the frames of a .pvd or .series file, or the one that any other VTK file is."""
    with path.open("rb") as file:
        head = file.read(4096)
    parts: dict[float, list[Path]] = {}
    try:
        if b"file-series-version" in head:
            listed = [
                (each["time"], each["name"]) for each in json.loads(path.read_bytes())["files"]
            ]
        elif b"<Collection" in head:
            sets = ElementTree.parse(path).iterfind("Collection/DataSet")
            listed = [(each.get("timestep", 0), each.attrib["file"]) for each in sets]
        else:
            stamp = None if is_alone else _read([path]).field_data.get("TimeValue")
            return Frames(None if stamp is None else [float(stamp[0])], lambda _: _read([path]))
        for time, name in listed:
            parts.setdefault(float(time), []).append(path.parent / name)
    except (ElementTree.ParseError, json.JSONDecodeError, KeyError) as error:
        raise InputError(f"the list is damaged or cut off ({error}). Write it again") from error
    if absent := [file for files in parts.values() for file in files if not file.is_file()]:
        raise InputError(f"its frame {absent[0]} is missing. Keep the files together")
    if not parts:
        raise InputError("it lists no frames. Write it again")
    files = list(parts.values())
    return Frames(list(parts) if len(parts) > 1 else None, lambda number: _read(files[number]))


def dimension_of(grid: Any) -> int:
    """Return 3, or 2 for a grid that is flat or, like OpenFOAM's 2D ones, one cell thick in z."""
    z = np.asarray(grid.points[:, 2])
    slack = 1e-6 * np.ptp(grid.points, axis=0).max()
    is_slab = (z - z.min() <= slack).sum() == (z.max() - z <= slack).sum() == len(z) / 2
    return 2 if cell_dimensions(grid).max() < 3 or (is_slab and not _has_tetrahedra(grid)) else 3


def first_copies(points: np.ndarray) -> np.ndarray:
    """Return the first node in the place of each. Pieces and discontinuous fields have copies."""
    rounding = 1e-10 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
    pairs = KDTree(points).query_pairs(rounding, output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return first


def cell_dimensions(grid: Any) -> np.ndarray:
    """Return the dimension of each cell."""
    _, first, kind = np.unique(grid.celltypes, return_index=True, return_inverse=True)
    return np.array([grid.GetCell(int(cell)).GetCellDimension() for cell in first])[kind]


def _has_tetrahedra(grid: Any) -> bool:
    return grid.GetCell(int(cell_dimensions(grid).argmax())).GetNumberOfFaces() == 4


def _read(paths: list[Path]) -> Any:
    """Read the parts of one frame. They may be pieces of the mesh, or fields on the same one."""
    return functools.reduce(_joined, map(_read_file, paths))


def _joined(first: Any, second: Any) -> Any:
    if not np.array_equal(first.points, second.points):
        return first.merge(second, merge_points=False)
    first.point_data.update(second.point_data)
    first.cell_data.update(second.cell_data)
    return first


def _read_file(path: Path) -> Any:
    pyvista = require("pyvista", "vtk")
    with blaming(path), path.open("rb") as file:
        head = file.read(4096)
        kinds = (suffix for name, suffix in _READERS.items() if name in head)
        suffix = ".vtk" if head.startswith(b"# vtk") else next(kinds, path.suffix)
        with (
            pyvista.vtk_verbosity("off"),
            pyvista.VtkErrorCatcher(send_to_logging=False) as catcher,
            warnings.catch_warnings(action="ignore"),
        ):
            try:
                grid = pyvista.get_reader(path, force_ext=suffix).read()
            except (ValueError, OSError, RuntimeError):
                grid = None
        if isinstance(grid, pyvista.MultiBlock):  # OpenFOAM's: the volume, and then its patches
            grid = next(grid.recursive_iterator(skip_none=True), None)
        if grid is None or catcher.events or not grid.n_cells:
            raise InputError(
                "VTK cannot read it: it is damaged or cut off, or lacks a piece. Write it again"
            )
    return grid.cast_to_unstructured_grid()
