import gc
from pathlib import Path

from mpi4py import MPI

import pytest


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
