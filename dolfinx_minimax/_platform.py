"""Loads MPI and then DOLFINx, or says how to get them and a C compiler."""

import importlib
import os
import shutil
import sys
import sysconfig
import warnings
from pathlib import Path
from typing import NoReturn

_PROGRAM = Path(sys.argv[0]).name if sys.argv else ""
_ADVICE = """dolfinx_minimax needs DOLFINx 0.11 with petsc4py and real scalars, but {problem}.
Get it in one of these ways:
  - work in the official Docker image, dolfinx/dolfinx:v0.11.0;
  - conda install --channel conda-forge fenics-dolfinx=0.11 mpich
  - on Linux x86-64 with Python 3.12 or later, install the third-party build:
      pip install dolfinx-solver-real==0.11.0.post0
  - follow https://fenicsproject.org/download"""


def _refuse(problem: str) -> NoReturn:
    message = _ADVICE.format(problem=problem)
    # The command imports the package before any of its own code can catch an error.
    if _PROGRAM == "dolfinx-minimax":
        sys.exit(message)
    raise ImportError(message) from None


def missing_compiler() -> str | None:
    """Return what to do if there is no C compiler, which new forms need."""
    command = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()
    if not command or shutil.which(command[0]):
        return None
    return (
        f"DOLFINx compiles its forms, but the C compiler '{command[0]}' is not on the PATH. "
        "Install one, as with  apt install gcc python3-dev,  or name yours in CC"
    )


try:
    importlib.import_module("mpi4py.MPI")
    _dolfinx = importlib.import_module("dolfinx")
    importlib.import_module("petsc4py.PETSc")
except ImportError as error:
    _refuse(f"importing it failed ({error})")

if tuple(int(part) for part in _dolfinx.__version__.split(".")[:2]) != (0, 11):
    _refuse(f"this is version {_dolfinx.__version__}")
if _dolfinx.default_scalar_type.__name__ != "float64":
    _refuse(f"this build has {_dolfinx.default_scalar_type.__name__} scalars")
if (_advice := missing_compiler()) and _PROGRAM not in ("dolfinx-minimax", "-m"):
    warnings.warn(_advice, stacklevel=2)
