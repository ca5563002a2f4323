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
    "pyramid": (14, 5),
    "triangle_6": (22, 6),
    "quadrilateral_8": (23, 8),
    "tetrahedron_10": (24, 10),
    "hexahedron_20": (25, 20),
    "quadrilateral_9": (28, 9),
    "hexahedron_27": (29, 27),
}
# The same for the codes in a mixed topology. Where there is no count, the file gives it.
_MIXED = {1: (2, 0), 2: (4, 0), 3: (7, 0), 34: (21, 3)} | {
    code: _CELLS[name]
    for code, name in {
        **{4: "triangle", 5: "quadrilateral", 6: "tetrahedron", 7: "pyramid", 8: "wedge"},
        **{9: "hexahedron", 35: "quadrilateral_9", 36: "triangle_6", 37: "quadrilateral_8"},
        **{38: "tetrahedron_10", 48: "hexahedron_20", 50: "hexahedron_27"},
    }.items()
}

Element = ElementTree.Element


def xdmf_frames(path: Path, names: list[str]) -> Frames:
    """Return the times that have one of these fields, or else those of all fields."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"the XML is damaged or cut off ({error}). Write it again") from error
    # Tags on facets are no field of the flow.
    known = {*_CELLS, "mixed"}
    grids = [g for g in root.iterfind(".//Grid[Attribute]") if _kind(_mesh(root, g)) in known]
    timed = [grid for grid in grids if grid.find("Time[@Value]") is not None] or grids
    named = [g for g in timed if any(a.get("Name") in names for a in g.iterfind("Attribute"))]
    by_time: dict[float, list[Element]] = {}
    for grid in named or timed:
        time = next((float(each.attrib["Value"]) for each in grid.iterfind("Time[@Value]")), 0.0)
        by_time.setdefault(time, []).append(grid)
    if not by_time:
        raise InputError("it holds no field on 2D or 3D cells. Write one with write_function")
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
    try:
        numbers = _values(path, mesh.findall("Topology")[0]).astype(np.int64).ravel()
        cells, kinds = _mixed(numbers) if _kind(mesh) == "mixed" else _uniform(numbers, _kind(mesh))
        points = _values(path, mesh.findall("Geometry")[0]).astype(float)
        frame = require("pyvista", "vtk").UnstructuredGrid(
            cells, kinds, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        )
        if not 0 <= frame.cell_connectivity.min() <= frame.cell_connectivity.max() < len(points):
            raise ValueError("its cells use nodes that it lacks")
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


def _uniform(numbers: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return VTK's list of cells, each a count and its nodes, and their types."""
    kind, size = _CELLS[name]
    cells = np.pad(numbers.reshape(-1, size), ((0, 0), (1, 0)), constant_values=size)
    return cells.ravel(), np.full(len(cells), kind, dtype=np.uint8)


def _mixed(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same from a list in which each cell begins with its code."""
    given, cells, kinds, at = numbers.tolist(), [], [], 0
    while at < len(given):
        if given[at] not in _MIXED:
            raise InputError(f"its cells of XDMF's type {given[at]} are not read. Save it as .vtu")
        kind, size = _MIXED[given[at]]
        size, at = (size, at + 1) if size else (given[at + 1], at + 2)
        if not 0 < size <= len(given) - at:
            raise ValueError("a cell lacks nodes")
        cells += [size, *given[at : at + size]]
        kinds.append(kind)
        at += size
    return np.array(cells), np.array(kinds, dtype=np.uint8)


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
