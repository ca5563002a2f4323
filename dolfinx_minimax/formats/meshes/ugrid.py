"""The triangles and the boundary groups of a UGRID or FVCOM file."""

from pathlib import Path
from typing import Any

import basix
import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.meshes import unstructured
from dolfinx_minimax.formats.meshes.arrays import Groups, MeshArrays, label_sets
from dolfinx_minimax.formats.meshes.polygons import sides_of, split_into_triangles
from dolfinx_minimax.formats.netcdf import named_in, text

_DELFT3D_EDGE_TYPES = {"boundary": "open", "boundary_closed": "closed"}


def read_ugrid(path: Path) -> MeshArrays:
    """Read the faces, split into triangles, and what the file says of their boundary."""
    with netcdf.open_dataset(path) as dataset:
        topology = unstructured.find_topology(dataset)
        mesh = unstructured.read_face_mesh(dataset, topology)
        if mesh is None:
            raise InputError(
                "there is no 2D UGRID or FVCOM mesh in it. A file on a grid can give the flow, "
                "but the mesh has to come from elsewhere, such as Gmsh"
            )
        edges = {} if topology is None else _flagged_edges(dataset, topology, len(mesh.nodes.x))
        if (open_nodes := _open_nodes(dataset)).size:
            edges = _open_and_closed(mesh.faces, open_nodes)

    points = np.column_stack([mesh.nodes.x, mesh.nodes.y])
    triangles, _ = split_into_triangles(mesh.faces, points)
    return MeshArrays(
        points, triangles, basix.CellType.triangle, facet_groups=_groups(edges), crs=mesh.nodes.crs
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
        values = flags.flag_values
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


def _open_and_closed(faces: np.ndarray, open_nodes: np.ndarray) -> dict[str, np.ndarray]:
    sides, _ = sides_of(faces)
    labels = label_sets(sides)
    boundary = sides[np.bincount(labels)[labels] == 1]
    is_open = np.isin(boundary, open_nodes).all(axis=1)
    return {"open": boundary[is_open], "closed": boundary[~is_open]}


def _groups(edges: dict[str, np.ndarray]) -> Groups | None:
    if not edges:
        return None
    names = {name: tag for tag, name in enumerate(edges, start=1)}
    tags = np.repeat(list(names.values()), [len(nodes) for nodes in edges.values()])
    return Groups(np.concatenate(list(edges.values())), tags, names)
