#!/usr/bin/env bash
# Installs the package with the given extras, and writes .venv/environment for a shell to source.
#
# Where DOLFINx is importable, as in the official image, that one is used; if pip may not install
# beside it, as with a distribution's, through a .venv that sees it. Elsewhere, .venv gets
# conda-forge's build if there is a tool to install it, and otherwise a third-party wheel, which
# exists for Linux x86-64 and Python 3.12 or later.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-plot}

has_dolfinx() {
  "$1" -c 'from mpi4py import MPI; import dolfinx.fem.petsc, sys
sys.exit(tuple(map(int, dolfinx.__version__.split(".")[:2])) != (0, 11))' 2>/dev/null
}

recent_python() {
  local candidate
  for candidate in python3 python3.12 python3.13 python3.14 \
    "$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")"/versions/3.*/bin/python3; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  return 1
}

is_externally_managed() {
  python3 -c 'import os, sys, sysconfig
marker = os.path.join(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED")
sys.exit(sys.prefix != sys.base_prefix or not os.path.exists(marker))'
}

give_up() {
  echo "DOLFINx 0.11 is not installed, and $1. Use the Docker image: see the README." >&2
  exit 1
}

from_conda_forge() {
  local tool
  [ ! -f .venv/conda/complete ] || return 0
  [ ! -f .venv/pyvenv.cfg ] || return 1 # the wheel is there already
  tool=$(command -v micromamba || command -v mamba || command -v conda) || return 1
  echo "Installing DOLFINx from conda-forge ..."
  rm -rf .venv/conda
  if ! "$tool" create --quiet --yes --prefix "$PWD/.venv/conda" --override-channels \
    --channel conda-forge python=3.12 pip fenics-dolfinx=0.11 'petsc=*=real*' mpich \
    'libblas=*=*openblas' scipy >/dev/null; then
    echo "That failed, so the third-party wheel is tried." >&2
    return 1
  fi
  touch .venv/conda/complete
}

mkdir -p .venv
if has_dolfinx python3 && [[ "$(python3 -c 'import sys; print(sys.prefix)')" != "$PWD"/.venv* ]]; then
  : >.venv/environment
  if is_externally_managed; then
    if ! grep -qs 'include-system-site-packages = true' .venv/pyvenv.cfg; then
      # Debian's Python may lack ensurepip; its own pip then serves.
      python3 -m venv --clear --system-site-packages .venv >/dev/null 2>&1 ||
        python3 -m venv --clear --system-site-packages --without-pip .venv
    fi
    if ! .venv/bin/python3 -m pip --version >/dev/null 2>&1; then
      echo "This Python has no pip. Install your distribution's, such as python3-pip." >&2
      exit 1
    fi
    echo 'source .venv/bin/activate' >.venv/environment
  fi
elif from_conda_forge; then
  cat >.venv/environment <<'END'
export CONDA_PREFIX="$PWD/.venv/conda" PATH="$PWD/.venv/conda/bin:$PATH"
for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do source "$script"; done
END
else
  [ "$(uname -sm)" = "Linux x86_64" ] || give_up "there is no build to install for $(uname -sm)"
  if ! .venv/bin/python3 -m pip --version >/dev/null 2>&1; then
    python=$(recent_python) || give_up "there is no Python 3.12 or later with venv to install it in"
    "$python" -m venv --clear .venv
  fi
  echo 'source .venv/bin/activate' >.venv/environment
  extras="$extras,dolfinx"
fi

set +u
source .venv/environment
# A note inside the environment itself, so that a new container installs anew.
note=$(python3 -c 'import sys; print(sys.prefix)')/.dolfinx-minimax-$extras
wanted="$PWD $(cksum <pyproject.toml)"
if [ "$(cat "$note" 2>/dev/null)" != "$wanted" ]; then
  echo "Installing dolfinx-minimax[$extras] ..."
  # DOLFINx and PETSc were built with the NumPy that is there, if any, so it stays.
  python3 -c 'import numpy; print(f"numpy=={numpy.__version__}")' >.venv/kept.txt 2>/dev/null || true
  export PIP_ROOT_USER_ACTION=ignore
  python3 -m pip install --quiet --no-compile --constraint .venv/kept.txt --editable ".[$extras]"
  echo "$wanted" >"$note" 2>/dev/null || true
fi
