"""Real meshes and flows, against every row of the ``expected.csv`` beside them."""

import csv
import functools
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_models import at, outline

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main
from dolfinx_minimax.formats.geography import Projection

DATA = Path(__file__).parents[3] / "shared" / "data"


def rows(folder):
    if not (path := DATA / folder / "expected.csv").is_file():
        return [pytest.param({}, marks=pytest.mark.skip(reason="there is no ../shared/data"))]
    found = csv.DictReader(path.read_text().splitlines())
    return [
        pytest.param(row, id=f"{Path(row['file']).name}{row.get('index', '')}") for row in found
    ]


@pytest.mark.parametrize("row", rows("meshes"))
def test_a_real_mesh(row):
    file = dm.read_mesh(DATA / "meshes" / row["file"], lonlat=row["lonlat"] == "true")
    topology, (area, edges) = file.mesh.topology, outline(file)
    assert topology.index_map(0).size_global == int(row["nodes"])
    if row["polygons"] == "0":
        triangles = int(row["triangles"]) + 2 * int(row["quadrangles"])
        assert topology.index_map(2).size_global == triangles
    assert area.expected == pytest.approx(1e6 * float(row["area_km2"]), rel=2e-3)
    assert (np.diff(topology.connectivity(1, 2).offsets) == 1).sum() == int(row["boundary_edges"])
    counts = {"open": row["open_edges"], "closed": row["land_edges"]}
    assert edges == {name: int(count) for name, count in counts.items() if count}


@functools.cache
def field(name, layer):
    """Return a flow or a depth, and a projection whose x points east, if it is in degrees."""
    paths = [
        DATA / "flows" / name,
        *[DATA / "flows/north_sea_nemo/coordinates.nc"] * ("nemo" in name),
    ]
    projection = Projection("EPSG:3395") if name.endswith(".nc") else None
    if layer == "depth":
        return dm.read_depth(paths, projection=projection), projection
    return dm.read_flow(paths, projection=projection, layer=layer), projection


@pytest.mark.parametrize("row", rows("flows"))
def test_a_real_flow(row):
    wanted = {"mean": ("u", "v"), "surface": ("u_surface", "v_surface"), "depth": ("depth",)}
    # The point of a HEC-RAS cell is not the mean of its corners.
    slack = 0.1 * float(row["spread"]) if "hecras" in row["file"] else 1e-3
    for layer, columns in wanted.items():
        if row[columns[0]]:
            (flow, projection), t = field(row["file"], layer), float(row["seconds"])
            point = float(row["x"]), float(row["y"])
            found = flow(at(*(projection.to_mesh(*point) if projection else point)), t)
            assert_allclose(found.ravel(), [float(row[name]) for name in columns], atol=slack)
            assert flow.origin + timedelta(seconds=t) == datetime.fromisoformat(row["time"])


@pytest.mark.parametrize(
    ("name", "step", "place"),
    [("oresund_mike21.dfsu", 1800, [355000, 6170000]), ("flume_telemac2d.slf", 900, [-9000, 0])],
)
def test_a_real_model_runs_from_a_case_to_a_closed_budget(name, step, place, shared_data, tmp_path):
    file = f'{{ file = "{shared_data / "flows" / name}" }}'
    (tmp_path / "case.toml").write_text(
        f"mesh = {file}\ntransport = {{ velocity = {file}, depth = {file}, diffusivity = 5 }}\n"
        f"time = {{ end = {4 * step}, step = {step} }}\nfilter = {{ spread = false }}\n"
        f"releases = [{{ at = {place}, mass = 1000 }}]"
    )
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    *_, last = csv.DictReader((tmp_path / "out" / "budget.csv").read_text().splitlines())
    assert float(last["mass"]) + float(last["outflow"]) == pytest.approx(1000, rel=1e-8)
    assert abs(float(last["residual"])) < 1e-6
