"""A dike that is dry ground in a file's depth, on a mesh so fine that patches have splines."""

import numpy as np
import pytest
from helpers import WORLD
from netcdf_samples import HOURS, X, Y, write
from result_folders import command, numbers, write_case

from dolfinx_minimax.discretisation.subdomains import lattice

pytestmark = pytest.mark.parallel


def write_dike(folder, first_hour, end):
    """The dike lies along y = 0.5, and is flooded from the second hour on."""
    x, y, hours = np.linspace(0, 1.5, 4), np.linspace(0, 1, 41), np.arange(first_hour, 5.0)
    depth = np.where(abs(y - 0.5) < 0.03, hours[:, None] - 1.5, 1.0).clip(0, 1)[..., None]
    name = {"standard_name": "sea_floor_depth_below_sea_surface", "units": "m"}
    axes = {"time": ("time", hours, HOURS), "y": ("y", y, Y), "x": ("x", x, X)}
    if WORLD.rank == 0:
        folder.mkdir(exist_ok=True)
        write(folder / "water.nc", axes | {"h": ("time y x", depth + 0 * x, name)})
        (folder / "buoys.csv").write_text("time,x,y,value\n1800,0.7,0.4,1\n12600,0.7,0.2,0.2\n")
        write_case(
            folder,
            mesh={"box": [[0, 0], [1.5, 1]], "cells": [45, 40]},
            transport={"velocity": [0, 0], "diffusivity": 0, "depth": {"file": "water.nc"}},
            uncertainty={"model": 0, "length": 0.3},
            time={"start": "2024-01-01T00:00:00Z", "end": 3600 * end, "step": 1800},
            filter={"subdomains": [2, 1]},
            probes=[{"name": "near", "at": [0.7, 0.4]}, {"name": "beyond", "at": [0.7, 0.6]}],
        )
    WORLD.barrier()


@pytest.fixture(autouse=True)
def lattices_on_small_meshes(monkeypatch):
    monkeypatch.setattr(lattice, "_FEW_CELLS", 0)


def test_a_reading_does_not_correct_the_water_beyond_it(shared_tmp):
    write_dike(shared_tmp, 0, end=0.5)
    assert command("run", shared_tmp) == 0
    found = numbers(shared_tmp / "out" / "probes.csv", "estimate")[-2:, 0]
    assert found == pytest.approx([1, 0], abs=0.03)


def test_a_run_resumes_with_files_that_no_longer_show_it(shared_tmp):
    whole, parts = shared_tmp / "whole", shared_tmp / "parts"
    for folder, first_hour, end in ((whole, 0, 4), (parts, 0, 3), (parts, 3, 4)):
        write_dike(folder, first_hour, end)
        assert command("run", folder, "--resume") == 0
    found, wanted = (
        numbers(f / "out" / "probes.csv", "estimate", "spread") for f in (parts, whole)
    )
    assert found == pytest.approx(wanted, abs=1e-8)
