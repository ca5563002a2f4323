"""What was written against a release, or stored by one, still works.

``fixtures/interface.toml`` lists what has been released. Add to it, and never take away.
``test_resume.py`` has the stored checkpoint.
"""

import copy
import functools
import inspect
import re
import shutil
import tomllib
from pathlib import Path

import pytest
import tomlkit

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = tomllib.loads((FIXTURES / "interface.toml").read_text())


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_takes_the_same_arguments(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), dm))
    positional, _, keywords = (part.split() for part in RELEASED["calls"][name].partition("*"))
    names = [word.rstrip("=") for word in positional]
    assert list(signature.parameters)[: len(names)] == names
    signature.bind(*names, **dict.fromkeys(word.rstrip("=") for word in keywords))
    signature.bind(**dict.fromkeys(word for word in positional + keywords if word[-1] != "="))


def test_all_that_is_public_is_listed_and_stays():
    listed = {name.split(".")[0] for name in RELEASED["calls"]} | {*RELEASED["attributes"]}
    assert listed == set(dm.__all__)


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_a_released_result_has_the_same_attributes(name):
    kind = getattr(dm, name)
    known = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    assert set(RELEASED["attributes"][name].split()) <= known


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_takes_the_same_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    offered = re.findall(r"--[a-z-]+", capsys.readouterr().out)
    assert set(RELEASED["flags"][command].split()) <= set(offered)


@pytest.mark.parametrize("table", RELEASED["tables"], ids=lambda table: table["name"])
def test_a_released_table_of_a_case_takes_the_same_keys(table, tmp_path):
    def is_known(key):
        case = holder = copy.deepcopy(RELEASED["case"] | table.get("given", {}))
        for part in table["name"].split("."):
            holder = holder.setdefault(part, {})
        holder.setdefault(key, 1)
        (tmp_path / "case.toml").write_text(tomlkit.dumps(case))
        try:
            dm.Case(tmp_path / "case.toml").build()
        except dm.InputError as error:
            return "is an unknown key" not in str(error)
        return True

    assert not is_known("nonsense")
    assert [key for key in table["keys"].split() if not is_known(key)] == []


def test_results_of_format_1_are_drawn_whole(tmp_path):
    out = shutil.copytree(FIXTURES / "format_1" / "out", tmp_path / "out")
    assert main(["plot", str(out)]) == 0
    drawn = {file.name for file in (out / "plots").iterdir()}
    assert drawn == {"fields.png", "fields.gif", "probes.png", "readings.png"}
    (legend,) = dm.plot_probes(out).legends
    assert any(
        "bound" in text.get_text() and "spread" not in text.get_text() for text in legend.texts
    )
