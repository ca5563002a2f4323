"""The frames of a solver such as DOLFINx or OpenFOAM, from VTK files and their series."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable, Collection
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
_BOOKKEEPING = "vtkGhostType", "vtkOriginalCellIds", "vtkOriginalPointIds"

# A name, and whether it is that of a scalar: DOLFINx calls every function "f" by default.
Field = tuple[str, bool]


@dataclasses.dataclass(frozen=True)
class Frames:
    """Fields on one mesh.

    Attributes:
        times: Of the frames, in seconds; None for a single one that has no time.
        read: Returns a frame, by its number, as a PyVista grid.
    """

    times: list[float] | None
    read: Callable[[int], Any]


def vtk_frames(path: Path, is_alone: bool, wanted: Collection[Field] = ()) -> Frames:
    """Return the frames of a .pvd or .series file, or the one that any other VTK file is.

    Files without any of the ``wanted`` fields are left out, since they may have other nodes.
    """
    if (listed := _listed(path)) is None:
        stamp = None if is_alone else _read_file(path).field_data.get("TimeValue")
        return Frames(None if stamp is None else [float(stamp[0])], lambda _: _read_file(path))
    parts: dict[float, list[Path]] = {}
    for time, file in listed:
        if not wanted or (fields := _announced(file)) is None or fields & {*wanted}:
            parts.setdefault(time, []).append(file)
    if not parts:
        raise InputError(f"no frame has '{min(wanted)[0]}'. List one series")
    files = list(parts.values())
    return Frames(list(parts) if len(parts) > 1 else None, lambda n: _read(files[n], {*wanted}))


def vtk_samples(path: Path) -> list[Any]:
    """Return grids that between them have all fields of a file or a series."""
    listed = _listed(path) or [(0.0, path)]
    kinds = [_announced(file) for _, file in listed]
    first = dict(reversed([(kind, time) for kind, (time, _) in zip(kinds, listed, strict=True)]))
    return [_read_file(f) for kind, (t, f) in zip(kinds, listed, strict=True) if t == first[kind]]


def fields_of(*holders: Any) -> dict[Field, int]:
    """Return the number of components of each field in some data of points or cells."""
    return {
        (name, values[0].size == 1): values[0].size
        for data in holders
        for name, values in data.items()
        if name not in _BOOKKEEPING
    }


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


def _listed(path: Path) -> list[tuple[float, Path]] | None:
    """Return the times and files of a series, or None for a file that is no list."""
    with path.open("rb") as file:
        head = file.read(4096)
    try:
        if b"file-series-version" in head:
            named = [
                (each["time"], each["name"]) for each in json.loads(path.read_bytes())["files"]
            ]
        elif b"<Collection" in head:
            sets = ElementTree.parse(path).iterfind("Collection/DataSet")
            named = [(each.get("timestep", 0), each.attrib["file"]) for each in sets]
        else:
            return None
    except (ElementTree.ParseError, json.JSONDecodeError, KeyError) as error:
        raise InputError(f"the list is damaged or cut off ({error}). Write it again") from error
    listed = [(float(time), path.parent / name) for time, name in named]
    if absent := [file for _, file in listed if not file.is_file()]:
        raise InputError(f"its frame {absent[0]} is missing. Keep the files together")
    if not listed:
        raise InputError("it lists no frames. Write it again")
    return listed


def _announced(path: Path) -> frozenset[Field] | None:
    """Return the fields that a .pvtu file lists, or None if only reading a frame can tell."""
    if path.suffix != ".pvtu":
        return None
    try:
        arrays = ElementTree.parse(path).iterfind(".//PDataArray[@Name]")
    except ElementTree.ParseError:
        return None
    return frozenset((a.attrib["Name"], a.get("NumberOfComponents", "1") == "1") for a in arrays)


def _read(paths: list[Path], wanted: set[Field]) -> Any:
    """Read the parts of one frame. They may be pieces of the mesh, or fields on the same one."""
    grids = list(map(_read_file, paths))
    held = [wanted & fields_of(grid.point_data, grid.cell_data).keys() for grid in grids]
    grids = [grid for grid, fields in zip(grids, held, strict=True) if fields] or grids
    whole = functools.reduce(_joined, grids)
    if lost := set().union(*held) - fields_of(whole.point_data, whole.cell_data).keys():
        raise InputError(
            f"'{min(lost)[0]}' lies on other nodes than the other components. Save one vector"
        )
    return whole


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
                reader = pyvista.get_reader(path, force_ext=suffix)
                reader.reader.Update()  # PyVista's own call would log the errors
                grid = None if catcher.events else reader.read()
            except (ValueError, OSError, RuntimeError):
                grid = None
        if isinstance(grid, pyvista.MultiBlock):  # OpenFOAM's: the volume, and then its patches
            grid = next(grid.recursive_iterator(skip_none=True), None)
        if grid is None or catcher.events or not grid.n_cells:
            raise InputError(
                "VTK cannot read it: it is damaged or cut off, or lacks a piece. Write it again"
            )
    return grid.cast_to_unstructured_grid()
