"""Pulses, narrow sources and releases bring their mass; fast and long steps are right or say so."""

import re

import numpy as np
import pytest
import tomlkit
import ufl
from dolfinx import fem
from helpers import WORLD, bump, gathered, last, unit_space
from scipy import integrate
from waters import free, integral, no_sea, walls

import dolfinx_minimax as dm
from dolfinx_minimax.case.expressions import FUNCTIONS, Expression
from dolfinx_minimax.case.spans import Span

LINE = {"box": [0, 100], "cells": 20}
PLANE = {"box": [[0, 0], [1000, 400]], "cells": [25, 10]}
SPACE = {"box": [[0, 0, 0], [100, 100, 100]], "cells": [4, 4, 4]}


@pytest.fixture
def run(shared_tmp):
    """Run a case that is given as tables, and return its states."""

    def run(mesh, transport, end, step, series="time,value\n0,0\n", **tables):
        case = {"mesh": mesh, "transport": {"velocity": 0} | transport, **tables}
        if WORLD.rank == 0:
            (shared_tmp / "series.csv").write_text(series)
            text = tomlkit.dumps(case | {"time": {"end": end, "step": step}})
            (shared_tmp / "case.toml").write_text(text)
        return list(dm.Case(shared_tmp / "case.toml").build(spread=False).run(until=end))

    return run


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("diffusivity", [0, 1])
@pytest.mark.parametrize(
    ("source", "seconds"),
    [
        ("where(10 < t < 70, 1, 0)", 60),
        ("abs(t - 401.3) < 0.001", 0.002),
        ("(t - 40)**2 < 4 and x >= 0", 4),
        ("mod(t, 130) > 129", 4),
        ("floor(t / 7) == 9", 7),
        ("t // 7 == 9", 7),
        ("sin(t / 50) > cos(0.01)", 2),
        ("exp(-((t - 47) / 0.1)**2)", 0.1 * np.sqrt(np.pi)),
        ("max(0, 1 - abs(t - 333) / 2)", 2),
        ("1 + (200 < t < 201)", 601),
    ],
)
def test_a_pulse_in_an_expression_brings_its_mass(source, seconds, diffusivity, run):
    states = run(LINE, {"source": source, "diffusivity": diffusivity}, 600, 300)
    assert integral(states[-1].estimate) == pytest.approx(100 * seconds, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the step is too long")
@pytest.mark.parametrize("inflow", [{"file": "series.csv"}, "where(10 < t < 70, 100, 0)"])
def test_a_pulse_at_the_inlet_brings_its_mass(inflow, run):
    series = "time,value\n0,0\n9,0\n11,100\n69,100\n71,0\n2400,0\n"
    model = {"velocity": 0.5, "diffusivity": 2.0, "inflow": inflow}
    states = run({"box": [0, 3000], "cells": 300}, model, 2400, 300, series)
    assert integral(states[-1].estimate) == pytest.approx(3000, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_any_series_is_integrated_exactly(seed, run):
    rng = np.random.default_rng(seed)
    times, values = np.sort([0, 600, *rng.uniform(0, 600, 12)]), rng.uniform(0, 1, 14)
    series = "time,value\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))
    source = {"file": "series.csv", "scale": "x / 5000"}
    releases = [{"at": 31.0, "rate": {"file": "series.csv", "scale": 2}}]
    states = run(LINE, {"source": source, "diffusivity": seed}, 600, 170, series, releases=releases)
    assert integral(states[-1].estimate) == pytest.approx(3 * integrate.trapezoid(values, times))


def test_a_series_still_has_to_cover_only_the_middles_of_the_steps(run):
    states = run(LINE, {"source": {"file": "series.csv"}}, 600, 300, "time,value\n100,1\n500,1\n")
    assert states[-1].estimate.x.array == pytest.approx(600)


def test_a_pulse_in_a_callable_or_in_ufl_brings_its_mass():
    V = unit_space("interval", 4)
    clock = fem.Constant(V.mesh, 0.0)
    for source in (lambda x, t: 10 < t < 70, ufl.conditional(abs(clock - 40) < 30, 1.0, 0.0)):
        state = free(dm.Transport(V, velocity=0.0, source=source, clock=clock), 300).step()
        assert state.estimate.x.array == pytest.approx(60, rel=2e-3)


def test_a_resolved_source_is_sampled_at_the_nodes_and_in_the_middle():
    V = unit_space("triangle", 12)
    shape = bump((0.4, 0.5), 0.15)
    transport = dm.Transport(V, velocity=(0, 0), source=lambda x, t: np.cos(t) * shape(x))
    wanted = 0.5 * np.cos(0.25) * shape(V.tabulate_dof_coordinates().T)
    assert free(transport, 0.5).step().estimate.x.array == pytest.approx(wanted, abs=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mesh", "source", "rate"),
    [
        (PLANE, "exp(-((x - 210)**2 + (y - 190)**2)/8)", 8 * np.pi),
        (PLANE, "exp(-((x - 200)**2 + (y - 200)**2)/8)", 8 * np.pi),
        (PLANE, "abs(x - 213) < 0.01 and 190 < y < 190.03", 6e-4),
        (PLANE, "1e-4 + (hypot(x - 213, y - 187) < 1)", 40 + np.pi),
        (PLANE, "abs(x - 213) < 1", 800),
        pytest.param(
            PLANE,
            "(hypot(x - 213, y - 187) < 1) * (0.2 < t < 0.3)",
            0.1 * np.pi,
            marks=pytest.mark.parallel,
        ),
        (PLANE, "exp(-(x - 213)**2 - (y - 187)**2 - 1e4 * (t - 0.3)**2)", 0.01 * np.pi**1.5),
        (PLANE | {"shape": "triangle", "degree": 2}, "hypot(x - 213, y - 187) < 1", np.pi),
        (LINE, "exp(-1e4 * (x - 31)**2)", 0.01 * np.sqrt(np.pi)),
        (SPACE | {"shape": "tetrahedron"}, "hypot(x - 31, y - 44, z - 57) < 1", 4 / 3 * np.pi),
    ],
)
def test_a_source_narrower_than_a_cell_brings_its_mass(mesh, source, rate, run):
    (state,) = run(mesh, {"source": source}, 1, 1, filter={"subdomains": 1})
    assert integral(state.estimate) == pytest.approx(rate, rel=0.01)


@pytest.mark.parallel
def test_a_narrow_callable_keeps_its_mass_and_its_place_and_may_be_collective():
    def source(x):
        return WORLD.allreduce(1, op=max) * bump((0.31, 0.44), 0.004)(x)

    V = unit_space("triangle", 8)
    state = free(dm.Transport(V, velocity=(0, 0), source=source), 1).step()
    x, mass = ufl.SpatialCoordinate(V.mesh), integral(state.estimate)
    assert mass == pytest.approx(2 * np.pi * 0.004**2, rel=1e-3)
    assert integral(x[0] * state.estimate) / mass == pytest.approx(0.31, abs=1e-4)


def test_what_cannot_be_integrated_points_to_releases():
    V = unit_space("triangle", 4)
    x = ufl.SpatialCoordinate(V.mesh)
    for model in (
        {"source": lambda x: np.hypot(x[0] - 0.31, x[1] - 0.44) < 1e-4},
        {"source": ufl.exp(-((x[0] - 0.31) ** 2 + (x[1] - 0.44) ** 2) / 1e-3)},
        {"initial": bump((0.31, 0.44), 0.01)},
    ):
        with pytest.warns(UserWarning, match=r"\[\[releases\]\]"):
            free(dm.Transport(V, velocity=(0, 0), **model), 1).step()


def test_a_callable_of_the_nodes_alone_still_works():
    V = unit_space("interval", 4)
    state = free(dm.Transport(V, velocity=0.0, source=lambda x: np.arange(5.0)), 1).step()
    assert state.estimate.x.array == pytest.approx(np.arange(5))


@pytest.mark.parametrize("name", [*FUNCTIONS, "*", "/", "-", "%", "//", "**", "<", "==", "and"])
def test_the_span_of_an_expression_holds_its_values(name):
    arguments = {"where": "x > 0, y, 2", "clip": "x, y, 3"}.get(name, "x")
    if name in ("atan2", "arctan2", "pow", "mod", "min", "max", "minimum", "maximum", "hypot"):
        arguments = "x, 2" if name in ("pow", "mod") else "x, y"
    text = (
        f"{name}({arguments})" if name in FUNCTIONS else f"x {name} {2 if name in '%**' else 'y'}"
    )
    rng, expression = np.random.default_rng(0), Expression(text, "xy")
    ends = np.sort(rng.uniform(-4, 4, (2, 2, 200)), axis=1)
    found = expression({"x": Span(*ends[0]), "y": Span(*ends[1])})
    x, y = rng.uniform(ends[:, 0], ends[:, 1], (50, 2, 200)).swapaxes(0, 1)
    values = expression({"x": x, "y": y})
    assert not ((values < found.low - 1e-12) | (values > found.high + 1e-12)).any()


def test_a_spill_follows_the_closed_form_whenever_in_a_step_it_happens():
    V = unit_space("interval", 200)
    x = V.tabulate_dof_coordinates()[:, 0]
    for time in (0.0, 0.003, 0.0101, 0.017, 0.02):
        spill = dm.Release(0.2013, mass=6.0, time=time)
        transport = dm.Transport(V, velocity=0.3, diffusivity=0.002, depth=2.0, releases=spill)
        state, age = last(free(transport, 0.01, 3).run(until=1)), 1 - time
        exact = 3 * np.exp(-((x - 0.2013 - 0.3 * age) ** 2) / (0.008 * age))
        exact /= np.sqrt(0.008 * np.pi * age)
        assert state.estimate.x.array == pytest.approx(exact, abs=3e-3 * exact.max())
        centre = integral(ufl.SpatialCoordinate(V.mesh)[0] * state.estimate) / 3
        assert centre == pytest.approx(0.2013 + 0.3 * age, abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "method"), [(1, "default"), (2, "default"), (1, "paper")])
def test_releases_bring_their_mass_at_their_times(degree, method):
    V = unit_space("triangle", 6, degree)
    releases = [
        dm.Release((0.5, 0.5), mass=600.0, time=0.2),
        dm.Release((0.0, 0.0), mass=7.0),
        dm.Release((0.31, 0.44), rate=10.0, start=0.15, end=0.32),
        dm.Release((0.7, 0.2), rate=lambda x, t: 100 * t, start=0.3),
    ]
    estimator = free(dm.Transport(V, velocity=(0, 0), releases=releases), 0.1, 5, method=method)
    states, wanted = list(estimator.run(until=0.4)), [7, 607.5, 608.5, 612.2]
    assert [integral(state.estimate) for state in states] == pytest.approx(wanted, rel=1e-10)
    assert [state.budget.released for state in states] == pytest.approx(wanted, rel=1e-12)


def test_fit_finds_the_mass_the_time_and_the_place_of_a_spill():
    V, times = unit_space("interval", 100), np.tile(np.arange(1, 26) * 0.04, 2)
    places = np.repeat([0.45, 0.7], 25)
    age = np.maximum(times - 0.13, 1e-9)
    values = 0.6 * np.exp(-((places - 0.23 - 0.5 * age) ** 2) / (0.02 * age))
    readings = dm.Readings(times, places, values / np.sqrt(0.02 * np.pi * age), 0.01)

    def build(p):
        spill = dm.Release(p["x"], mass=p["mass"], time=p["time"])
        return free(dm.Transport(V, velocity=0.5, diffusivity=0.005, releases=spill), 0.02)

    ranges = {"mass": (1.0, 0.1, 5), "time": (0.2, 0, 0.4), "x": (0.15, 0.05, 0.4)}
    guesses = {name: dm.Parameter(value, range=ends) for name, (value, *ends) in ranges.items()}
    found = dm.fit(build, guesses, readings, until=1).values
    assert found == pytest.approx({"mass": 0.6, "time": 0.13, "x": 0.23}, abs=0.01)


def test_a_release_on_dry_ground_stays_there_and_is_named():
    V = unit_space("interval", 20)
    spill = dm.Release(0.9, mass=1.0)
    transport = dm.Transport(V, velocity=0.0, depth=lambda x: 0.5 - x[0], releases=spill)
    with pytest.warns(UserWarning, match="release 1 falls on dry ground"):
        assert free(transport, 1).step().budget.mass == pytest.approx(1)


@pytest.mark.parametrize("rate", [0.3, 0.7, 2, 4, 11, 100, 1e6, -0.7, -2, -6])
def test_decay_and_growth_of_any_speed_follow_the_exponential(rate):
    transport = dm.Transport(
        unit_space("interval", 4), velocity=0.0, decay=rate, initial=1.0, source=0.5
    )
    state, steady = free(transport, 1).step(), 0.5 / rate
    exact = steady + (1 - steady) * np.exp(-rate)
    assert state.estimate.x.array == pytest.approx(exact, abs=0.006, rel=0.07 * (rate < 0))
    assert state.budget.decayed == pytest.approx(1.5 - state.budget.mass)


def test_fast_decay_keeps_the_budget_in_a_tide_and_damps_the_spread():
    V = unit_space("interval", 20)
    model = {"depth": lambda x, t: 2 + np.sin(t), "decay": 4.0, "initial": 1.0, "inflow": 1.0}
    transport = dm.Transport(V, velocity=0.0, **model, **walls(V))
    with pytest.warns(UserWarning, match="balancing"):
        state = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1.0), dt=1).step()
    assert abs(state.budget.residual) < 1e-12
    assert gathered(state.estimate)[-1] == pytest.approx(np.exp(-4), abs=0.006)
    assert gathered(state.spread)[-1] == pytest.approx(np.exp(-4), abs=0.01)


def test_the_papers_method_names_a_step_for_fast_decay():
    transport = dm.Transport(unit_space("interval", 4), velocity=0.0, decay=0.004, initial=1.0)
    with pytest.warns(UserWarning, match="Take a step of 120 or less"):
        free(transport, 1000, method="paper").step()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [pytest.param(100, marks=pytest.mark.parallel), 10])
def test_a_step_that_is_too_long_names_one_that_will_do(step, run, recwarn):
    case = {"box": [0, 1000], "cells": 100}, {"velocity": 1.0, "diffusivity": 0.5, "inflow": 1}, 500
    run(*case, step)
    said = WORLD.bcast([str(each.message) for each in recwarn])
    (advice,) = re.findall(r"Take a step of ([\d.]+) or less", " ".join(said))
    recwarn.clear()
    assert max(gathered(state.estimate)[30] for state in run(*case, float(advice))) < 1.05
    assert not recwarn


@pytest.mark.filterwarnings("ignore:the step is too long")
@pytest.mark.parametrize("mesh", [{}, {"shape": "triangle", "degree": 2}])
def test_a_flow_through_walls_stays_bounded_and_says_that_it_loses_mass(mesh, run):
    model = {
        "velocity": ["0.3*cos(x/45 - y/60)", "0.3*sin(y/50 + 1)"],
        "initial": "exp(-((x - 500)**2 + (y - 200)**2)/2e4)",
    }
    closed = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), "wall")
    with pytest.warns(UserWarning, match="mass is not kept"):
        states = run(PLANE | mesh, model, 40_000, 100, boundaries=closed)
    values = np.array([state.estimate.x.array for state in states])
    assert -0.5 < values.min() < values.max() < 1.5


@pytest.mark.parallel
def test_an_unstable_model_ends_with_an_error_that_says_where_and_what_to_do():
    V = unit_space("triangle", 8)
    model = {"initial": bump((0.4, 0.5), 0.2), **walls(V, no_sea)}
    # Along the walls, but with sources and sinks that the mesh does not resolve.
    velocity = [lambda x: np.sin(5 * np.pi * x[0]), lambda x: np.sin(3 * np.pi * x[1])]
    method = dm.DefaultMethod(stabilisation=0)
    with pytest.raises(dm.ConvergenceError, match=r"diverged.*near \(.*set balance to true"):
        last(free(dm.Transport(V, velocity=velocity, **model), 0.1, method=method).run(until=100))


@pytest.mark.parametrize("seed", range(4))
def test_a_gaussian_of_any_width_and_place_brings_its_mass(seed):
    V, rng = unit_space("triangle", 16), np.random.default_rng(seed)
    width = 2 ** (seed - 2.5 + rng.uniform()) / 32
    source = bump(rng.uniform(0.45, 0.55, 2), width)
    state = free(dm.Transport(V, velocity=(0, 0), source=source), 1).step()
    assert integral(state.estimate) == pytest.approx(2 * np.pi * width**2, rel=0.02)
