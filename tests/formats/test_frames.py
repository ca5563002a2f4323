"""Flows and meshes from VTK and XDMF series, as DOLFINx and OpenFOAM write them."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

pyvista, h5py = pytest.importorskip("pyvista"), pytest.importorskip("h5py")

SHAPES = dolfinx.mesh.CellType
POINTS = np.random.default_rng(0).random((3, 20))


def current(x, t, degree=1):
    return np.array([x[1] ** degree + t, 2 * x[0], x[0] - x[2]])


def write_series(path, shape, degree=1, comm=MPI.COMM_SELF):
    """Write the current at the times 0 and 2, beside a depth."""
    if shape in (SHAPES.triangle, SHAPES.quadrilateral):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 2, shape)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2, shape)
    dimension = mesh.topology.dim
    u, depth = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree, size)), name=name)
        for name, size in (("w", (dimension,)), ("depth", ()))
    )
    depth.interpolate(lambda x: 1 + x[0])
    is_xdmf = path.suffix == ".xdmf"
    with (dolfinx.io.XDMFFile if is_xdmf else dolfinx.io.VTKFile)(comm, path, "w") as file:
        if is_xdmf:
            file.write_mesh(mesh)
        for t in (0.0, 2.0):
            u.interpolate(lambda x, t=t: current(x, t, degree)[:dimension])
            for field in (u, depth) if is_xdmf else ([u, depth],):
                file.write_function(field, t)
    comm.Barrier()
    return mesh


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


@pytest.mark.parametrize(("name", "degree"), [("u.xdmf", 1), ("u.pvd", 1), ("u.pvd", 2)])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_series_from_dolfinx_comes_back(shape, name, degree, tmp_path):
    mesh = write_series(path := tmp_path / name, SHAPES[shape], degree)
    dimension, flow = mesh.topology.dim, dm.read_flow(path)
    points = np.hstack([POINTS, mesh.geometry.x.T])
    assert (flow.origin, flow.start, flow.end) == (None, 0, 2)
    assert_allclose(flow(points, 0.5), current(points, 0.5, degree)[:dimension], atol=1e-6)
    assert_allclose(dm.read_depth(path)(points, 1), 1 + points[0], atol=1e-6)
    again = dm.read_mesh(path, MPI.COMM_SELF).mesh
    assert (again.topology.cell_type, cell_count(again)) == (SHAPES[shape], cell_count(mesh))
    with pytest.raises(dm.InputError, match="outside the flow's grid"):
        flow(POINTS + 2, 0)


@pytest.mark.parallel
def test_a_series_written_in_parallel_is_one_mesh(shared_tmp):
    mesh = write_series(path := shared_tmp / "u.pvd", SHAPES.triangle, comm=MPI.COMM_WORLD)
    assert_allclose(dm.read_flow(path)(POINTS, 1), current(POINTS, 1)[:2], atol=1e-6)
    again = dm.read_mesh(path).mesh
    assert (cell_count(again), again.topology.index_map(0).size_global) == (cell_count(mesh), 12)


@pytest.mark.parametrize("layers", [1, 3])
def test_a_series_from_openfoam_has_values_in_cells_and_may_be_one_cell_thick(layers, tmp_path):
    axes = np.meshgrid(*(np.linspace(0, 1, n + 1) for n in (3, 3, layers)), indexing="ij")
    grid = pyvista.StructuredGrid(*axes).cast_to_unstructured_grid()
    for t in (10, 20):
        grid.cell_data["U"] = current(grid.cell_centers().points.T, t).T
        grid.cell_data["vorticity"] = 0 * grid.cell_data["U"]
        grid.field_data["TimeValue"] = [t]
        pyvista.MultiBlock({"internal": grid, "wall": pyvista.Plane()}).save(tmp_path / f"{t}.vtm")
    listed = [{"name": f"{t}.vtm", "time": t} for t in (10, 20)]
    series = tmp_path / "case.vtm.series"
    series.write_text(json.dumps({"file-series-version": "1.0", "files": listed}))
    dimension, middle = 2 + (layers > 1), np.full((3, 1), 0.45)
    for paths in (series, str(tmp_path / "*.vtm")):
        assert_allclose(dm.read_flow(paths)(middle, 15), current(middle, 15)[:dimension], atol=1e-6)
    mesh = dm.read_mesh(series).mesh
    assert (mesh.topology.dim, cell_count(mesh)) == (dimension, 9 * layers)


def test_a_case_in_3d_takes_its_mesh_and_its_flow_from_a_series(tmp_path, capsys):
    write_series(tmp_path / "u.pvd", SHAPES.tetrahedron)
    rest = 'transport = { velocity = { file = "u.pvd" } }\ntime = { end = 1, step = 1 }\n'
    (tmp_path / "case.toml").write_text('mesh = { file = "u.pvd" }\n' + rest)
    assert main(["check", str(tmp_path / "case.toml")]) == 0
    assert "3 m/s at most" in capsys.readouterr().out  # (2, 2, 1) at t = 1
    (tmp_path / "case.toml").write_text(
        "mesh = { box = [[0, 0], [1, 1]], cells = [2, 2] }\n" + rest
    )
    with pytest.raises(dm.InputError, match="needs a 3D mesh"):
        dm.Case(tmp_path / "case.toml").build()


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("triangle", 3), ("triangle", 5), ("quadrilateral", 4), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_a_high_degree_is_exact_for_its_polynomials(shape, degree, tmp_path):
    mesh = write_series(tmp_path / "u.pvd", SHAPES[shape], degree)
    points = np.hstack([POINTS, mesh.geometry.x.T])
    expected = current(points, 1, degree)[: mesh.topology.dim]
    assert_allclose(dm.read_flow(tmp_path / "u.pvd")(points, 1), expected, atol=1e-10)


@pytest.mark.parametrize(("names", "start"), [("up", 0.0), ("ff", 0.5)])
def test_a_mesh_and_other_fields_may_be_written_beside_the_current(names, start, tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    u, p = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
        for name, element in zip(names, [("Lagrange", 2, (2,)), ("Lagrange", 1)], strict=True)
    )
    p.x.array[:] = 7
    with dolfinx.io.VTKFile(mesh.comm, path := tmp_path / "u.pvd", "w") as file:
        file.write_mesh(mesh)
        for t in (start, 2.0):
            u.interpolate(lambda x, t=t: current(x, t, 2)[:2])
            file.write_function(u, t)
            file.write_function(p, t)
        file.write_function(p, 3.0)
    flow = dm.read_flow(path)
    assert (flow.start, flow.end) == (start, 2)
    assert_allclose(flow(POINTS, 1), current(POINTS, 1, 2)[:2], atol=1e-6)
    assert_allclose(dm.read_depth(path, variables=names[1])(POINTS, 3), 7)
    assert cell_count(dm.read_mesh(path, MPI.COMM_SELF).mesh) == 8


def test_a_flow_on_mixed_cells_in_xdmf(tmp_path):
    def item(shape, numbers):
        return f'<DataItem Dimensions="{shape}">{numbers}</DataItem>'

    points = item("5 2", "0 0  1 0  1 1  0 1  2 0")
    cells = item(13, "2 2 0 1  5 0 1 2 3  4 1 4 2")
    (tmp_path / "u.xdmf").write_text(
        f'<Xdmf><Grid><Topology TopologyType="Mixed">{cells}</Topology><Geometry>{points}'
        f'</Geometry><Attribute Name="u">{points}</Attribute></Grid></Xdmf>'
    )
    at = np.array([[0.3, 1.2, 0.5], [0.6, 0.3, 0]])
    assert_allclose(dm.read_flow(tmp_path / "u.xdmf")(at, 0), at, atol=1e-9)


def test_doubtful_and_damaged_series_are_refused(tmp_path, caplog):
    for name in ("u.pvd", "u.xdmf"):
        write_series(tmp_path / name, SHAPES.triangle)
    with pytest.raises(dm.InputError, match=r"no field 'v'.*w, depth"):
        dm.read_flow(tmp_path / "u.pvd", variables="v")
    with pytest.raises(dm.InputError, match="no time of its own"):
        dm.read_flow(str(tmp_path / "*.vtu"))
    last = max(tmp_path.glob("*.vtu"))
    for path in (last, tmp_path / "u.h5"):
        path.write_bytes(path.read_bytes()[:-200])
    for name in ("u.pvd", "u.xdmf"):
        with pytest.raises(dm.InputError, match="cut off"):
            dm.read_flow(tmp_path / name)(POINTS, 2)
    with pytest.raises(dm.InputError, match="cut off"):
        dm.read_flow(last)
    assert not caplog.records


def test_copies_of_a_node_that_differ_by_rounding_are_one(tmp_path):
    grid = pyvista.Plane(i_resolution=2, j_resolution=2).cast_to_unstructured_grid()
    grid = grid.separate_cells()
    grid.points = grid.points.astype(float) + 1e-16 * np.arange(48).reshape(16, 3)
    grid.save(tmp_path / "u.vtu")
    assert len(dm.read_mesh(tmp_path / "u.vtu").mesh.geometry.x) == 9


def test_a_mesh_that_moves_is_refused(tmp_path):
    grid = pyvista.Plane().cast_to_unstructured_grid()
    for t in (0, 1):
        grid.field_data["TimeValue"] = [t]
        grid.translate([t, 0, 0]).save(tmp_path / f"{t}.vtu")
    with pytest.raises(dm.InputError, match="mesh changes with time"):
        dm.read_flow(str(tmp_path / "*.vtu"), variables="Normals")(np.zeros((3, 1)), 1)


def test_a_mesh_is_unpacked_if_the_hdf5_of_dolfinx_lacks_its_filter(tmp_path):
    write_series(tmp_path / "u.xdmf", SHAPES.triangle)
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        points = file.pop("Mesh/mesh/geometry")[...]
        # Only h5py has this filter, which is skipped where it gains nothing.
        file.create_dataset(
            "Mesh/mesh/geometry",
            data=points,
            compression="lzf",
            chunks=(999, 2),
            maxshape=(None, 2),
        )
    assert cell_count(dm.read_mesh(tmp_path / "u.xdmf").mesh) == 12
