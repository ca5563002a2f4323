"""Calibration recovers the parameters of closed-form plumes."""

import json

import numpy as np
import pytest
from helpers import unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.calibration.fit import Misfit
from dolfinx_minimax.calibration.report import describe
from dolfinx_minimax.cli import main

SPEED, DIFFUSIVITY = 0.6, 1e-3
TIMES = np.repeat(np.arange(1, 26) * 0.05, 2)
PLACES = np.resize([0.5, 0.8], len(TIMES))


def plume(x, t):
    variance = 0.05**2 + 2 * DIFFUSIVITY * t
    return 0.05 / np.sqrt(variance) * np.exp(-((x - 0.2 - SPEED * t) ** 2) / (2 * variance))


VALUES = plume(PLACES, TIMES) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))


def fit(parameters, fields, readings=None, until=1.25, **limits):
    V = unit_space("interval", 50)

    def build(values):
        uncertainty = dm.Uncertainty(**{name: values.get(v, v) for name, v in limits.items()})
        return dm.MinimaxFilter(
            dm.Transport(V, **fields(values)), uncertainty, dt=0.025, spread=False
        )

    return dm.fit(
        build, parameters, readings or dm.Readings(TIMES, PLACES, VALUES, 0.01), until=until
    )


def test_a_plume_that_arrives_at_the_wrong_time_is_found():
    parameters = {
        "speed": dm.Parameter(1.9, range=(0.1, 2)),
        "mixing": dm.Parameter(1e-4, range=(1e-5, 0.1)),
    }
    result = fit(
        parameters,
        lambda p: {
            "velocity": p["speed"],
            "diffusivity": p["mixing"],
            "initial": lambda x: plume(x[0], 0),
        },
        model=0.01,
    )
    assert result.values["speed"] == pytest.approx(SPEED, rel=0.01)
    assert result.values["mixing"] == pytest.approx(DIFFUSIVITY, rel=0.1)
    assert result.after.free_run < 0.02 < 0.2 < result.before.free_run
    assert not result.undetermined


def test_the_speed_is_found_though_the_release_is_unknown():
    result = fit(
        {"speed": dm.Parameter(0.3, range=(0.1, 2))},
        lambda p: {"velocity": p["speed"], "diffusivity": DIFFUSIVITY},
        initial=1.0,
        length=0.05,
    )
    assert result.values["speed"] == pytest.approx(SPEED, rel=0.03)
    assert result.after.forecast < result.before.forecast


def test_parameters_that_the_readings_cannot_tell_are_named():
    parameters = {name: dm.Parameter(0.8, range=(0.3, 2)) for name in ("a", "b", "downstream")}

    def fields(p):
        source = lambda x: p["downstream"] * 1e-9 * (x[0] > 0.97)  # noqa: E731
        return {
            "velocity": p["a"] * p["b"],
            "diffusivity": DIFFUSIVITY,
            "source": source,
            "initial": lambda x: plume(x[0], 0),
        }

    result = fit(parameters, fields)
    assert result.values["a"] * result.values["b"] == pytest.approx(SPEED, rel=0.01)
    assert "in b makes up" in result.undetermined["a"]
    assert "too little effect" in result.undetermined["downstream"]


def test_the_scale_of_the_model_error_is_estimated():
    rng, step, q, time = np.random.default_rng(1), 0.025, 2.0, 1e-3
    walk = np.cumsum(rng.normal(0, q * np.sqrt(2 * time * step), 120))
    readings = dm.Readings(step * np.arange(1, 121), [0.5], walk + rng.normal(0, 0.005, 120), 0.005)
    result = fit(
        {"q": dm.Parameter(0.2, range=(0.1, 20))},
        lambda p: {"velocity": 0},
        readings,
        3,
        model="q",
        time=time,
    )
    assert result.values["q"] == pytest.approx(q, rel=0.25)


@pytest.mark.parallel
def test_the_command_writes_a_case_that_runs_as_it_is(shared_tmp):
    folder = shared_tmp / "my case"
    if unit_space("interval", 4).mesh.comm.rank == 0:
        folder.mkdir()
        rows = "".join(
            f"{t},{x},{v},{'B' if x > 0.6 else 'A'}\n"
            for t, x, v in zip(TIMES, PLACES, VALUES + 5 * (PLACES > 0.6), strict=True)
        )
        (folder / "data.csv").write_text("time,x,value,station\n" + rows)
        (folder / "case.toml").write_text(
            """mesh = { box = [[0], [1]], cells = [50] }  # a remark
            transport.velocity = ["speed"]
            transport.diffusivity = 1e-3
            transport.initial = "exp(-(x - 0.2)**2 / 0.005)"
            uncertainty = { model = 0.01 }
            time = { end = 1.0, step = 0.05 }
            filter = { subdomains = 2 }
            sensors = [{ file = "data.csv", noise = 0.01, held_out = ["B"] }]
            parameters = { speed = { value = 0.4, range = [0.2, 1.0] } }
            """
        )
    fitted = shared_tmp / "elsewhere" / "fit" / "fitted.toml"
    assert main(["fit", str(folder / "case.toml"), "--out", str(fitted.parent)]) == 0
    assert "# a remark" in fitted.read_text()
    assert dm.Case(fitted).parameters["speed"].value == pytest.approx(SPEED, rel=0.03)
    assert main(["run", str(fitted), "--out", str(shared_tmp / "run")]) == 0
    summary = json.loads((shared_tmp / "run" / "summary.json").read_text())
    assert summary["stations"]["A"]["rms_innovation"] < 0.05
    assert summary["stations"]["B"]["bias"] == pytest.approx(5, abs=0.05)
    assert summary["warnings"][-1].startswith("station B: innovations of 5")


def spill(p):
    return {"velocity": SPEED, "diffusivity": p["mixing"], "initial": lambda x: plume(x[0], 0)}


@pytest.mark.parametrize(("guess", "range"), [(0.5, (0, 1e7)), (1e4, (1e-12, 1e9))])
def test_the_answer_is_found_in_a_sliver_of_the_range(guess, range):
    result = fit({"mixing": dm.Parameter(guess, range=range)}, spill, until=0.9, model=0.01)
    assert result.values["mixing"] == pytest.approx(DIFFUSIVITY, rel=0.1)
    assert not (result.undetermined or result.at_limit or result.not_found)


def late_spill(p):
    """The plume is released at the time ``when``, where it would have drifted by 0.2."""
    release = dm.Release([0.2 + 0.2 * SPEED], mass=0.05 * np.sqrt(2 * np.pi), time=p["when"])
    return {"velocity": SPEED, "diffusivity": 5e-3, "releases": release}


def test_a_time_far_from_its_first_guess_is_found():
    result = fit({"when": dm.Parameter(700.0, range=(0, 1e4))}, late_spill, until=0.9, model=0.01)
    assert result.values["when"] == pytest.approx(0.2, abs=0.02)


def test_a_search_that_fails_says_so_and_is_no_worse_than_its_start():
    with pytest.warns(UserWarning, match="the search found no value of when"):
        result = fit({"when": dm.Parameter(7.0, range=(5, 10))}, late_spill, until=0.5, model=0.01)
    assert (result.not_found, result.undetermined) == (("when",), {})
    assert result.after == result.before
    assert "data" not in next(describe(result))


def test_the_report_has_enough_digits_to_show_a_change():
    misfits = Misfit(0.123411, 0.5), Misfit(0.123402, 0.5)
    lines = list(describe(dm.Fit({"t": 1.7e9 + 12.5}, {"t": 0.3}, {}, (), *misfits, 1)))
    assert lines[0] == "t = 1700000012.5 ± 0.3"
    assert "0.123411 before, 0.123402 after" in lines[1]


def test_a_background_does_not_pass_for_an_explanation():
    def fields(p):
        def inflow(x, t):
            return 3 + np.exp(-(((t - p["when"]) / 0.1) ** 2)) + 0 * x[0]

        return {"velocity": 1.0, "initial": 3.0, "inflow": inflow}

    readings = dm.Readings(TIMES, PLACES, 3 + np.exp(-(((TIMES - PLACES - 0.3) / 0.1) ** 2)), 0.02)
    result = fit({"when": dm.Parameter(10, range=(0, 200))}, fields, readings, model=0.01)
    assert result.values["when"] == pytest.approx(0.3, abs=0.02)


def test_an_offset_is_not_taken_for_pollutant_nor_a_sliver_for_the_end_of_a_range():
    def fields(p):
        def initial(x):
            return p["height"] * plume(x[0], 0)

        return {"velocity": SPEED, "diffusivity": DIFFUSIVITY, "initial": initial}

    readings = dm.Readings(TIMES, PLACES, VALUES + 0.2, 0.01, offset=0.3)
    result = fit({"height": dm.Parameter(0, range=(0, 1e6))}, fields, readings, model=0.01)
    assert result.values["height"] == pytest.approx(1, abs=0.03)
    assert not result.at_limit


def test_a_mass_that_starts_at_zero_does_not_hide_its_place():
    def fields(p):
        def initial(x):
            return p["height"] * plume(x[0] + 0.2 - p["place"], 0)

        return {"velocity": SPEED, "diffusivity": DIFFUSIVITY, "initial": initial}

    parameters = {
        "height": dm.Parameter(0, range=(0, 1e4)),
        "place": dm.Parameter(0.9, range=(0, 1)),
    }
    result = fit(parameters, fields, until=0.75, model=0.01)
    assert result.values == pytest.approx({"height": 1, "place": 0.2}, rel=0.04)
