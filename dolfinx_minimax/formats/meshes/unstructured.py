"""The nodes and faces inside a UGRID or FVCOM file."""

import dataclasses
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.netcdf import Coordinates, named_in, text


@dataclasses.dataclass(frozen=True)
class FaceMesh:
    """A 2D mesh of polygons.

    Attributes:
        nodes: Longitude and latitude where the file has them, else its metric coordinates.
        metric_nodes: The metric coordinates of a file that has both kinds.
        faces: Node numbers from 0, padded with −1.
    """

    nodes: Coordinates
    metric_nodes: Coordinates | None
    faces: np.ndarray
    node_dimension: str
    face_dimension: str


def find_topology(dataset: Any, name: str = "") -> Any:
    """Return the 2D UGRID topology variable of that name, or the only one, or None."""
    topologies = {
        variable.name: variable
        for variable in dataset.variables.values()
        if named_in(variable, "face_node_connectivity")
    }
    if name in topologies:
        return topologies[name]
    if len(topologies) > 1:
        raise InputError(
            f"there are several meshes: {', '.join(topologies)}. Save the one to use on its own"
        )
    return next(iter(topologies.values()), None)


def read_face_mesh(dataset: Any, topology: Any, crs: Any = None) -> FaceMesh | None:
    """Read the mesh of a UGRID topology or, without one, of FVCOM; None if there is neither.

    ``crs`` overrides the system that the file states for coordinates other than lon/lat.
    """
    variables = dataset.variables
    fvcom_nodes = [variables[name] for name in ("lon", "lat", "x", "y") if name in variables]
    if topology is not None:
        table = named_in(topology, "face_node_connectivity")[0]
        candidates = named_in(topology, "node_coordinates")
        face_dimension = text(topology, "face_dimension")
    elif "nv" in variables and variables["nv"].ndim == 2:
        table, candidates, face_dimension = variables["nv"], [], ""
    else:
        return None
    if table.ndim != 2:
        raise InputError(f"'{table.name}' is not a table of faces. Save the mesh without time")
    if table.name == "nv":
        candidates += fvcom_nodes
    if face_dimension not in table.dimensions:
        transposed = table.shape[0] == 3 and (table.name == "nv" or table.shape[1] > 8)
        face_dimension = table.dimensions[transposed]

    pairs = _coordinate_pairs(candidates)
    if crs is None:
        crs = netcdf.grid_mapping([*candidates, *variables.values()])
    if crs is None and "projected_coordinate_system" in variables:  # Delft3D-FM
        crs = netcdf.crs_of(variables["projected_coordinate_system"])
    nodes = [netcdf.read_coordinates(*pair, crs) for pair in pairs]
    faces = read_connectivity(table, len(nodes[0].x))
    return FaceMesh(
        nodes[0],
        nodes[1] if len(nodes) > 1 else None,
        _without_repeats(faces if table.dimensions[0] == face_dimension else faces.T),
        pairs[0][0].dimensions[0],
        face_dimension,
    )


def read_connectivity(table: Any, node_count: int) -> np.ndarray:
    """Read a table of node numbers, counted from 0 and with −1 for none."""
    numbers = np.nan_to_num(netcdf.unpack(table), nan=-1).astype(np.int64)
    if text(table, "start_index"):
        start = int(float(text(table, "start_index")))
    else:  # UGRID's default is 0, but files from Fortran often say nothing
        start = int(numbers.max() == node_count or (table.name == "nv" and numbers.min() > 0))
    numbers = np.maximum(numbers - start, -1)
    if numbers.max() >= node_count:
        raise InputError(
            f"'{table.name}' refers to node {numbers.max() + start}, but there are {node_count} "
            "nodes. Check its start_index and _FillValue, and renumber a subset of a mesh"
        )
    return numbers


def _coordinate_pairs(candidates: list[Any]) -> list[tuple[Any, Any]]:
    found = [netcdf.find_pair(candidates, *roles) for roles in (("lon", "lat"), ("x", "y"))]
    if not any(found) and len(candidates) >= 2:
        found = [(candidates[0], candidates[1])]
    # FVCOM fills the pair that it does not use with zeros.
    pairs = [pair for pair in found if pair and np.nan_to_num(netcdf.unpack(pair[0])).any()]
    if not pairs:
        raise InputError("the mesh has no node coordinates. Save them in the same file")
    return pairs


def _without_repeats(faces: np.ndarray) -> np.ndarray:
    """Turn the repeated corners that some writers pad with into −1 at the end of the row."""
    repeated = np.tril(faces[:, :, None] == faces[:, None, :], -1).any(axis=2)
    faces = np.where(repeated, -1, faces)
    faces = np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), axis=1)
    if (short := np.flatnonzero((faces >= 0).sum(axis=1) < 3)).size:
        raise InputError(
            f"face {short[0]} has fewer than three nodes. Check the start_index and _FillValue "
            "of the table of faces"
        )
    return faces
