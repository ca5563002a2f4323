"""Read a mesh file on one rank and spread it over all."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.geography import Projection, is_in_feet, parse_crs
from dolfinx_minimax.formats.meshes import placement
from dolfinx_minimax.formats.meshes.arrays import Groups, MeshArrays, tidy
from dolfinx_minimax.formats.meshes.msh import read_msh
from dolfinx_minimax.formats.meshes.partition import cell_partitioner
from dolfinx_minimax.formats.meshes.ugrid import read_ugrid
from dolfinx_minimax.formats.meshes.vtu import read_vtu
from dolfinx_minimax.formats.meshes.xdmf import read_xdmf
from dolfinx_minimax.formats.models.files import UNITLESS, Output, Paths, find_outputs
from dolfinx_minimax.formats.opening import blaming
from dolfinx_minimax.parallel import collectively


@dataclasses.dataclass(frozen=True)
class MeshFile:
    """A mesh with what its file says about it.

    Attributes:
        mesh: In float64, with as many coordinates as its cells have dimensions.
        cell_tags: The group of each cell that is in one; None if none is.
        facet_tags: The same for facets.
        cell_groups: The tag of each group by name; one without a name goes by its number.
        facet_groups: The same for facets.
        projection: Where the mesh lies on the globe, if that is known.
        lonlat: Whether the file held longitudes and latitudes.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    cell_groups: dict[str, int]
    facet_groups: dict[str, int]
    projection: Projection | None
    lonlat: bool = False


def read_mesh(
    path: Paths,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    crs: Any = None,
    lonlat: bool = False,
    flatten: bool = False,
    facet_file: str | os.PathLike[str] | None = None,
) -> MeshFile:
    """Read a Gmsh, XDMF or VTK mesh, or that of a flow model. Collective.

    Args:
        path: The file, or a list or pattern where a model splits its output. The format is told
            from the contents.
        comm: The ranks to spread the mesh over.
        crs: The mesh's coordinate system in metres: the one to project longitude and latitude
            to, or the one that the file is already in. A geographic system, such as
            ``"EPSG:4326"``, says instead that the file is in it, and so does one in feet for a
            fort.14, gr3 or 2dm file.
        lonlat: The file holds longitude and latitude, though it does not say so.
        flatten: Ignore the z coordinate of a 2D mesh, where it holds the bed level.
        facet_file: A second XDMF file with the tagged facets, or TELEMAC's .cli file.
    """
    whole = None
    with collectively(comm):
        if comm.rank == 0:
            facets = None if facet_file is None else Path(facet_file)
            whole = _load(find_outputs(path)[0], facets, crs, lonlat, flatten)
    outline = comm.bcast(None if whole is None else _without_rows(whole))
    arrays = whole or outline

    domain = ufl.Mesh(arrays.element(arrays.dim))
    mesh = dolfinx.mesh.create_mesh(comm, arrays.cells, domain, arrays.points, cell_partitioner())
    return MeshFile(
        mesh,
        _tags(mesh, arrays.dim, arrays.cell_groups, "cell_tags"),
        _tags(mesh, arrays.dim - 1, arrays.facet_groups, "facet_tags"),
        arrays.cell_groups.names if arrays.cell_groups else {},
        arrays.facet_groups.names if arrays.facet_groups else {},
        None if arrays.crs is None else Projection(arrays.crs),
        arrays.lonlat,
    )


def _load(
    output: Output, facet_file: Path | None, crs: Any, lonlat: bool, flatten: bool
) -> MeshArrays:
    try:
        with blaming(output.name):
            arrays = tidy(_read_any_format(output, facet_file, lonlat or crs is not None))
            points = placement.drop_unused_axes(arrays.points, arrays.dim, flatten)
            stated = arrays.crs
            if output.kind in UNITLESS and not lonlat and crs and is_in_feet(parse_crs(crs)):
                stated, crs = parse_crs(crs), None
            points, projection, lonlat = placement.project(points, stated, crs, lonlat)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Check the path") from error
    return dataclasses.replace(
        arrays, points=points, crs=projection and projection.crs, lonlat=lonlat
    )


def _read_any_format(output: Output, facet_file: Path | None, placed: bool) -> MeshArrays:
    if output.kind == "xdmf":
        return read_xdmf(output.name, facet_file)
    if facet_file is not None and output.kind != "selafin":
        raise InputError("facet_file goes with XDMF and Selafin meshes only. Leave it out")
    if output.kind == "gmsh":
        return read_msh(output.name)
    if output.kind == "vtk":
        return read_vtu(output.name)
    return read_ugrid(output, facet_file, placed)


def _without_rows(arrays: MeshArrays) -> MeshArrays:
    """Return the share of the other ranks: the same description, with empty arrays."""

    def emptied(groups: Groups | None) -> Groups | None:
        return groups and Groups(groups.entities[:0], groups.tags[:0], groups.names)

    return dataclasses.replace(
        arrays,
        points=arrays.points[:0],
        cells=arrays.cells[:0],
        cell_groups=emptied(arrays.cell_groups),
        facet_groups=emptied(arrays.facet_groups),
    )


def _tags(
    mesh: dolfinx.mesh.Mesh, dim: int, groups: Groups | None, name: str
) -> dolfinx.mesh.MeshTags | None:
    if groups is None:
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities, values = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(groups.entities), groups.tags.astype(np.int32)
    )
    tags = dolfinx.mesh.meshtags_from_entities(
        mesh, dim, dolfinx.graph.adjacencylist(entities), values
    )
    tags.name = name
    return tags
