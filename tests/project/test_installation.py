"""The package as users get it: from a wheel, without DOLFINx, and with a cold form cache."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

TINY = """
mesh = { box = [[0], [1]], cells = [8] }
transport = { velocity = 1.0 }
uncertainty = { initial = 1.0 }
time = { end = 0.2, step = 0.1 }
filter = { subdomains = 2 }
sensors = [{ file = "one.csv", noise = 0.1 }]
probes = [{ name = "cut", at = [0.5] }]
"""


def call(*command, cwd, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300
    )


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds the package, installed from a wheel built from a copy of the source."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "dolfinx_minimax", source / "dolfinx_minimax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    options = "--no-deps", "--no-build-isolation", "--no-index"
    built = call(sys.executable, "-m", "pip", "wheel", *options, ".", cwd=source)
    assert built.returncode == 0, built.stderr
    (wheel,) = source.glob("*.whl")
    call(
        sys.executable, "-m", "pip", "install", *options, "--target", target, wheel, cwd=source
    ).check_returncode()
    return target


def test_the_wheel_runs_a_case_outside_the_checkout(installed, tmp_path):
    path = os.pathsep.join([str(installed), os.environ.get("PYTHONPATH", "")])
    code = "import dolfinx_minimax; print(dolfinx_minimax.__file__)"
    assert call(sys.executable, "-c", code, cwd=tmp_path, PYTHONPATH=path).stdout.startswith(
        str(installed)
    )
    for arguments in (("init", "case"), ("run", "case/case.toml", "--out", "out")):
        done = call(
            installed / "bin" / "dolfinx-minimax", *arguments, cwd=tmp_path, PYTHONPATH=path
        )
        assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["readings_used"] > 0


def test_without_dolfinx_the_command_says_how_to_get_it(installed, tmp_path):
    command = sys.executable, "-S", installed / "bin" / "dolfinx-minimax", "--help"
    done = call(*command, cwd=tmp_path, PYTHONPATH=installed)
    assert done.returncode != 0
    assert "dolfinx/dolfinx:v0.11.0" in done.stderr
    assert "Traceback" not in done.stderr


def test_one_sensor_and_two_subdomains_on_four_ranks_with_a_cold_cache(tmp_path):
    (tmp_path / "case.toml").write_text(TINY)
    (tmp_path / "one.csv").write_text("time,x,value\n0.1,0.5,1.0\n")
    command = sys.executable, "-m", "dolfinx_minimax", "run", "case.toml", "--out"
    done = call(
        "mpiexec", "-n", "4", *command, "four", cwd=tmp_path, XDG_CACHE_HOME=tmp_path / "cache"
    )
    assert done.returncode == 0, done.stderr
    assert any((tmp_path / "cache" / "fenics").iterdir())
    call(*command, "one", cwd=tmp_path, XDG_CACHE_HOME=tmp_path / "cache").check_returncode()
    one, four = (
        float((tmp_path / out / "probes.csv").read_text().split(",")[-2]) for out in ("one", "four")
    )
    assert one > 0.01
    assert four == pytest.approx(one, rel=1e-9)


def test_a_later_dolfinx_is_refused(tmp_path):
    code = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.12.0'; import dolfinx_minimax"
    assert "this is version 0.12.0" in call(sys.executable, "-c", code, cwd=tmp_path).stderr


def test_without_a_compiler_the_command_says_so_in_one_line(tmp_path):
    (tmp_path / "case.toml").write_text(TINY)
    (tmp_path / "one.csv").write_text("time,x,value\n")
    command = sys.executable, "-m", "dolfinx_minimax", "run", "case.toml", "--out", "out"
    done = call(*command, cwd=tmp_path, CC="absent-cc", XDG_CACHE_HOME=tmp_path / "cache")
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "C compiler 'absent-cc'" in line
