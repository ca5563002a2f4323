"""The demos of the paper's experiments and of certificates, shortened."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DEMOS = Path(__file__).parents[2] / "demos"


def demo(name, out, *flags, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, DEMOS / f"demo_{name}.py", "--out", out, *flags]
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, timeout=300
    ).stdout


def error(folder):
    return json.loads((folder / "summary.json").read_text())["estimation_error"]


@pytest.mark.parametrize(
    ("name", "flags", "dofs", "worst"),
    [
        ("paper_loop", "--method paper --steps 10", 46**2, 0.2),
        ("paper_loop", "--degree 3 --steps 25 --no-spread", 46**2, 0.12),
        ("paper_channel", "--steps 40 --no-spread --seed 3", 301 * 16, 0.35),
        ("paper_channel", "--method free --steps 10", 301 * 16, 0.15),
    ],
)
def test_the_experiments_follow_the_plume(tmp_path, name, flags, dofs, worst):
    assert "results.pvd in ParaView" in demo(name, tmp_path, *flags.split())
    assert 0 < error(tmp_path) < worst
    assert json.loads((tmp_path / "summary.json").read_text())["dofs"] == dofs
    assert (tmp_path / "errors.png").exists()
    assert (tmp_path / "snapshots.png").exists()


def test_the_loop_is_the_same_on_two_ranks(tmp_path):
    for ranks in (1, 2):
        demo("paper_loop", tmp_path / str(ranks), "--steps", "8", ranks=ranks)
    assert error(tmp_path / "1") == pytest.approx(error(tmp_path / "2"), rel=1e-9)


def test_the_global_filter_reports_more_uncertainty_than_the_localised_one(tmp_path):
    demo("paper_uncertainty", tmp_path, "--steps", "2")
    report = json.loads((tmp_path / "uncertainty.json").read_text())
    assert report["median_spread_global"] > 10 * report["median_spread_localised"]


def test_the_certified_band_holds_the_truth_and_the_papers_indicator_does_not(tmp_path):
    printed = demo("certificate", tmp_path, "--steps", "15")
    assert printed.count("within the certified band at 100%") == 2
    assert "and within the spread at 0%" in printed
    assert len(np.genfromtxt(tmp_path / "paper" / "certificate.csv", delimiter=",")) == 16
