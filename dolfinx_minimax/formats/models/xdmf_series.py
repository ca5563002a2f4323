"""The frames of an XDMF file, as DOLFINx, legacy FEniCS or meshio writes them."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.models.vtk import Frames

# VTK's number for each topology, whose nodes XDMF orders in the same way, and their count.
_CELLS = {
    "triangle": (5, 3),
    "quadrilateral": (9, 4),
    "tetrahedron": (10, 4),
    "hexahedron": (12, 8),
    "wedge": (13, 6),
    "triangle_6": (22, 6),
    "quadrilateral_8": (23, 8),
    "tetrahedron_10": (24, 10),
    "hexahedron_20": (25, 20),
    "quadrilateral_9": (28, 9),
    "hexahedron_27": (29, 27),
}

Element = ElementTree.Element


def xdmf_frames(path: Path, names: list[str]) -> Frames:
    """Return the times that have one of these fields, or else those of all fields."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"the XML is damaged or cut off ({error}). Write it again") from error
    # Tags on facets are no field of the flow.
    grids = [
        grid for grid in root.iterfind(".//Grid[Attribute]") if _kind(_mesh(root, grid)) in _CELLS
    ]
    timed = [grid for grid in grids if grid.find("Time[@Value]") is not None] or grids
    named = [g for g in timed if any(a.get("Name") in names for a in g.iterfind("Attribute"))]
    by_time: dict[float, list[Element]] = {}
    for grid in named or timed:
        time = next((float(each.attrib["Value"]) for each in grid.iterfind("Time[@Value]")), 0.0)
        by_time.setdefault(time, []).append(grid)
    if not by_time:
        raise InputError("it holds no field on cells of one kind. Write one with write_function")
    frames = list(by_time.values())
    times = list(by_time) if len(frames) > 1 else None
    return Frames(times, lambda number: _frame(path, root, frames[number]))


def _mesh(root: Element, grid: Element) -> Element:
    """Return the grid that holds the mesh of this one, which may only point to it."""
    if grid.find("Topology") is not None:
        return grid
    pointer = " ".join(child.get("xpointer", "") for child in grid)
    names = re.findall(r"""@Name=["']([^"']*)""", pointer)
    for outer in root.iter("Grid"):
        if not names or outer.get("Name") in names:
            for candidate in outer.iter("Grid"):
                if candidate.find("Topology") is not None:
                    return candidate
    raise InputError("it has fields, but not their mesh. Call write_mesh before write_function")


def _kind(mesh: Element) -> str:
    topology = mesh.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _frame(path: Path, root: Element, grids: list[Element]) -> Any:
    mesh = _mesh(root, grids[0])
    kind, size = _CELLS[_kind(mesh)]
    try:
        cells = _values(path, mesh.findall("Topology")[0]).astype(np.int64).reshape(-1, size)
        points = _values(path, mesh.findall("Geometry")[0]).astype(float)
        if not 0 <= cells.min() <= cells.max() < len(points):
            raise ValueError("its cells use nodes that it lacks")
        frame = require("pyvista", "vtk").UnstructuredGrid(
            np.pad(cells, ((0, 0), (1, 0)), constant_values=size).ravel(),
            np.full(len(cells), kind, dtype=np.uint8),
            np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
        )
        for field in (field for grid in grids for field in grid.iterfind("Attribute")):
            if field.get("ItemType") == "FiniteElementFunction":
                raise InputError("it is a checkpoint of legacy FEniCS. Save the flow with write")
            holder = frame.cell_data if field.get("Center") == "Cell" else frame.point_data
            holder[field.get("Name", "")] = _values(path, field)
    except InputError:
        raise
    except (OSError, LookupError, ValueError) as error:
        raise InputError(
            f"its data are missing, damaged or cut off ({error}). Write it again"
        ) from error
    return frame


def _values(path: Path, holder: Element) -> np.ndarray:
    item = holder.findall("DataItem")[0]
    content, shape = (item.text or "").strip(), tuple(map(int, item.attrib["Dimensions"].split()))
    if item.get("Format", "XML") == "XML":
        return np.array(content.split(), dtype=float).reshape(shape)
    if item.get("Format") != "HDF":
        raise InputError(f"its data are in the format {item.get('Format')}. Write HDF5 or XML")
    name, _, inside = content.rpartition(":")
    with require("h5py", "vtk").File(path.parent / name, "r") as file:
        return file[inside][...].reshape(shape)
