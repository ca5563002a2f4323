"""The triangles and the boundary groups of a flow model's files."""

import warnings
from pathlib import Path
from typing import Any

import basix
import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.meshes import unstructured
from dolfinx_minimax.formats.meshes.arrays import Groups, MeshArrays, label_sets
from dolfinx_minimax.formats.meshes.polygons import sides_of, split_into_triangles
from dolfinx_minimax.formats.models.files import UNITLESS, Output
from dolfinx_minimax.formats.models.selafin import read_open_nodes
from dolfinx_minimax.formats.models.view import View
from dolfinx_minimax.formats.netcdf import named_in, text

_DELFT3D_EDGE_TYPES = {"boundary": "open", "boundary_closed": "closed"}


def read_ugrid(output: Output, conditions: Path | None, placed: bool) -> MeshArrays:
    """Read the faces that are not land, split into triangles, and what is said of their boundary.

    Args:
        output: The files.
        conditions: TELEMAC's list of boundary conditions.
        placed: Whether the user has said what the coordinates are.
    """
    with output.open() as dataset:
        topology = unstructured.find_topology(dataset)
        mesh = unstructured.read_face_mesh(dataset, topology)
        if mesh is None:
            raise InputError(
                "there is no 2D UGRID or FVCOM mesh in it, nor the grid of ROMS or NEMO. A file "
                "on another grid can give the flow, but the mesh has to come from elsewhere, such "
                "as Gmsh"
            )
        points, faces = np.column_stack([mesh.nodes.x, mesh.nodes.y]), mesh.faces
        if isinstance(dataset, View) and "land" in dataset.variables:
            faces = faces[netcdf.unpack(dataset["land"]) == 0]
        edges = {} if topology is None else _flagged_edges(dataset, topology, len(points))
        listed = dict(dataset.boundaries) if isinstance(dataset, View) else {}
        if (open_nodes := _open_nodes(dataset)).size:
            listed["open"] = open_nodes
        if not placed and output.kind in UNITLESS:
            _warn_of_degrees(output.name, points, faces, netcdf.unpack(dataset["bed"]))
    if conditions is not None:
        listed["open"] = read_open_nodes(conditions)

    triangles, _ = split_into_triangles(faces, points)
    groups = _groups(_with_closed(faces, listed) or edges)
    return MeshArrays(
        points, triangles, basix.CellType.triangle, facet_groups=groups, crs=mesh.nodes.crs
    )


def _warn_of_degrees(path: Path, points: np.ndarray, faces: np.ndarray, bed: np.ndarray) -> None:
    side = np.median(np.linalg.norm(points[faces[:, 0]] - points[faces[:, 1]], axis=1))
    if (np.abs(points) <= (360, 90)).all() and np.ptp(bed) > 100 * side:
        warnings.warn(
            f"{path}: its coordinates are taken as metres, but beside its depths they look like "
            "degrees. If they are, set lonlat to true",
            stacklevel=2,
        )


def _flagged_edges(dataset: Any, topology: Any, node_count: int) -> dict[str, np.ndarray]:
    """Collect edges by the meaning of their flags: UGRID's boundary types, and Delft3D-FM's."""
    edges = {}
    for flags in dataset.variables.values():
        location, meanings = text(flags, "location"), text(flags, "flag_meanings").split()
        tables = named_in(topology, f"{location}_node_connectivity")
        if not (meanings and tables and text(flags, "flag_values") and flags.ndim == 1):
            continue
        names = {"boundary": {m: m for m in meanings}, "edge": _DELFT3D_EDGE_TYPES}.get(location)
        if names is None:
            continue
        nodes = unstructured.read_connectivity(tables[0], node_count)
        nodes = nodes if tables[0].dimensions[0] == flags.dimensions[0] else nodes.T
        values = flags.getncattr("flag_values")
        values = values.replace(",", " ").split() if isinstance(values, str) else np.ravel(values)
        for meaning, value in zip(meanings, values, strict=False):
            if meaning in names:
                edges[names[meaning]] = nodes[flags[:] == float(value)]
    return edges


def _open_nodes(dataset: Any) -> np.ndarray:
    """Return the nodes that FVCOM or ADCIRC lists as open, counted from 0."""
    for name in ("obc_nodes", "nbdv"):
        if name in dataset.variables:
            numbers = netcdf.unpack(dataset[name])
            return numbers[numbers > 0].astype(np.int64) - 1
    return np.empty(0, np.int64)


def _with_closed(faces: np.ndarray, listed: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Given the open nodes or edges, call the rest of the boundary closed."""
    if "open" not in listed:
        return listed
    sides, _ = sides_of(faces)
    labels = label_sets(sides)
    boundary = sides[np.bincount(labels)[labels] == 1]
    if listed["open"].ndim == 1:
        is_open = np.isin(boundary, listed["open"]).all(axis=1)
    else:
        labels = label_sets(np.vstack([boundary, listed["open"]]))
        is_open = np.isin(labels[: len(boundary)], labels[len(boundary) :])
    return {"open": boundary[is_open], "closed": boundary[~is_open]} | {
        name: edges for name, edges in listed.items() if name != "open"
    }


def _groups(edges: dict[str, np.ndarray]) -> Groups | None:
    if not edges:
        return None
    names = {name: tag for tag, name in enumerate(edges, start=1)}
    tags = np.repeat(list(names.values()), [len(nodes) for nodes in edges.values()])
    return Groups(np.concatenate(list(edges.values())), tags, names)
