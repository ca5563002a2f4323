import gc
from pathlib import Path

from mpi4py import MPI

import pytest
from result_folders import NAMES, command, write_case, write_readings


def pytest_collection_finish():
    gc.freeze()  # so that no collection of garbage goes through the libraries again


@pytest.fixture(autouse=MPI.COMM_WORLD.size > 1)
def collect_garbage_together():
    """DOLFINx's solvers are freed collectively, so ranks must not each pick their own moment."""
    gc.disable()
    yield
    gc.collect()


@pytest.fixture
def shared_data():
    """The folder of other people's files, which is kept outside the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real test files are not in ../shared/data")
    return folder


@pytest.fixture
def shared_tmp(tmp_path_factory):
    """One temporary folder for all ranks."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """A dated and certified run whose stations and probes have awkward names."""
    folder = tmp_path_factory.mktemp("named")
    places = [(0.3, 0.5), (0.6, 0.4), (0.5, 0.7)]
    write_readings(folder, until=1.0, stations=dict(zip(NAMES, places, strict=True)))
    probes = [{"name": name, "at": [0.75 + i / 4, 0.5], "limit": 2} for i, name in enumerate(NAMES)]
    time = {"start": "2026-05-01T06:00:00Z"}
    write_case(folder, probes=probes, time=time, uncertainty={"model": 200.0, "initial": 3.0})
    assert command("run", folder) == 0
    assert command("certify", folder, "--every", "1") == 0
    return folder / "out"
