"""The ``[mesh]`` table of a case, and the subdomains cut from it."""

import dataclasses
import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes

from dolfinx_minimax.case.sections import Section, as_list
from dolfinx_minimax.case.values import Values, files_of
from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.errors import check_count, check_number
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.meshes import MeshFile, read_mesh
from dolfinx_minimax.formats.meshes.partition import cell_partitioner
from dolfinx_minimax.parallel import largest, physical_memory

_SHAPES = {1: ["interval"], 2: ["quadrilateral", "triangle"], 3: ["hexahedron", "tetrahedron"]}
_UNTAGGED = np.iinfo(np.int32).min
_BYTES_PER_ENTRY = 100  # of the cells' matrices: less than any run needs


def read_domain(section: Section, comm: MPI.Comm) -> tuple[MeshFile, int]:
    """Return the mesh and the degree of the elements. Collective."""
    if ("file" in section) == ("box" in section):
        raise section.error("", "needs either box and cells, or file")
    with section.blame("degree"):
        degree = check_count("the degree", section.get("degree", default=1))
    if "box" in section:
        section.allow(("box", "cells", "shape", "degree", "crs", "facets"))
        return _box(section, comm, degree), degree
    section.allow(("file", "degree", "crs", "lonlat", "flatten", "facet_file", "facets"))
    with section.blame("file"):
        domain = read_mesh(
            files_of(section),
            comm,
            crs=section.get("crs", default=None),
            lonlat=section.get("lonlat", bool, False),
            flatten=section.get("flatten", bool, False),
            facet_file=section.file("facet_file") if "facet_file" in section else None,
        )
    topology = domain.mesh.topology
    _check_size(section, topology.index_map(topology.dim).size_global, topology.dim, degree)
    return domain, degree


def add_facet_groups(
    section: Section, domain: MeshFile, values: Values, parameters: Mapping[str, float]
) -> MeshFile:
    """Return the mesh with the groups of ``[mesh.facets]``, later ones on top. Collective."""
    if not section.entries:
        return domain
    mesh, groups, dimension = domain.mesh, dict(domain.facet_groups), domain.mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    facets = meshes.exterior_facet_indices(mesh.topology)
    midpoints = meshes.compute_midpoints(mesh, dimension, facets).reshape(-1, 3).T
    tags = np.full(len(facets), _UNTAGGED, dtype=np.int32)
    if (given := domain.facet_tags) is not None:
        _, outer, tagged = np.intersect1d(facets, given.indices, return_indices=True)
        tags[outer] = given.values[tagged]
    for name in section.entries:
        chosen = np.ones(len(facets), dtype=bool)
        if section.get(name, str) != "all":
            chosen &= values.of_place(section, name, parameters)(midpoints) > 0
        if not largest(mesh.comm, chosen.sum()):
            raise section.error(name, "holds at the midpoint of no outer facet; widen it")
        tags[chosen] = groups.setdefault(name, max(groups.values(), default=0) + 1)
    groups = {name: tag for name, tag in groups.items() if largest(mesh.comm, (tags == tag).sum())}
    if emptied := [name for name in section.entries if name not in groups]:
        raise section.error(emptied[0], "loses all its facets to later groups; put it after them")
    known = tags != _UNTAGGED
    facet_tags = meshes.meshtags(mesh, dimension, facets[known], tags[known])
    return dataclasses.replace(domain, facet_tags=facet_tags, facet_groups=groups)


def read_subdomains(section: Section, domain: MeshFile) -> Decomposition | None:
    """Return the subdomains that ``[filter]`` asks for, or None to leave them to the method."""
    given = section.get("subdomains", default="auto")
    with section.blame("subdomains"):
        match given.lower() if isinstance(given, str) else given:
            case "auto" | "automatic":
                return None
            case "tags" if domain.cell_tags is not None:
                return Decomposition.from_tags(domain.mesh, domain.cell_tags)
            case "tags":
                raise section.error("subdomains", 'is "tags", but the mesh has no groups of cells')
            case list(counts):
                return Decomposition.boxes(domain.mesh, counts)
            case int(count):
                return Decomposition.automatic(domain.mesh, count=count)
    raise section.error("subdomains", 'must be a count, a list such as [3, 3], "tags" or "auto"')


def _box(section: Section, comm: MPI.Comm, degree: int) -> MeshFile:
    corners = [as_list(corner) for corner in section.get("box", list)]
    dimension = len(corners[0]) if corners else 0
    if dimension not in _SHAPES or [len(corner) for corner in corners] != [dimension] * 2:
        raise section.error("box", "must be two corners of 1 to 3 coordinates: [[0, 0], [3, 3]]")
    with section.blame("box"):
        low, high = np.sort([[check_number("a coordinate", x) for x in c] for c in corners], axis=0)
    if (low == high).any():
        raise section.error("box", "is flat; its corners must differ in every coordinate")
    with section.blame("cells"):
        counts = [check_count("each count", count) for count in as_list(section.get("cells"))]
    if len(counts) != dimension:
        raise section.error("cells", f"needs {dimension} count(s), one for each axis of the box")
    _check_size(section, math.prod(counts), dimension, degree)

    shape = meshes.CellType[section.choice("shape", _SHAPES[dimension], _SHAPES[dimension][0])]
    partitioner = cell_partitioner() if comm.size > 1 else None
    if dimension == 1:
        mesh = meshes.create_interval(comm, counts[0], [low[0], high[0]], partitioner=partitioner)
    else:
        create = meshes.create_rectangle if dimension == 2 else meshes.create_box
        mesh = create(comm, [low, high], counts, shape, partitioner=partitioner)

    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = meshes.exterior_facet_indices(mesh.topology)
    midpoints = meshes.compute_midpoints(mesh, dimension - 1, facets)[:, :dimension, None]
    distances = np.abs(midpoints - np.column_stack([low, high])).reshape(-1, 2 * dimension)
    tags = meshes.meshtags(mesh, dimension - 1, facets, distances.argmin(axis=1).astype(np.int32))
    sides = [axis + end for axis in "xyz"[:dimension] for end in ("min", "max")]
    box = MeshFile(mesh, None, tags, {}, {side: tag for tag, side in enumerate(sides)}, None)
    with section.blame("crs"):
        projection = Projection(section.get("crs")) if "crs" in section else None
    return dataclasses.replace(box, projection=projection)


def _check_size(section: Section, cells: int, dimension: int, degree: int) -> None:
    if cells * math.comb(degree + dimension, dimension) ** 2 * _BYTES_PER_ENTRY > physical_memory():
        raise section.error(
            "",
            f"has {cells} cells of degree {degree}, too many for {physical_memory() / 1e9:.0f} GB "
            "of memory; use fewer cells or a lower degree",
        )
