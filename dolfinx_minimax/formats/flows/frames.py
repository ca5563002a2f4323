"""A flow on a solver's own mesh, in 2D or 3D, interpolated by that mesh's own elements."""

import dataclasses
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.flows.high_order import refit
from dolfinx_minimax.formats.flows.stencil import Stencil
from dolfinx_minimax.formats.flows.times import TimeAxis
from dolfinx_minimax.formats.flows.variables import speed_in
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.models.files import Output
from dolfinx_minimax.formats.models.vtk import (
    Field,
    Frames,
    cell_dimensions,
    dimension_of,
    fields_of,
    first_copies,
    vtk_frames,
    vtk_samples,
)
from dolfinx_minimax.formats.models.xdmf_series import xdmf_frames
from dolfinx_minimax.formats.opening import blaming
from dolfinx_minimax.formats.units import METRES_IN

FRAME_FORMATS = "vtk", "xdmf"
_CURRENTS, _DEPTHS = ["velocity", "Velocity", "U", "u"], ["depth", "Depth", "water_depth"]
_REACH = 0.25  # of a cell's diagonal: a finer mesh of a curved wall sticks out a little


class SolverMesh:
    """The mesh of some frames, as :class:`Places` and as their :class:`Interpolant`.

    Values of cells are averaged to the nodes, by nearness.
    """

    def __init__(self, grid: Any, on_cells: bool) -> None:
        self._grid, self.dimension = grid, dimension_of(grid)
        self._nodes = self._positions = np.asarray(grid.points, dtype=float)
        self._to_nodes = sparse.eye_array(grid.n_points, format="csr")
        if cell_dimensions(grid).max() == 2 and np.ptp(self._nodes[:, 2]) > 1e-6 * grid.length:
            raise InputError("its cells are 2D, but z varies. Save a plane at one z, or the volume")
        if on_cells:
            self._positions = np.asarray(grid.cell_centers().points, dtype=float)
            self._to_nodes = self._cells_to_nodes()
        self._locator = require("vtkmodules.vtkCommonDataModel", "vtk").vtkStaticCellLocator()
        self._locator.SetDataSet(grid)
        self._locator.BuildLocator()

    def interpolant(self, projection: Projection | None) -> "SolverMesh":
        """Return itself: such files are in the coordinates of the user's mesh."""
        return self

    def axes(self, points: np.ndarray, projection: Projection | None) -> None:
        """Return None: the components need no turn."""

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the points at which these values lie."""
        return self._positions[columns, : self.dimension].T

    def stencil(self, points: np.ndarray) -> Stencil:
        """Return the shape functions of the cell in which, or just beside which, each point is."""
        reference = require("vtkmodules.vtkCommonCore", "vtk").reference
        cell = require("vtkmodules.vtkCommonDataModel", "vtk").vtkGenericCell()
        places = np.tile(np.array(self._grid.center), (points.shape[1], 1))
        places[:, : self.dimension] = points.T
        local, nearest, shapes = [0.0] * 3, [0.0] * 3, [0.0] * self._grid.GetMaxCellSize()
        number, part, squared = reference(0), reference(0), reference(0.0)
        nodes: list[int] = []
        weights, counts = [], np.zeros(len(places) + 1, dtype=int)
        kinds = np.zeros(len(places), dtype=int)
        for row, place in enumerate(places.tolist(), start=1):
            if self._locator.FindCell(place, 0.0, cell, part, local, shapes) < 0:
                self._locator.FindClosestPoint(place, nearest, cell, number, part, squared)
                self._grid.GetCell(int(number), cell)
                if float(squared) > _REACH**2 * cell.GetLength2():
                    continue
                own = [0.0] * cell.GetNumberOfPoints()
                cell.EvaluatePosition(nearest, [0.0] * 3, part, local, squared, own)
                shapes[: len(own)] = own
            counts[row] = count = cell.GetNumberOfPoints()
            kinds[row - 1] = cell.GetCellType()
            nodes += map(cell.GetPointId, range(count))
            weights += shapes[:count]
        shape = len(places), len(self._nodes)
        matrix = sparse.csr_array((weights, np.array(nodes, dtype=int), counts.cumsum()), shape)
        refit(matrix, kinds, self._nodes, places)
        return Stencil(matrix @ self._to_nodes, counts[1:] == 0)

    def _cells_to_nodes(self) -> sparse.csr_array:
        place, node = first_copies(self._nodes), self._grid.cell_connectivity
        sizes = np.diff(np.asarray(self._grid.GetCells().GetOffsetsArray()))
        cell = np.repeat(np.arange(len(sizes)), sizes)
        nearness = 1 / np.linalg.norm(self._positions[cell] - self._nodes[node], axis=1).clip(1e-30)
        if "vtkGhostType" in self._grid.cell_data:
            nearness *= np.where(self._grid.cell_data["vtkGhostType"][cell] > 0, 1e-12, 1)
        weights = nearness / np.bincount(place[node], nearness)[place[node]]
        shape = len(place), len(sizes)
        return sparse.csr_array((weights, (place[node], cell)), shape)[place]


@dataclasses.dataclass(frozen=True)
class _FrameSource:
    """One field of some frames, as :class:`Records`."""

    path: Path
    time: TimeAxis | None
    shape: tuple[int, int]
    frames: Frames
    names: list[str]
    on_cells: bool
    scale: float
    mesh: int
    missing = "gap"

    def read(self, record: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with blaming(self.path):
            grid = self.frames.read(record)
            if _fingerprint(grid) != self.mesh:
                raise InputError("its mesh changes with time. Save the flow on one fixed mesh")
            data = grid.cell_data if self.on_cells else grid.point_data
            if absent := [name for name in self.names if name not in data]:
                raise InputError(f"frame {record + 1} lacks '{absent[0]}'. Save it at every time")
        values = np.column_stack([data[name] for name in self.names])[columns, : self.shape[0]].T
        values = np.where(
            np.isfinite(values).all(axis=0), self.scale * values.astype(float), np.nan
        )
        return values, np.zeros(len(columns), dtype=bool)

    def top(self) -> "_FrameSource":
        return self


def read_frames(
    files: Sequence[Output], names: Sequence[str] | None, units: str | None, *, depth: bool
) -> tuple[list[_FrameSource], SolverMesh]:
    """Find a current or a depth in VTK or XDMF files. Units are SI, unless they are given."""
    usual, series = _DEPTHS if depth else _CURRENTS, []
    with blaming(first := files[0].name):
        samples = (
            vtk_samples(first)
            if files[0].kind == "vtk"
            else [xdmf_frames(first, list(names or usual)).read(0)]
        )
        fields, on_cells = _choose(samples, names, usual, depth)
        chosen = [name for name, _ in fields]
        del samples
    for file in files:
        with blaming(file.name):
            if file.kind not in FRAME_FORMATS:
                raise InputError(f"its format is not that of {first}. List one series")
            frames = (
                vtk_frames(file.name, len(files) == 1, fields)
                if file.kind == "vtk"
                else xdmf_frames(file.name, chosen)
            )
            if frames.times is None and len(files) > 1:
                raise InputError("it has no time of its own. Give the .pvd or .series file")
            series.append(frames)
    with blaming(first):
        grid = series[0].read(0)
        mesh = SolverMesh(grid, on_cells)
        data = grid.cell_data if on_cells else grid.point_data
        if absent := [name for name in chosen if name not in data]:
            raise InputError(f"frame 1 lacks '{absent[0]}'. Save it at every time")
        count, width = np.column_stack([data[name] for name in chosen]).shape
        if width != 1 if depth else not mesh.dimension <= width <= 3:
            wanted = "one number" if depth else f"{mesh.dimension} components"
            raise InputError(f"'{chosen[0]}' does not hold {wanted}. Set variables to what does")
        if depth and (units or "m").lower() not in METRES_IN:
            raise InputError(f"the units '{units}' are not a known length. Set 'm' or 'ft'")
        scale = METRES_IN[(units or "m").lower()] if depth else speed_in(units or "m/s", chosen[0])
    shape, mark = (1 if depth else mesh.dimension, count), _fingerprint(grid)
    return [
        _FrameSource(file.name, _axis(frames), shape, frames, chosen, on_cells, scale, mark)
        for file, frames in zip(files, series, strict=True)
    ], mesh


def _choose(
    grids: list[Any], names: Sequence[str] | None, usual: list[str], depth: bool
) -> tuple[list[Field], bool]:
    """Return the fields to read, and whether they lie in the cells. Those at nodes come first."""
    at_nodes = fields_of(*(grid.point_data for grid in grids))
    in_cells = fields_of(*(grid.cell_data for grid in grids))
    fields = in_cells | at_nodes
    if names is None:
        fitting = [name for name, is_scalar in fields if is_scalar == depth]
        vectors = [name for name in fitting if not depth and fields[name, False] <= 3]
        names = [name for name in fitting if name in usual] or vectors
        names = names if len(names) == 1 else []
    scalars = depth or len(names) > 1
    chosen = [(name, scalars if (name, scalars) in fields else not scalars) for name in names]
    for data, on_cells in ((at_nodes, False), (in_cells, True)):
        if chosen and all(field in data for field in chosen):
            return chosen, on_cells
    absent = next((field[0] for field in chosen if field not in fields), None)
    problem = f"there is no field '{absent}'" if absent else "no single field is plainly the one"
    if chosen and not absent:
        problem = "one component lies at the nodes, and another in the cells"
    offered = ", ".join(dict.fromkeys(name for name, _ in fields))
    raise InputError(f"{problem}. Set variables to one of: {offered or 'none'}")


def _axis(frames: Frames) -> TimeAxis | None:
    return None if frames.times is None else TimeAxis(None, np.array(frames.times), dated=False)


def _fingerprint(grid: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(grid.points).tobytes() + str(grid.n_cells).encode())
