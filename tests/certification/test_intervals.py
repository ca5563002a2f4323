"""Intervals against SciPy's programs and against truths, on a model small enough to write out."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from helpers import gathered, unit_space
from scipy import optimize, stats

import dolfinx_minimax as dm
from dolfinx_minimax.certification import support
from dolfinx_minimax.certification.search import groups, sample

pytestmark = pytest.mark.filterwarnings("ignore:the step is too long")

DT, STEPS, NODES = 0.1, 3, 7
TIMES, PLACES = np.repeat([0.1, 0.17, 0.3], 2), np.tile([[0.3], [0.62]], (3, 1))
NAMES = ["weir", "pier"] * 3
LENGTHS = np.array([1, 2, 2, 2, 2, 2, 1]) / 12
PROBES = [dm.Probe.point("intake", [4 / 6]), dm.Probe.total("mass")]
SPILL = dm.Uncertainty(
    initial={"low": 0, "high": lambda x: 1 + x[0], "total": 0.6},
    model=dm.Limit(low=-0.1, high=0.4, total=0.02),
    inflow=dm.Limit(low=0, high=0.3, total=0.03),
    length=0.2,
)
# The errors: initial, the source's in each step, the inflow's in each step, two offsets.
LOW = np.concatenate([np.zeros(7), np.full(21, -0.1), np.zeros(5)])
HIGH = np.concatenate([1 + np.arange(7) / 6, np.full(21, 0.4), np.full(3, 0.3), np.zeros(2)])
MASSES, TOTALS = np.zeros((3, 33)), np.array([0.6, 0.02, 0.03])
MASSES[0, :7], MASSES[1, 7:28], MASSES[2, 28:31] = LENGTHS, DT * np.tile(LENGTHS, 3), DT * 0.8


@functools.cache
def line(comm_name="COMM_SELF"):
    return unit_space("interval", NODES - 1, comm=getattr(MPI, comm_name))


def model(uncertainty=SPILL, V=None, method="default", **fields):
    transport = dm.Transport(V or line(), velocity=0.8, diffusivity=0.02, **fields)
    halves = dm.Decomposition.boxes(transport.V.mesh, (2,))
    return dm.MinimaxFilter(transport, uncertainty, halves, dt=DT, spread=False, method=method)


def readings(values, noise, **options):
    return dm.Readings(TIMES, PLACES, values, noise, stations=NAMES, **options)


def truth(errors, method="default", states=None):
    """Return both probes after each step, and the exact readings; add the fields to ``states``."""
    x = np.arange(NODES) / 6
    fields = {
        "initial": lambda at: np.interp(at[0], x, errors[:7]),
        "source": (source := fem.Function(line())),
        "inflow": (inflow := fem.Function(line())),
    }
    run, values, probes = (
        model(dm.Uncertainty(), method=method, **fields),
        np.tile(errors[31:], 3),
        [],
    )
    watching = readings(np.zeros(6), 1.0, held_out=True)
    for k in range(STEPS):
        source.interpolate(lambda at, k=k: np.interp(at[0], x, errors[7 * k + 7 : 7 * k + 14]))
        inflow.x.array[:] = errors[28 + k]
        state = run.step(watching)
        values[state.innovations.indices] += state.innovations.forecasts
        if states is not None:
            states.append(gathered(state.estimate))
        probes += [gathered(state.estimate)[4], gathered(state.estimate) @ LENGTHS]
    return np.concatenate([probes, values])


@functools.cache
def maps():
    """Return the matrices from the errors to the probes at each step, and to the readings."""
    return np.split(np.column_stack([truth(unit) for unit in np.eye(33)]), [2 * STEPS])


def extreme(row, offset=0.0, **equalities):
    """Return the admissible errors with the largest ``row·e``."""
    bounds = np.column_stack([LOW, HIGH])
    bounds[31:] = -offset, offset
    return optimize.linprog(-row, MASSES, TOTALS, bounds=bounds, **equalities).x


def ends(row, **options):
    return [row @ extreme(sign * row, **options) for sign in (-1, 1)]


def cone_ends(row, values, reach, start):
    """Return the range of ``row·e`` over the errors that leave a misfit of at most ``reach``."""
    seen = maps()[1] / reach
    ball = {
        "type": "ineq",
        "fun": lambda e: 1 - np.sum((values / reach - seen @ e) ** 2),
        "jac": lambda e: 2 * (values / reach - seen @ e) @ seen,
    }
    limits = {
        "bounds": optimize.Bounds(LOW, HIGH),
        "constraints": [ball, optimize.LinearConstraint(MASSES, ub=TOTALS)],
        "options": {"ftol": 1e-10, "maxiter": 500},
    }
    least = (
        optimize.minimize(lambda e, c=c: (c @ e, c), start, jac=True, method="SLSQP", **limits)
        for c in (row, -row)
    )
    return [row @ found.x for found in least]


def admissible(seed):
    corners = [extreme(row) for row in np.random.default_rng(seed).normal(size=(4, 33))]
    return 0.8 * np.mean(corners, axis=0)


@pytest.mark.parallel
@pytest.mark.parametrize("is_binned", [False, True])
def test_without_sensors_the_ends_are_those_of_a_linear_program(is_binned, monkeypatch):
    if is_binned:
        monkeypatch.setattr(support, "_MOST_KEPT", 5)
    found = dm.certify(model(V=line("COMM_WORLD")), None, PROBES, at=0.3)
    for bound, row in zip(found, maps()[0][-2:], strict=True):
        lower, upper = ends(row)
        assert bound.lower <= lower + 1e-9 and upper - 1e-9 <= bound.upper
        tolerance = 0.011 * upper if is_binned else 1e-9
        assert [bound.lower, bound.upper] == pytest.approx([lower, upper], abs=tolerance)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_admissible_errors_attain_the_bias_and_the_end_on_its_side(method):
    given = model(method=method), readings(maps()[1] @ admissible(0), 0.02), PROBES[:1]
    worst = (bound := dm.certify(*given, at=0.3, worst_case=True)[0]).worst_case
    middles = DT * (np.arange(STEPS) + 0.5)
    sources = [gathered(worst.model(t)) for t in middles]
    inflows = [gathered(worst.inflow(t))[0] for t in middles]
    errors = np.concatenate([gathered(worst.initial()), *sources, inflows, [0, 0]])
    assert np.clip(errors, LOW, HIGH) == pytest.approx(errors)
    assert (MASSES @ errors <= TOTALS + 1e-12).all()
    true, _, *values = truth(errors, method)[-8:]
    options = {"noise": "gaussian", "confidence": 0.5}  # which leaves no margin for noise
    (replayed,) = dm.certify(given[0], readings(values, 0.02), PROBES[:1], at=0.3, **options)
    assert abs(true - replayed.estimate) == pytest.approx(bound.bias)
    assert min(abs(true - replayed.lower), abs(true - replayed.upper)) < 1e-9


@pytest.mark.parametrize(("seed", "offset"), [(1, 0.0), (2, 0.05)])
def test_with_precise_sensors_tight_ends_are_those_of_a_linear_program(seed, offset):
    errors = admissible(seed) + np.pad([offset, -offset / 2], (31, 0))
    values = maps()[1] @ errors
    found = dm.certify(model(), readings(values, 1e-6, offset=offset), PROBES, at=0.3, tight=True)
    for bound, row in zip(found, maps()[0][-2:], strict=True):
        lower, upper = ends(row, offset=offset, A_eq=maps()[1], b_eq=values)
        assert bound.lower <= lower + 1e-9 and upper - 1e-9 <= bound.upper
        assert bound.upper - bound.lower < 1.02 * (upper - lower) + 1e-3


@pytest.mark.parallel
def test_tight_ends_lie_between_two_cone_programs():
    errors, noise = admissible(3), 0.01
    values = maps()[1] @ errors
    given = model(V=line("COMM_WORLD")), readings(values, noise), PROBES
    found = dm.certify(*given, at=0.3, tight=True, noise="gaussian")
    assert found.search == "finished"
    for bound, row in zip(found, maps()[0][-2:], strict=True):
        inner, outer = (
            cone_ends(row, values, noise * radius, errors)
            for radius in (stats.norm.isf(0.05), stats.chi.isf(0.025, 6))
        )
        assert outer[0] - 2e-3 <= bound.lower <= inner[0] < inner[1] <= bound.upper
        assert bound.upper <= outer[1] + 2e-3


def test_a_sample_of_the_errors_costs_width_and_never_soundness(monkeypatch):
    monkeypatch.setattr(sample, "_SIZE", 4)
    values = maps()[1] @ admissible(1)
    found = dm.certify(model(), readings(values, 1e-3), PROBES, at=0.3, tight=True)
    for bound, row in zip(found, maps()[0][-2:], strict=True):
        lower, upper = ends(row, A_eq=maps()[1], b_eq=values)
        assert bound.lower <= lower and upper <= bound.upper <= ends(row)[1] + 1e-9


@pytest.mark.parametrize(
    ("noise", "correlated"), [("gaussian", False), ("any", False), ("any", True)]
)
def test_each_end_covers_random_and_extreme_truths_as_often_as_promised(noise, correlated):
    """A low confidence, so that a few runs can show a failure; the weights follow the values."""
    rng, row, misses, runs = np.random.default_rng(0), maps()[0][-2], np.zeros(2), 10
    for run in range(runs):
        errors = (
            admissible(run) if run % 3 == 0 else extreme(rng.normal(size=33) + (-1) ** run * row)
        )
        size = 1 if correlated else 6
        drawn = rng.choice([-2, 0.5], size, p=[0.2, 0.8]) if noise == "any" else rng.normal(size=6)
        given = model(), readings(maps()[1] @ errors + 0.1 * drawn, 0.1), PROBES[:1]
        options = {"noise": noise, "correlated_noise": correlated, "confidence": 0.8}
        (bound,) = found = dm.certify(*given, at=0.3, tight=True, **options)
        assert bound.lower < bound.upper and not found.inconsistencies
        misses += row @ errors < bound.lower - 1e-9, row @ errors > bound.upper + 1e-9
    assert misses.max() <= 0.2 * runs


def seen_by_a_camera(seed, **options):
    """Return the true intake, and its interval from noisy readings of the upstream half."""
    rng, row, states = np.random.default_rng(seed), maps()[0][-2], []
    errors = extreme(rng.normal(size=33) + (-1) ** seed * row)
    truth(errors, states=states)
    frames = np.array(states) + rng.normal(0, 0.02, (STEPS, NODES))
    camera = dm.RegionReadings(
        lambda x: x[0] < 0.5,
        lambda x, t: np.interp(x[0], np.arange(NODES) / 6, frames[round(t / DT) - 1]),
        0.02,
    )
    (bound,) = found = dm.certify(model(), camera, PROBES[:1], at=0.3, noise="gaussian", **options)
    assert not found.inconsistencies
    return row @ errors, bound.lower, bound.upper


@pytest.mark.parametrize("tight", [False, True])
def test_readings_of_a_region_narrow_the_interval_and_leave_the_truth_in_it(tight):
    for seed in range(4):
        true, lower, upper = seen_by_a_camera(seed, tight=tight, confidence=0.999)
        assert lower - 1e-9 <= true <= upper + 1e-9
        assert upper - lower < 0.8 * np.ptp(ends(maps()[0][-2]))


def still_water(values, limit, *, stations="pier", noise=0.1, **options):
    estimator = dm.MinimaxFilter(
        dm.Transport(line(), velocity=0.0), dm.Uncertainty(initial=limit), dt=1
    )
    times = np.linspace(0, 2, len(values))
    given = dm.Readings(times, [0.5], values, noise, stations=stations, **options)
    return estimator, given, [dm.Probe.point("pier", [0.5], limit=0.5)]


@pytest.mark.parametrize(
    ("options", "margin"),
    [
        ({}, 19**0.5 * 0.1 / 20),
        ({"noise": "gaussian"}, stats.norm.isf(0.05) * 0.1 / 20),
        ({"correlated_noise": True}, 19**0.5 * 0.1),
    ],
)
def test_many_readings_of_one_value_give_the_textbook_interval(options, margin, monkeypatch):
    monkeypatch.setattr(groups, "_MOST", 30)
    (bound,) = dm.certify(*still_water(np.ones(400), 3.0), at=2, tight=True, **options)
    assert [1 - bound.lower, bound.upper - 1] == pytest.approx([margin] * 2, rel=0.08)
    assert bound.upper - bound.lower >= 2 * margin * (1 - 1e-6) and bound.verdict == "above"


@pytest.mark.parametrize("tight", [False, True])
def test_readings_below_a_detection_limit_do_not_average_out(tight):
    given = still_water(np.full(100, 0.1), 3.0, below_limit=True)
    (bound,) = dm.certify(*given, at=2, tight=tight, noise="gaussian")
    assert -0.1 < bound.lower <= 0 and 0.2 <= bound.upper < 0.3


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("value", [-0.5, 1.5])
def test_readings_that_nothing_admissible_explains_decide_nothing(value, tight):
    given = still_water(np.full(9, value), dm.Limit(low=0, high=1))
    with pytest.warns(UserWarning, match="inconsistent.*between t = 0 and 2, pier read"):
        found = dm.certify(*given, at=2, tight=tight, exceedance=True)
    assert [found[0].lower, found[0].upper] == pytest.approx([0, 1])
    assert found[0].verdict == found.exceedances[0].verdict == "undecided"


def test_unlucky_noise_leaves_no_sliver():
    given = still_water(np.full(4, -0.15), dm.Limit(low=0, high=1))
    for tight in (False, True):
        (bound,) = dm.certify(*given, at=2, tight=tight, noise="gaussian")
        assert bound.lower == pytest.approx(0, abs=1e-9) and 0.05 < bound.upper < 0.2


def test_the_search_finds_a_contradiction_between_stations():
    """Each of the two alone is possible, but together they need more than the total."""
    estimator = dm.MinimaxFilter(
        dm.Transport(line(), velocity=0.0),
        dm.Uncertainty(initial=dm.Limit(low=0, high=1, total=0.2), length=0.02),
        dt=1,
    )
    given = dm.Readings(1, [[1 / 6], [5 / 6]], [0.9, 0.9], [0.01, 0.001], stations=["weir", "pier"])
    with pytest.warns(UserWarning, match="furthest off is weir, between t = 0 and 1"):
        assert dm.certify(estimator, given, PROBES[:1], at=1, tight=True).inconsistencies


def test_a_search_that_is_stopped_gives_a_valid_interval():
    values, done = maps()[1] @ admissible(1), []
    given, (lower, upper) = (
        (model(), readings(values, 1e-3), PROBES),
        ends(maps()[0][-2], A_eq=maps()[1], b_eq=values),
    )

    def interrupt():
        if done[-1] > 0.5:
            raise KeyboardInterrupt

    widths = []
    for options in ({"seconds": 0}, {"stop": interrupt}):
        with pytest.warns(UserWarning, match="stopped early"):
            found = dm.certify(*given, at=0.3, tight=True, progress=done.append, **options)
        assert found.search == "stopped" and found[0].lower <= lower < upper <= found[0].upper
        widths.append(found[0].upper - found[0].lower)
    plain = dm.certify(*given, at=0.3)[0]
    assert widths[1] < widths[0] == pytest.approx(plain.upper - plain.lower)


@pytest.mark.parametrize("tight", [False, True])
def test_an_exceedance_is_never_later_than_the_truth(tight):
    errors = np.pad([0, 0, 0.6, 1.4, 0.6], (0, 28))
    true, values = np.append(errors[4], maps()[0][::2] @ errors), maps()[1] @ errors
    limits = 0.5 * true.max(), 0.99 * true.max(), 2.5
    probes = [dm.Probe.point("intake", [4 / 6], limit=limit) for limit in limits]
    found = dm.certify(
        model(), readings(values, 1e-3), probes, at=0.3, exceedance=True, tight=tight
    )
    low, near, high = found.exceedances
    assert (low.verdict, high.verdict, high.earliest) == ("above", "below", None)
    assert near.verdict != "below" and near.lower <= true.max() <= near.upper
    for each in (low, near):
        assert each.earliest <= max(DT * (np.argmax(true > each.probe.limit) - 1), 0) + 1e-9


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"initial": {"low": 2, "high": 1}}, "initial uncertainty: low = 2 is above high = 1"),
        ({"model": {"low": lambda x: x[0], "high": 0.9}}, "low = 1 is above high = 0.9 at"),
        ({"initial": {"low": 0.5, "high": 1, "total": 0.4}}, "total = 0.4 contradicts low.* 0.5"),
        ({"model": {"low": 1, "high": 2, "total": 0.15}}, "total = 0.15 contradicts low"),
        ({"inflow": {"low": 0}}, "takes high"),
    ],
)
def test_limits_that_contradict_themselves_are_refused(limits, message):
    with pytest.raises(dm.InputError, match=message):
        dm.certify(model(dm.Uncertainty(**limits)), None, PROBES, at=0.3)


def test_the_gains_take_the_larger_end_and_heed_a_total():
    def estimate(limit):
        estimator = model(dm.Uncertainty(initial=limit, length=0.1))
        return gathered(estimator.step(readings(np.ones(6), 0.3)).estimate)

    assert estimate(dm.Limit(low=0, high=2)) == pytest.approx(estimate(2.0))
    tank = dm.Limit(low=0, high=1e3, total=2 * 0.1 * (2 * np.pi) ** 0.5)  # a bump of height 2
    assert estimate(tank) == pytest.approx(estimate(2.0))


def test_a_search_keeps_what_the_filter_gains_by_the_cut_to_the_limits():
    """Before that cut, the filter's interval is wider than the one from weights of 0."""
    given = still_water(np.zeros(4), dm.Limit(low=0, high=1), noise=0.24)
    plain, tight = (dm.certify(*given, at=2, tight=each)[0] for each in (False, True))
    gain = 1 / (1 + 0.12**2)
    assert plain.upper == pytest.approx(1 - gain + 19**0.5 * 0.12 * gain, rel=0.02)
    assert plain.upper <= tight.upper < 1.02 * plain.upper


def test_a_search_for_the_peak_takes_the_risk_that_steps_without_readings_leave():
    given = still_water(np.full(4, 0.9), 3.0)
    plain, tight = (
        dm.certify(*given, at=2, exceedance=True, tight=each, confidence=0.9).exceedances[0]
        for each in (False, True)
    )
    assert plain.lower == pytest.approx(0.9 - 29**0.5 * 0.05, abs=0.03)
    assert tight.lower == pytest.approx(plain.lower) and tight.verdict == "above"
