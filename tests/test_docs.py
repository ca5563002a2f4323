"""The manual's examples run, its links lead somewhere, and its map of the code is true."""

import ast
import csv
import json
import re
import shlex
from pathlib import Path

import pytest

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("errors", "_platform", "parallel", "problem", "discretisation", "estimation"),
    *("certification", "calibration", "files", "plots", "cli"),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


EXAMPLES = {f"{p.stem}-{i}": code for p in PAGES for i, code in enumerate(blocks(p, "python"), 1)}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_python_example_runs(name, tmp_path, monkeypatch, request):
    if "bay.nc" in EXAMPLES[name]:
        bay = request.getfixturevalue("shared_data") / "flows" / "sfbofs_fvcom.nc"
        (tmp_path / "bay.nc").symlink_to(bay)
    monkeypatch.chdir(tmp_path)
    exec(compile(EXAMPLES[name], name, "exec"), {"__name__": "__main__"})


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(ROOT / "docs" / "tutorial.md", "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    spill = tmp_path / "spill"
    before, after = (
        json.loads((spill / run / "summary.json").read_text()) for run in ("results", "fitted")
    )
    assert (
        after["stations"]["check"]["rms_innovation"] < before["stations"]["check"]["rms_innovation"]
    )
    assert dm.Case(spill / "fit" / "fitted.toml").parameters["speed"].value == pytest.approx(
        0.3, abs=0.01
    )
    with (spill / "fitted" / "certificate.csv").open() as file:
        assert [row["verdict"] for row in csv.DictReader(file) if row["probe"] == "intake"][
            -1
        ] == "above"
    assert (spill / "results" / "plots" / "fields.gif").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in dm.__all__ if f"`{name}" not in text] == []


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        package = ROOT / "dolfinx_minimax"
        for file in [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]:
            modules = [
                n.module
                for n in ast.walk(ast.parse(file.read_text()))
                if isinstance(n, ast.ImportFrom)
            ]
            used = {
                module.split(".")[1] for module in modules if module.startswith("dolfinx_minimax.")
            }
            assert used <= set(LAYERS[: rank + 1]), file
