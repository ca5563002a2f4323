import subprocess
import sys

from mpi4py import MPI

import dolfinx
import netcdf_samples as samples
import numpy as np
import pytest
import ufl

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.meshes import read_mesh
from dolfinx_minimax.parallel import on_root

pyproj = pytest.importorskip("pyproj")

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
10 4 50 0
20 5 50 0
99 7 7 7
40 4 51 0
30 5 51 0
$EndNodes
$Elements
4
1 1 2 7 1 10 20
2 1 2 8 1 20 99
3 2 0 10 20 30
4 2 0 10 30 40
$EndElements
"""


@pytest.fixture(scope="module")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh cannot be loaded: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def save(gmsh, path, dim, version=4.1, binary=False, order=1, size=0.3, parametric=False):
    options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
    options |= {"MeshSizeMax": size, "SaveParametric": parametric}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    on_root(COMM, lambda: gmsh.write(str(path)))
    gmsh.option.setNumber("Mesh.SaveAll", 0)
    gmsh.clear()
    return path


def save_text(path, text):
    on_root(COMM, lambda: path.write_text(text))
    return path


def save_netcdf(folder, variables, **attributes):
    return on_root(COMM, lambda: samples.write(folder / "mesh.nc", variables, **attributes))


def corners(mesh, dim, entities=None):
    """Return the vertices of the given entities, or of all, gathered from their owners."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    owned = owned if entities is None else np.intersect1d(owned, entities)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, owned)
    return np.concatenate(COMM.allgather(mesh.geometry.x[nodes]))


def size(simplices):
    """Return the total length, area or volume."""
    dim = simplices.shape[1] - 1
    sides = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.linalg.det(sides @ sides.mT)).sum() / [1, 1, 2, 6][dim]


def group(file, kind, name):
    tags, names = getattr(file, f"{kind}_tags"), getattr(file, f"{kind}_groups")
    return corners(file.mesh, tags.dim, tags.find(names[name]))


def volume(mesh):
    form = dolfinx.fem.form(1 * ufl.dx(mesh, degree=4))
    return COMM.allreduce(dolfinx.fem.assemble_scalar(form))


def centres(simplices):
    points = simplices.mean(axis=1)
    return points[np.lexsort(points.round(3).T)]


@pytest.mark.parametrize("name", ["columbia_v22.msh", "headland_v41.msh"])
def test_real_gmsh_files_match_what_gmsh_reads(name, shared_data, gmsh):
    path = shared_data / "meshes" / name
    file = read_mesh(path)
    assert (file.mesh.geometry.dim, file.projection) == (2, None)

    gmsh.open(str(path))
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((numbers.max() + 1, 3))
    points[numbers] = coordinates.reshape(-1, 3)
    groups = gmsh.model.getPhysicalGroups()
    assert len(groups) == len(file.cell_groups) + len(file.facet_groups) > 0
    for dim, tag in groups:
        entities = gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
        nodes = np.concatenate([gmsh.model.mesh.getElements(dim, e)[2][0] for e in entities])
        found = group(file, "cell" if dim == 2 else "facet", str(tag))
        np.testing.assert_allclose(centres(found), centres(points[nodes.reshape(-1, dim + 1)]))
    assert len(corners(file.mesh, 2)) == len(gmsh.model.mesh.getElementsByType(2)[0])
    gmsh.clear()


@pytest.mark.parametrize("crs", [None, "EPSG:32610"])
def test_the_real_fvcom_mesh_keeps_its_triangles(crs, shared_data):
    path = shared_data / "flows" / "sfbofs_fvcom.nc"
    lon, lat, nv = samples.raw(path, "lon", "lat", "nv")
    nv = nv.T.astype(int) - 1
    file = read_mesh(path, crs=crs)
    geod = pyproj.Geod(ellps="WGS84")
    area = sum(abs(geod.polygon_area_perimeter(lon[cell], lat[cell])[0]) for cell in nv)
    assert size(corners(file.mesh, 2)) == pytest.approx(area, rel=1e-3 if crs else 1e-6)

    cells = nv[file.mesh.topology.original_cell_index]
    x, y, _ = file.mesh.geometry.x[file.mesh.geometry.dofmaps[0]].T
    found = np.sort(file.projection.to_lonlat(x.T, y.T), axis=2)
    np.testing.assert_allclose(found, np.sort([lon[cells] - 360, lat[cells]], axis=2), atol=1e-9)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_groups_and_mixed_cells(version, binary, gmsh, shared_tmp):
    left, right = (gmsh.model.occ.addRectangle(x, 0, 0, w, 1) for x, w in [(0, 1), (1, 2)])
    gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setRecombine(2, right)
    inlet = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 0.1, 1)[0][1]
    gmsh.model.addPhysicalGroup(2, [left, right], 1, "sea")
    gmsh.model.addPhysicalGroup(2, [left], 2, "inner harbour")
    gmsh.model.addPhysicalGroup(1, [inlet], 1, "inlet")
    file = read_mesh(save(gmsh, shared_tmp / "a.msh", 2, version, binary))

    assert file.cell_groups == {"sea": 1, "inner harbour": 2}
    assert size(corners(file.mesh, 2)) == pytest.approx(3)
    assert size(group(file, "cell", "inner harbour")) == pytest.approx(1)
    assert size(group(file, "cell", "sea")) == pytest.approx(2)
    assert size(group(file, "facet", "inlet")) == pytest.approx(1)
    assert not group(file, "facet", "inlet")[..., 0].any()


def test_cells_outside_any_group_are_kept(gmsh, shared_tmp):
    for x in (0, 1):
        gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
    gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 5)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    file = read_mesh(save(gmsh, shared_tmp / "a.msh", 2, parametric=True))
    assert size(corners(file.mesh, 2)) == pytest.approx(2)
    assert size(group(file, "cell", "5")) == pytest.approx(1)
    assert (file.facet_tags, file.facet_groups) == (None, {})


@pytest.mark.parametrize(("dim", "version"), [(1, 2.2), (3, 4.1)])
def test_lines_and_solids(dim, version, gmsh, shared_tmp):
    occ = gmsh.model.occ
    if dim == 1:
        occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(2, 0, 0))
    else:
        occ.addBox(0, 0, 0, 2, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [1])
    gmsh.model.addPhysicalGroup(dim - 1, [2], name="end")
    file = read_mesh(save(gmsh, shared_tmp / "a.msh", dim, version))
    assert file.mesh.geometry.dim == dim
    assert size(corners(file.mesh, dim)) == pytest.approx(2)
    assert size(group(file, "facet", "end")) == pytest.approx(1)
    np.testing.assert_allclose(group(file, "facet", "end")[..., 0], 2)


def test_second_order_cells_are_curved(gmsh, shared_tmp):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1])
    gmsh.model.addPhysicalGroup(1, [1], name="rim")
    file = read_mesh(save(gmsh, shared_tmp / "a.msh", 2, order=2))
    assert volume(file.mesh) == pytest.approx(np.pi, rel=1e-4)
    np.testing.assert_allclose(np.linalg.norm(group(file, "facet", "rim"), axis=2), 1)


@pytest.mark.parametrize("hexahedra", [False, True])
def test_second_order_solids_survive_xdmf(hexahedra, gmsh, shared_tmp):
    gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
    gmsh.model.occ.synchronize()
    if hexahedra:
        gmsh.model.mesh.setTransfiniteAutomatic()
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.model.addPhysicalGroup(2, [2], 9)
    first = read_mesh(save(gmsh, shared_tmp / "a.msh", 3, binary=True, order=2, size=0.5))
    with dolfinx.io.XDMFFile(COMM, shared_tmp / "a.xdmf", "w") as file:
        file.write_mesh(first.mesh)
        file.write_meshtags(first.facet_tags, first.mesh.geometry)
    second = read_mesh(shared_tmp / "a.xdmf")
    assert volume(second.mesh) == pytest.approx(2)
    np.testing.assert_allclose(group(second, "facet", "9")[..., 0], 2)
    assert len(group(second, "facet", "9")) == len(group(first, "facet", "9")) >= 4


def test_quadrangles_without_groups(gmsh, shared_tmp):
    gmsh.model.occ.addRectangle(0, 0, -5, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteAutomatic()
    file = read_mesh(save(gmsh, shared_tmp / "a.msh", 2, 2.2, binary=True))
    assert file.mesh.topology.cell_type == dolfinx.mesh.CellType.quadrilateral
    assert volume(file.mesh) == pytest.approx(2)
    assert file.cell_tags is file.facet_tags is None


def test_unused_nodes_stray_lines_and_windows_line_ends(shared_tmp):
    file = read_mesh(save_text(shared_tmp / "a.msh", SQUARE.replace("\n", "\r\n")))
    assert file.mesh.geometry.index_map().size_global == 4
    assert size(corners(file.mesh, 2)) == pytest.approx(1)
    assert (file.facet_groups, file.projection) == ({"7": 7}, None)


@pytest.mark.parametrize(
    "options", [{"crs": "EPSG:4326"}, {"lonlat": True}, {"lonlat": True, "crs": "EPSG:32631"}]
)
def test_degrees_are_projected_when_the_caller_says_so(options, shared_tmp):
    file = read_mesh(save_text(shared_tmp / "a.msh", SQUARE), **options)
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([4, 5, 5, 4], [50, 50, 51, 51])
    assert size(corners(file.mesh, 2)) == pytest.approx(area, rel=1e-3)


def test_a_metric_crs_only_places_a_mesh_in_metres(shared_tmp):
    file = read_mesh(save_text(shared_tmp / "a.msh", SQUARE), crs="EPSG:32631")
    assert size(corners(file.mesh, 2)) == pytest.approx(1)
    assert file.projection.crs.to_epsg() == 32631


def test_a_projection_that_stretches_the_mesh_is_pointed_out(shared_tmp):
    path = save_text(shared_tmp / "a.msh", SQUARE)
    with pytest.warns(UserWarning, match="changes lengths"):
        read_mesh(path, MPI.COMM_SELF, lonlat=True, crs="EPSG:3857")


def test_a_bed_level_in_z_is_dropped_on_request(shared_tmp):
    path = save_text(shared_tmp / "a.msh", SQUARE.replace("30 5 51 0", "30 5 51 -9"))
    with pytest.raises(InputError, match="flatten"):
        read_mesh(path)
    assert size(corners(read_mesh(path, flatten=True).mesh, 2)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.2 0 8", "4 0 8", "version 4 is not read"),
        ("$EndElements", "", r"no complete \$Elements"),
        ("4 2 0 10 30 40\n", "", "damaged"),
        ("5 50 0", "5 fifty 0", "damaged"),
        ("10 30 40", "10 30 41", "node 41"),
        ("40 4 51", "40 6 52", "collapsed"),
        ("40 4 51", "40 nan 51", "no coordinates"),
        ("2 1 2 8 1 20 99", "2 2 0 10 30 99", "more than two cells"),
        ("4 2 0 10 30 40", "4 6 0 10 20 30 40 99 10", "element type 6"),
        ("$Elements\n4", "$Elements\n2", "Physical Surface"),
        ("$MeshFormat", "Point(1) = {0, 0, 0};", "not a Gmsh"),
    ],
)
def test_bad_gmsh_files_are_refused_on_every_rank(old, new, message, shared_tmp):
    with pytest.raises(InputError, match=rf"bad\.msh: .*{message}"):
        read_mesh(save_text(shared_tmp / "bad.msh", SQUARE.replace(old, new)))


def test_files_without_a_mesh(shared_tmp):
    with pytest.raises(InputError, match=r"absent\.msh: No such file"):
        read_mesh(shared_tmp / "absent.msh")
    with pytest.raises(InputError, match=r"mesh\.nc: there is no 2D UGRID"):
        read_mesh(save_netcdf(shared_tmp, {"lon": ("lon", [1.0, 2.0], {})}))


@pytest.mark.parametrize("apart", [False, True])
def test_xdmf_with_tags(apart, shared_tmp):
    mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [4, 4])
    mesh.topology.create_connectivity(1, 2)
    main, facets = shared_tmp / "a.xdmf", shared_tmp / "facets.xdmf"
    for path in (main, facets):
        with dolfinx.io.XDMFFile(COMM, path, "w") as file:
            file.write_mesh(mesh)
            for dim in [1] if path == facets else [2] if apart else [1, 2]:
                entities = dolfinx.mesh.locate_entities(
                    mesh, dim, lambda x, dim=dim: x[0] < 0.1 + 0.5 * (dim - 1)
                )
                tags = dolfinx.mesh.meshtags(mesh, dim, entities, 10 + dim)
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, mesh.geometry)

    file = read_mesh(main, facet_file=facets if apart else None)
    assert size(corners(file.mesh, 2)) == pytest.approx(2)
    assert size(group(file, "cell", "12")) == pytest.approx(0.5)
    assert size(group(file, "facet", "11")) == pytest.approx(1)

    on_root(COMM, main.with_suffix(".h5").unlink)
    with pytest.raises(InputError, match=r"a\.h5 is missing"):
        read_mesh(main)


def test_xdmf_in_the_layout_of_meshio(shared_tmp):
    def item(kind, shape, values):
        return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML">{values}</DataItem>'

    text = f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Geometry GeometryType="XYZ">{item("Float", "5 3", "9 9 0 0 0 0 2 0 0 2 1 0 0 3 0")}</Geometry>
    <Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
    {item("Int", "2 3", "1 2 3 1 3 4")}</Topology>
    <Attribute Name="depth" Center="Cell">{item("Float", "2", "1.5 2.5")}</Attribute>
    <Attribute Name="gmsh:physical" Center="Cell">{item("Int", "2", "4 6")}</Attribute>
    </Grid></Domain></Xdmf>"""
    lines = f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Topology TopologyType="Polyline" NumberOfElements="3" NodesPerElement="2">
    {item("Int", "3 2", "4 1 0 1 2 4")}</Topology>
    <Attribute Name="name_to_read" Center="Cell">{item("Int", "3", "7 8 9")}</Attribute>
    </Grid></Domain></Xdmf>"""
    path, facet_file = shared_tmp / "a.xdmf", shared_tmp / "lines.xdmf"
    with pytest.raises(InputError, match="nodes that the mesh does not have"):
        read_mesh(
            save_text(path, text), facet_file=save_text(facet_file, lines.replace("4 1", "99 1"))
        )
    file = read_mesh(path, facet_file=save_text(facet_file, lines))
    assert file.facet_groups == {"7": 7}
    assert size(group(file, "facet", "7")) == pytest.approx(3)
    assert file.mesh.geometry.dim == 2
    assert [size(group(file, "cell", tag)) for tag in "46"] == pytest.approx([1, 3])


@pytest.mark.parametrize("epsg", [0, 28992])
def test_delft3d_faces_edge_types_and_crs(epsg, shared_tmp):
    x, y, faces = samples.mixed_faces()
    edges = np.array([[0, 5], [5, 10], [0, 1], [6, 7]]) + 1
    flags = {
        "location": "edge",
        "flag_values": [0, 1, 2, 3],
        "flag_meanings": "internal_closed internal boundary boundary_closed",
    }
    variables = samples.ugrid(100 * x, 100 * y, faces, edge_node_connectivity="edges") | {
        "edges": ("edge two", edges, {"start_index": 1}),
        "mesh2d_edge_type": ("edge", [2, 2, 3, 1], flags),
        "projected_coordinate_system": ("", 0, {"epsg": epsg, "grid_mapping_name": "Unknown"}),
    }
    file = read_mesh(save_netcdf(shared_tmp, variables))
    assert size(corners(file.mesh, 2)) == pytest.approx(1e4)
    assert size(group(file, "facet", "open")) == pytest.approx(50)
    assert size(group(file, "facet", "closed")) == pytest.approx(25)
    assert (file.projection.crs.to_epsg() if file.projection else 0) == epsg


def test_ugrid_across_the_date_line(shared_tmp):
    x, y, faces = samples.mixed_faces()
    lon = (179.9 + 0.2 * x + 180) % 360 - 180
    variables = samples.ugrid(lon, 0.1 * y, faces, (samples.LON, samples.LAT), start=0)
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([0, 0.2, 0.2, 0], [0, 0, 0.1, 0.1])
    file = read_mesh(save_netcdf(shared_tmp, variables))
    assert size(corners(file.mesh, 2)) == pytest.approx(area, rel=1e-5)


def test_faces_with_a_reflex_corner_or_many_corners(shared_tmp):
    x, y = np.array([[0, 2, 0.5, 0, 2, 1.0], [0, 0, 0.5, 2, 2, 3.0]])
    faces = np.array([[1, 2, 3, 0, -1], [1, 4, 5, 3, 2]])
    file = read_mesh(save_netcdf(shared_tmp, samples.ugrid(x, y, faces)))
    assert size(corners(file.mesh, 2)) == pytest.approx(5)


def test_cartesian_fvcom_with_open_nodes(shared_tmp):
    x, y, faces = samples.mixed_faces()
    variables = {name: ("node", 0 * x, {}) for name in ("lon", "lat")} | {
        "x": ("node", 8 * x, {"units": "meters"}),
        "y": ("node", 8 * y, {"units": "meters"}),
        "nv": ("three nele", faces[:8, 2::-1].T + 1, {}),
        "obc_nodes": ("nobc", [1, 6], {}),
    }
    file = read_mesh(save_netcdf(shared_tmp, variables))
    assert file.projection is None
    assert size(group(file, "facet", "open")) == pytest.approx(2)
    assert size(group(file, "facet", "closed")) == pytest.approx(18)


@pytest.mark.skipif(COMM.size > 1, reason="starts a process of its own")
def test_gmsh_files_need_no_extras(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["gmsh", "netCDF4", "cftime", "pyproj", "xarray", "h5py"]))
from mpi4py import MPI
import dolfinx_minimax.formats.flows
from dolfinx_minimax.formats.meshes import read_mesh
print(len(read_mesh({str(save_text(tmp_path / "a.msh", SQUARE))!r}).mesh.geometry.x))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "4"
