"""Recognising the grid or mesh of a current, and laying it over the user's mesh."""

import dataclasses
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.flows.polygonal import PolygonalInterpolant
from dolfinx_minimax.formats.flows.rectilinear import RectilinearInterpolant
from dolfinx_minimax.formats.flows.stencil import Interpolant
from dolfinx_minimax.formats.flows.variables import SUMMED, Components
from dolfinx_minimax.formats.geography import (
    LONLAT,
    Projection,
    axes_of,
    is_metric,
    parse_crs,
    transform,
)
from dolfinx_minimax.formats.meshes import unstructured
from dolfinx_minimax.formats.meshes.unstructured import FaceMesh
from dolfinx_minimax.formats.netcdf import Coordinates, named_in, text
from dolfinx_minimax.formats.units import METRES_IN


@dataclasses.dataclass(frozen=True)
class Grid:
    """Where the values of a file lie, in the file's terms.

    Attributes:
        dimensions: The horizontal ones, in the order in which values are numbered.
        coordinates: Two axes; or 2D arrays on a curvilinear grid; or the nodes of ``mesh``.
        mesh: The faces of an unstructured mesh.
        own_axes: Coordinates of the same points along which the components point, if these
            are not just the axes of a known system.
        axes_crs: Otherwise that system, or None if it is the mesh's own.
    """

    dimensions: tuple[str, ...]
    coordinates: Coordinates
    mesh: FaceMesh | None = None
    own_axes: Coordinates | None = None
    axes_crs: Any = None
    dimension = 2

    def matches(self, other: "Grid") -> bool:
        """Return whether another file numbers the same points in the same way."""
        if self.mesh and other.mesh and not np.array_equal(self.mesh.faces, other.mesh.faces):
            return False
        a, b = self.coordinates, other.coordinates
        return self.dimensions == other.dimensions and all(
            p.shape == q.shape and np.allclose(p, q, rtol=2e-7, atol=0, equal_nan=True)
            for p, q in ((a.x, b.x), (a.y, b.y))
        )

    def interpolant(self, projection: Projection | None) -> Interpolant:
        """Return the interpolation to points in the given projection."""
        nodes, mesh_crs = self.coordinates, projection and projection.crs
        if self.mesh is not None:
            on_faces = self.dimensions == (self.mesh.face_dimension,)
            return PolygonalInterpolant(nodes, self.mesh.faces, on_faces, mesh_crs, self.own_axes)
        if nodes.x.ndim == 1:
            return RectilinearInterpolant(nodes, mesh_crs)
        number = np.arange(nodes.x.size).reshape(nodes.x.shape)
        corners = [number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1]]
        faces = np.stack(corners, axis=-1).reshape(-1, 4)
        own_axes = self.own_axes and _flat(self.own_axes)
        return PolygonalInterpolant(_flat(nodes), faces, False, mesh_crs, own_axes)

    def axes(self, points: np.ndarray, projection: Projection | None) -> np.ndarray | None:
        """Return the directions of the components at these points; None if they need no turn."""
        mesh_crs = projection.crs if projection else self.coordinates.crs
        if self.axes_crs is None or mesh_crs is None or self.axes_crs == mesh_crs:
            return None
        return axes_of(self.axes_crs, mesh_crs, points)


def find_grid(dataset: Any, current: Components, crs: Any, projection: Projection | None) -> Grid:
    """Recognise the grid of a current. ``crs`` overrides the system that the file states."""
    variable = dataset[current.names[0]]
    topology = unstructured.find_topology(dataset, text(variable, "mesh"))
    mesh = unstructured.read_face_mesh(dataset, topology, crs)
    if mesh is not None and _is_in_degrees(mesh.nodes, projection):
        mesh = unstructured.read_face_mesh(dataset, topology, parse_crs(LONLAT))
    if mesh is None:
        grid = _structured(variable, current, crs, placed=projection is not None)
    else:
        if _is_cartesian(dataset, mesh):
            current = dataclasses.replace(current, direction="grid")
        grid = _unstructured(variable, current, mesh, placed=projection is not None)

    stated = grid.coordinates.crs
    if projection is None and stated is not None and stated.is_geographic:
        raise InputError(
            "the flow is in longitude and latitude, but it is not known where the mesh lies. "
            "Give the mesh a crs, and pass its projection to the flow"
        )
    if projection is not None and projection.is_local and stated is None:
        raise InputError(
            "the mesh was projected from degrees or feet, but this file does not say where its x "
            "and y lie. Name their coordinate system with its own crs"
        )
    if projection is None and stated is not None and not is_metric(stated):
        raise InputError(
            f"the flow lies in '{stated.name}', which is not in metres. Read the mesh from the "
            "same file, or give it a crs, and pass its projection to the flow"
        )
    if grid.own_axes is not None:
        return grid
    return dataclasses.replace(grid, axes_crs=LONLAT if current.direction == "east" else stated)


def _is_in_degrees(nodes: Coordinates, projection: Projection | None) -> bool:
    """Return whether nameless coordinates, taken as degrees, hold the centre of a mesh that was."""
    if nodes.crs is not None or projection is None or not projection.is_local:
        return False
    lon, lat = projection.to_lonlat(0.0, 0.0)
    (west, east), (south, north) = ((np.nanmin(x), np.nanmax(x)) for x in (nodes.x, nodes.y))
    slack = 0.01  # by which the centre was rounded
    holds = (lon - west + slack) % 360 <= east - west + 2 * slack
    return holds and south - slack <= lat <= north + slack and max(-south, north) <= 90


def _is_cartesian(dataset: Any, mesh: FaceMesh) -> bool:
    """Return whether a model ran on a plane, where it calls x east whatever the map says."""
    return mesh.nodes.crs is None or text(dataset, "CoordinateSystem").lower() == "cartesian"


def _unstructured(variable: Any, current: Components, mesh: FaceMesh, placed: bool) -> Grid:
    dimensions = tuple({mesh.node_dimension, mesh.face_dimension} & set(current.dimensions))
    if len(dimensions) != 1:
        raise InputError(
            f"'{variable.name}' lies neither at the nodes nor at the faces. Currents staggered on "
            "edges are not supported: set variables to a pair at the nodes or cell centres"
        )
    metric, along_grid = mesh.metric_nodes, current.direction == "grid"
    if metric is not None and not placed and (along_grid or metric.crs is not None):
        return Grid(dimensions, metric, mesh)
    return Grid(dimensions, mesh.nodes, mesh, metric if along_grid else None)


def _structured(variable: Any, current: Components, crs: Any, placed: bool) -> Grid:
    dataset = variable.group()
    crs = crs or netcdf.grid_mapping([variable])
    nearby = [
        candidate
        for candidate in named_in(variable, "coordinates") + list(dataset.variables.values())
        if set(candidate.dimensions) <= set(current.dimensions)
    ]
    lines = [candidate for candidate in nearby if candidate.ndim == 1]
    sheets = [candidate for candidate in nearby if candidate.ndim == 2]
    axes = netcdf.find_pair(lines, "lon", "lat") or netcdf.find_pair(lines, "x", "y")
    lonlat = netcdf.find_pair(sheets, "lon", "lat")
    sheet = lonlat or netcdf.find_pair(sheets, "x", "y")

    if axes is not None and axes[0].dimensions != axes[1].dimensions:
        x, y = axes
        dimensions = y.dimensions + x.dimensions
        if lonlat is None:
            return Grid(dimensions, netcdf.read_coordinates(x, y, crs))
        is_plane = text(x, "units").lower() in METRES_IN and current.direction != "east"
        if crs is not None or (is_plane and not placed):
            grid = Grid(dimensions, netcdf.read_coordinates(x, y, crs))
            if not placed or _agrees(grid, *lonlat):
                return grid
    if sheet is None:
        raise InputError(
            f"'{variable.name}' has the dimensions {', '.join(current.dimensions)}, which are not "
            "a CF grid, a UGRID mesh or an FVCOM mesh. Save the coordinates, and the faces of a "
            "mesh, in the same file"
        )
    return _curvilinear(variable, current, sheet, axes, crs)


def _agrees(grid: Grid, lon: Any, lat: Any) -> bool:
    """Check a grid mapping against the file's own longitudes and latitudes, at two corners."""
    axes, ends = grid.coordinates, [0, -1]
    if axes.crs is None:
        return False
    corners = [[float(netcdf.unpack(each, (end, end))) for end in ends] for each in (lon, lat)]
    misfit = transform(LONLAT, axes.crs, *corners) - [axes.x[ends], axes.y[ends]]
    return bool(np.abs(misfit).max() < 0.05 * np.ptp(axes.x) / len(axes.x))


def _curvilinear(
    variable: Any, current: Components, sheet: tuple[Any, Any], axes: Any, crs: Any
) -> Grid:
    dimensions = sheet[0].dimensions
    nodes = netcdf.read_coordinates(*sheet, crs)
    if sheet[1].dimensions != dimensions or min(nodes.x.shape) < 2:
        raise InputError(f"'{sheet[0].name}' and '{sheet[1].name}' do not span a grid. Check them")
    is_upright = not (np.ptp(nodes.x, axis=0).any() or np.ptp(nodes.y, axis=1).any())
    if current.direction in ("east", SUMMED) or is_upright:
        return Grid(dimensions, nodes)
    if current.direction != "grid":
        raise InputError(
            f"the grid is curvilinear, and nothing says whether '{variable.name}' points east or "
            "along it. Set its standard_name to eastward_sea_water_velocity or sea_water_x_velocity"
        )
    y, x = np.indices(nodes.x.shape, dtype=float)
    if axes is not None and axes[0].dimensions != axes[1].dimensions:
        x, y = np.meshgrid(netcdf.unpack(axes[0]), netcdf.unpack(axes[1]))
        if axes[0].dimensions == dimensions[:1]:
            x, y = x.T, y.T
    return Grid(dimensions, nodes, own_axes=Coordinates(x, y, None))


def _flat(coordinates: Coordinates) -> Coordinates:
    return Coordinates(coordinates.x.ravel(), coordinates.y.ravel(), coordinates.crs)
