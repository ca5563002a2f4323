"""The mesh and the tags of an XDMF file, as DOLFINx or meshio writes it."""

import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.meshes.arrays import Groups, MeshArrays

_DIMENSIONS = {"polyv": 0, "polyl": 1, "edge_": 1, "trian": 2, "quadr": 2, "tetra": 3, "hexah": 3}
_DOMAIN = "/Xdmf/Domain"
_NOT_GROUPS = {"gmsh:geometrical", "gmsh:dim_tags"}
_TAGS_OF_FENICS = re.compile(r":/(MeshTags|MeshFunction|MeshValueCollection)/")


@dataclasses.dataclass(frozen=True)
class _Grid:
    path: Path
    name: str
    dim: int
    tag_names: list[str]
    uses_hdf5: bool

    def open(self) -> dolfinx.io.XDMFFile:
        # Reading on one rank keeps a damaged file from stranding the others inside HDF5.
        encodings = dolfinx.io.XDMFFile.Encoding
        encoding = encodings.HDF5 if self.uses_hdf5 else encodings.ASCII
        return dolfinx.io.XDMFFile(MPI.COMM_SELF, self.path, "r", encoding)


def read_xdmf(path: Path, facet_file: Path | None) -> MeshArrays:
    """Read the first grid of the highest dimension, and the first tags on its cells and facets."""
    try:
        return _read_files(path, facet_file, unpack=False)
    except RuntimeError:
        pass
    try:  # meshio compresses its data, and the HDF5 of some builds of DOLFINx has no gzip
        return _read_files(path, facet_file, unpack=True)
    except (RuntimeError, OSError) as error:
        raise InputError(f"DOLFINx cannot read it ({error}). Write the mesh again") from error


def _read_files(path: Path, facet_file: Path | None, unpack: bool) -> MeshArrays:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        of_facets = [] if facet_file is None else _grids(facet_file, Path(other), unpack)
        return _read(_grids(path, Path(one), unpack), of_facets, facet_file)


def _read(own: list[_Grid], of_facets: list[_Grid], facet_file: Path | None) -> MeshArrays:
    grids, main = of_facets + own, max(own, key=lambda grid: grid.dim)
    arrays = _read_grid(main)
    mesh = _mesh_using_every_node(arrays)
    cell_groups, facet_groups = (_groups(mesh, grids, dim) for dim in (main.dim, main.dim - 1))
    if facet_file is not None and facet_groups is None:
        raise InputError(f"{facet_file} has no tags on facets of this mesh. Check facet_file")
    return dataclasses.replace(arrays, cell_groups=cell_groups, facet_groups=facet_groups)


def _read_grid(grid: _Grid) -> MeshArrays:
    with grid.open() as file:
        shape, degree = file.read_cell_type(grid.name, _DOMAIN)
        cells = np.array(file.read_topology_data(grid.name, _DOMAIN))
        points = np.array(file.read_geometry_data(grid.name, _DOMAIN), dtype=float)
    arrays = MeshArrays(points, cells, basix.CellType[shape.name], degree)
    if cells.shape[1] != arrays.element(1).dim:
        raise InputError("its cells lack their interior nodes. Mesh with complete elements")
    _check_nodes(cells, len(points), grid)
    return arrays


def _check_nodes(entities: np.ndarray, count: int, grid: _Grid) -> None:
    if not entities.size or entities.min() < 0 or entities.max() >= count:
        raise InputError(
            f"the grid '{grid.name}' of {grid.path.name} is empty, or uses nodes that the mesh "
            "does not have. Write the mesh and its tags from the same source"
        )


def _mesh_using_every_node(arrays: MeshArrays) -> dolfinx.mesh.Mesh:
    """Give each unused node a cell of its own: DOLFINx aborts on reading tags if there are any."""
    count, gdim = arrays.points.shape
    unused = np.setdiff1d(np.arange(count), arrays.cells)
    width = arrays.cells.shape[1] - 1
    spare = count + np.arange(len(unused) * width).reshape(-1, width)
    cells = np.vstack([arrays.cells, np.column_stack([unused, spare])])
    points = np.vstack([arrays.points, np.zeros((spare.size, gdim))])
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, arrays.element(gdim), points)


def _grids(path: Path, scratch: Path, unpack: bool) -> list[_Grid]:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"the XML is damaged ({error}). Write the mesh again") from error
    items = root.findall(".//DataItem[@Format='HDF']")
    for name in {(item.text or "").strip().rpartition(":")[0] for item in items}:
        if not (path.parent / name).is_file():
            raise InputError(f"its data file {name} is missing. Keep the two together")
        if Path(name).name != path.with_suffix(".h5").name:
            raise InputError(f"DOLFINx needs it to be named like its data file {name}. Rename it")
    path = _respelt(path, root, scratch, items if unpack else [])
    grids = []
    for grid in root.findall("Domain/Grid[Topology]"):
        kind = grid.findall("Topology")[0].get("TopologyType", "")
        if (dim := _DIMENSIONS.get(kind.lower()[:5])) is None:
            raise InputError(
                f"the topology '{kind}' is not supported. Write cells of one kind, and put "
                "tagged facets in a grid or a file of their own"
            )
        grids.append(_Grid(path, grid.get("Name", ""), dim, list(_tag_names(grid)), bool(items)))
    if not grids:
        raise InputError("there is no grid with a topology. Write it with XDMFFile.write_mesh")
    return grids


def _respelt(
    path: Path, root: ElementTree.Element, scratch: Path, packed: list[ElementTree.Element]
) -> Path:
    """Return the file, or a copy without what DOLFINx cannot read.

    That is the short attribute ``Type``, and any compression of the ``packed`` items.
    """
    short = root.findall(".//Topology[@Type]") + root.findall(".//Geometry[@Type]")
    if not short and not packed:
        return path
    for element in short:
        element.attrib.setdefault(f"{element.tag}Type", element.attrib.pop("Type"))
    ElementTree.ElementTree(root).write(copy := scratch / path.name)
    if not packed:
        copy.with_suffix(".h5").symlink_to(path.with_suffix(".h5").resolve())
        return copy
    try:
        h5py = require("h5py", "vtk")
    except InputError as error:
        raise InputError(f"its data are damaged, or compressed. To unpack them, {error}") from None
    with (
        h5py.File(path.with_suffix(".h5")) as given,
        h5py.File(copy.with_suffix(".h5"), "w") as plain,
    ):
        for name in {(item.text or "").strip().rpartition(":")[2] for item in packed}:
            if name in given:
                plain[name] = given[name][...]
    return copy


def _holds_integers(item: ElementTree.Element) -> bool:
    if kind := item.get("DataType", item.get("NumberType")):
        return kind in ("Int", "UInt")
    # No type means floats, but FEniCS states none for its tags.
    if item.get("Format") == "HDF":
        return bool(_TAGS_OF_FENICS.search(item.text or ""))
    return bool(re.fullmatch(r"[\d\s-]+", item.text or ""))


def _tag_names(grid: ElementTree.Element) -> Iterator[str]:
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        for item in attribute.iterfind("DataItem"):
            if _holds_integers(item) and attribute.get("Name") not in _NOT_GROUPS:
                yield attribute.get("Name", "")


def _groups(mesh: dolfinx.mesh.Mesh, grids: list[_Grid], dim: int) -> Groups | None:
    grid = next((grid for grid in grids if grid.dim == dim and grid.tag_names), None)
    if grid is None:
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    with grid.open() as file:
        nodes = mesh.geometry.input_global_indices
        _check_nodes(file.read_topology_data(grid.name, _DOMAIN), len(nodes), grid)
        tags = file.read_meshtags(mesh, grid.name, grid.tag_names[0])
    entities = nodes[dolfinx.mesh.entities_to_geometry(mesh, dim, tags.indices)]
    return Groups(entities, tags.values.astype(np.int64))
