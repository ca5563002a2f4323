from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads the MPI library ahead of DOLFINx)

import pytest


@pytest.fixture
def shared_data():
    """The folder of other people's files, which is kept outside the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real test files are not in ../shared/data")
    return folder
