"""The manual's examples run, its links lead somewhere, and its map of the code is true."""

import ast
import csv
import graphlib
import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomlkit

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "dolfinx_minimax"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *(
        "errors",
        "_platform",
        "caching",
        "algebra",
        "parallel",
        "problem",
        "discretisation",
        "estimation",
    ),
    *("smoothing", "location"),
    *("certification", "calibration", "formats", "case", "results", "plots", "cli"),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


EXAMPLES = {f"{p.stem}-{i}": code for p in PAGES for i, code in enumerate(blocks(p, "python"), 1)}
# In a fresh process, some builds of DOLFINx find MPI only if mpi4py is loaded first. Starting one
# is slow, so for each module that an example loads first, the shortest such example gets one.
FRESH = {
    re.findall(r"^(?:from|import) (mpi4py|dolfinx\w*)", EXAMPLES[name], re.MULTILINE)[0]: name
    for name in sorted(EXAMPLES, key=lambda name: -len(EXAMPLES[name]))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_python_example_runs(name, tmp_path, monkeypatch, request):
    if "bay.nc" in EXAMPLES[name]:
        bay = request.getfixturevalue("shared_data") / "flows" / "sfbofs_fvcom.nc"
        (tmp_path / "bay.nc").symlink_to(bay)
    monkeypatch.chdir(tmp_path)
    if name in FRESH.values():
        subprocess.run([sys.executable, "-c", EXAMPLES[name]], check=True, timeout=300)
    else:
        exec(compile(EXAMPLES[name], name, "exec"), {"__name__": "__main__"})


def test_the_example_in_the_readme_is_short():
    assert len(EXAMPLES["README-1"].splitlines()) < 20


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(ROOT / "docs" / "tutorial.md", "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
        if " init " in line:  # most of the time would go to drawing the frames
            with Path("spill/case.toml").open("a") as case:
                case.write("\n[output]\nevery = 20\n")
    spill = tmp_path / "spill"
    before, after = (
        json.loads((spill / run / "summary.json").read_text())["stations"]["check"]
        for run in ("results", "fitted")
    )
    assert after["rms_innovation"] < before["rms_innovation"]
    speed = dm.Case(spill / "fit" / "fitted.toml").parameters["speed"]
    assert speed.value == pytest.approx(0.3, abs=0.01)
    with (spill / "fitted" / "certificate.csv").open() as file:
        verdicts = [row["verdict"] for row in csv.DictReader(file) if row["probe"] == "intake"]
    assert verdicts[20] == "undecided" and verdicts[-1] == "above"
    (statement,), (intake, mass) = (
        csv.DictReader((spill / name).read_text().splitlines())
        for name in ("fitted/exceedance.csv", "tight/certificate.csv")
    )
    assert statement["verdict"] == intake["verdict"] == "above"
    assert 850 <= float(statement["earliest"]) < 960  # when the truth gets there
    assert 16_000 < float(mass["lower"]) < 28_274 < float(mass["upper"]) < 60_000
    assert (spill / "results" / "plots" / "fields.gif").exists()
    source = json.loads((spill / "leak" / "source.json").read_text())
    assert [*source["at"], source["rate"]] == pytest.approx([62, 76, 1.5], rel=0.1)


def test_the_tables_that_the_manual_shows_make_a_case(tmp_path, shared_data):
    """Each example takes the place of the same tables in the first, which is a whole case."""
    (tmp_path / "currents").mkdir()
    for name in ("bay.nc", "currents/a.nc"):
        (tmp_path / name).symlink_to(shared_data / "flows" / "sfbofs_fvcom.nc")
    rows = (f"2024-05-23 01:00,-122.49,37.88,0.5,{name}" for name in ("S1", "S3", "S5"))
    (tmp_path / "buoys.csv").write_text("\n".join(["time,lon,lat,value,station", *rows]))
    (tmp_path / "pier.csv").write_text("time,Temp\n2024-05-23 01:00,12.5\n")
    whole = tomllib.loads(blocks(ROOT / "docs" / "case-file.md", "toml")[0])
    examples = [text for page in PAGES for text in blocks(page, "toml") if text.startswith("[")]
    assert len(examples) > 5
    for text in examples:
        (tmp_path / "case.toml").write_text(tomlkit.dumps(whole | tomllib.loads(text)))
        assert dm.Case(tmp_path / "case.toml").build().step().step == 1


SCRIPTS = {
    f"{page.stem}-{i}": script
    for page in PAGES
    for i, script in enumerate(blocks(page, "sh"), 1)
    if script.startswith("dolfinx-minimax") and page.stem != "tutorial"
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_commands_of_a_page_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "."])
    coarse = Path("case.toml").read_text().replace("[60, 20]", "[18, 6]")
    for file, end in (("case.toml", "1200"), ("now.toml", "200"), ("ahead.toml", "400")):
        Path(file).write_text(coarse.replace("1200.0", end).replace("step = 10.0", "step = 100"))
    for line in SCRIPTS[name].splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "dolfinx-minimax":
            assert main(arguments) == 0
        else:
            subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in dm.__all__ if f"`{name}" not in text] == []


def imports():
    """Yield the dotted paths, within the package, of each module and of each name it imports."""
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
                for name in node.names:
                    target = *node.module.split(".")[1:], name.name
                    yield file.relative_to(PACKAGE).with_suffix("").parts, target


def test_imports_run_down_the_layers():
    for source, target in imports():
        if source[0] not in ("__init__", "__main__"):
            assert LAYERS.index(target[0]) <= LAYERS.index(source[0]), (source, target)


def test_no_two_parts_of_any_folder_need_each_other():
    order = graphlib.TopologicalSorter()
    for source, target in imports():
        depth = 1 + [a == b for a, b in zip(source, target, strict=False)].index(False)
        order.add(source[:depth], target[:depth])
    assert len(list(order.static_order())) > len(LAYERS)


def test_the_map_of_the_code_names_every_folder():
    text = (ROOT / "docs" / "code.md").read_text()
    folders = [file.parent.name for file in PACKAGE.glob("*/**/__init__.py")]
    assert [name for name in folders if f"{name}/`" not in text] == []
