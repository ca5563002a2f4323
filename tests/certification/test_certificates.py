"""Certificates against brute force, replays and Monte Carlo, all through the forward filter."""

import functools
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, bump, gathered, interpolated, last, random_readings, unit_space
from waters import Scales, walls

import dolfinx_minimax as dm

DT = 0.1


class Twin:
    """A model with sensors, whose truth has whatever errors a test gives it."""

    def __init__(self, V, counts, method, steps, *, kernel=None, readings=12, diffusivity=0.01):
        self.V, self.method, self.steps, self.kernel = V, method, steps, kernel
        dimension = V.mesh.topology.dim
        self.decomposition = dm.Decomposition.boxes(V.mesh, counts)
        self.flow = {
            "velocity": lambda x, t: [np.cos(6 * t), 0.7 * np.sin(5 * t + x[0])][:dimension],
            "diffusivity": diffusivity,
        }
        self.nominal = {"initial": bump([0.4] * dimension, 0.3), "source": 0.2, "inflow": 0.1}
        self.uncertainty = dm.Uncertainty(
            initial=lambda x: 0.5 + x[0], model=lambda x, t: 0.3 + t, inflow=0.2, length=0.2
        )
        self.sensors = random_readings(3, readings, DT * (steps - 1), dimension, stations=3)
        self.sensors["noise"] = np.linspace(0.05, 0.2, readings)

    def readings(self, values, **options):
        return dm.Readings(**self.sensors | {"values": values}, kernel=self.kernel, **options)

    def filter(self, uncertainty=None, **fields):
        transport = dm.Transport(self.V, **self.flow, **self.nominal | fields)
        return dm.MinimaxFilter(
            transport,
            uncertainty or self.uncertainty,
            self.decomposition,
            dt=DT,
            method=self.method,
            spread=False,
        )

    def errors(self, initial, model, inflow, noise=0.0):
        """Return truth less estimate after each step, for errors given as nodal arrays."""
        fields = {name: fem.Function(self.V) for name in self.nominal}
        fields["initial"].x.array[:] = (
            interpolated(self.V, self.nominal["initial"]).x.array + initial
        )
        truth, values, truths = (
            self.filter(dm.Uncertainty(), **fields),
            np.zeros(len(self.sensors["times"])),
            [],
        )
        watching = self.readings(values, held_out=True)
        for k in range(self.steps):
            fields["source"].x.array[:] = self.nominal["source"] + model[k]
            fields["inflow"].x.array[:] = self.nominal["inflow"] + inflow[k]
            truths.append(truth.step(watching))
            values[truths[-1].innovations.indices] = truths[-1].innovations.forecasts
        self.values = values + noise
        estimates = self.filter().run(self.readings(self.values), until=self.steps * DT)
        for true, state in zip(truths, estimates, strict=True):
            true.estimate.x.array[:] -= state.estimate.x.array
        return [true.estimate for true in truths]

    def certify(self, probes, **options):
        zero = np.zeros(self.steps)
        self.errors(0.0, zero, zero)
        options.setdefault("at", self.steps * DT)
        return dm.certify(self.filter(), self.readings(self.values), probes, **options)


def integrate(integrand):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=4))))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("default", {}),
        ("default", {"diffusivity": 0.3}),
        ("paper", {}),
        ("paper", {"kernel": bump((0, 0), 0.15)}),
    ],
)
def test_replaying_the_worst_case_attains_the_bias(method, options):
    V = unit_space("quadrilateral", 9)
    twin, x = Twin(V, (3, 3), method, steps=7, **options), ufl.SpatialCoordinate(V.mesh)
    probes = [
        dm.Probe.point("corner of four", (2 / 3, 1 / 3)),
        dm.Probe.form("flux", x[1] * ufl.TestFunction(V).dx(0) * ufl.dx),
    ]
    measures = [lambda e: gathered(e)[36], lambda e: integrate(x[1] * e.dx(0))]
    middles = DT * (np.arange(7) + 0.5)
    for bound, measure in zip(twin.certify(probes, worst_case=True), measures, strict=True):
        worst = bound.worst_case
        model, inflow = (
            [field(t).x.array for t in middles] for field in (worst.model, worst.inflow)
        )
        assert np.abs(model[2]).max() == pytest.approx(0.3 + middles[2])
        error = measure(twin.errors(worst.initial().x.array, model, inflow)[-1])
        assert abs(error) == pytest.approx(bound.bias, rel=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("decay", [0.0, pytest.param(5.5, marks=pytest.mark.parallel)])
def test_the_same_with_a_tide_dry_ground_and_releases(decay):
    def depth(x, t):
        return 0.8 - x[0] + 0.1 * x[1] + 0.4 * np.cos(6 * t)

    V = unit_space("triangle", 9)
    twin = Twin(V, (3, 2), "default", steps=6, diffusivity={"along": 0.01, "across": 0.002})
    spills = [dm.Release((0.3, 0.4), mass=0.1, time=0.23), dm.Release((0.2, 0.7), rate=0.1)]
    twin.flow |= {"depth": depth, "dry_depth": 1e-3, "decay": decay, "releases": spills, **walls(V)}
    twin.sensors["points"][::3] = 0.7, 0.5  # which falls dry
    probes = [dm.Probe.point("cut", (1 / 3, 1 / 3)), dm.Probe.total("mass")]
    scales, middles = Scales(V, depth, 1e-3), DT * (np.arange(6) + 0.5)
    measures = [
        lambda e: gathered(e)[33],
        lambda e: scales.mass(SimpleNamespace(estimate=e, t=6 * DT)),
    ]
    for bound, measure in zip(twin.certify(probes, worst_case=True), measures, strict=True):
        worst = bound.worst_case
        model, inflow = ([f(t).x.array for t in middles] for f in (worst.model, worst.inflow))
        error = measure(twin.errors(worst.initial().x.array, model, inflow)[-1])
        assert abs(error) == pytest.approx(bound.bias, rel=1e-9)


@functools.cache
def brute_force(method):
    """The error at every step and node for each single error, and the twin it belongs to."""
    V, steps, readings = unit_space("interval", 6, comm=MPI.COMM_SELF), 3, 5
    parts = (1,) if isinstance(method, dm.GlobalMethod) else (3,)
    twin, x = Twin(V, parts, method, steps, readings=readings), V.tabulate_dof_coordinates()[:, 0]
    model = [np.full(7, 0.3 + DT * (k + 0.5)) for k in range(steps)]
    limits = np.concatenate([0.5 + x, *model, np.full(7 * steps, 0.2), twin.sensors["noise"]])

    def errors(flat):
        initial, model, inflow, noise = np.split(flat, np.cumsum([7, 7 * steps, 7 * steps]))
        fields = twin.errors(initial, model.reshape(-1, 7), inflow.reshape(-1, 7), noise)
        return np.array([gathered(field) for field in fields])

    offset = errors(0 * limits)
    interior = np.tile((x > 1e-9) & (x < 1 - 1e-9), 2 * steps + 1) & (np.arange(49) >= 28)
    columns = [
        0 * offset if skip else errors(unit * limits) - offset
        for unit, skip in zip(np.eye(len(limits)), np.pad(interior, (0, readings)), strict=True)
    ]
    return twin, offset, np.stack(columns, axis=-1)


METHODS = ["default", "paper", dm.GlobalMethod(horizon=1.0)]


@pytest.mark.parametrize("method", METHODS, ids=["default", "paper", "global"])
def test_bounds_match_the_full_error_map(method):
    twin, offset, weights = brute_force(method)
    probes = [
        dm.Probe.point("cut", [2 / 6]),
        dm.Probe.total("all"),
        dm.Probe.mean("right", lambda x: x[0] > 0.5),
    ]
    rows = np.array(
        [np.eye(7)[2], np.array([1, 2, 2, 2, 2, 2, 1]) / 12, np.array([0, 0, 0, 1, 2, 2, 1]) / 6]
    )
    in_time = {0.1: [1, 0, 0], 0.125: [0.75, 0.25, 0], 0.3: [0, 0, 1]}
    certificate = twin.certify(probes, at=list(in_time), bound_map=True)
    correlated = twin.certify(probes, at=list(in_time), correlated_noise=True)
    assert not certificate.inconsistencies
    for bound, widest in zip(certificate, correlated, strict=True):
        row = rows[probes.index(bound.probe)]
        initial, model, inflow, noise = np.split(
            row @ np.tensordot(in_time[bound.t], weights, 1), [7, 28, 49]
        )
        parts = [
            np.abs(part).sum() for part in (initial, model, inflow, in_time[bound.t] @ offset @ row)
        ]
        assert [bound.initial, bound.model, bound.inflow, bound.offset] == pytest.approx(
            parts, abs=1e-9
        )
        assert bound.bound == pytest.approx(np.hypot(sum(parts), np.linalg.norm(noise)), abs=1e-9)
        assert widest.noise == pytest.approx(np.abs(noise).sum(), abs=1e-9)
    bias = np.abs(weights[-1, :, :49]).sum(axis=1) + np.abs(offset[-1])
    everywhere = np.hypot(bias, np.linalg.norm(weights[-1, :, 49:], axis=1))
    assert gathered(certificate.bound_map) == pytest.approx(everywhere, abs=1e-9)


@pytest.mark.parametrize("method", METHODS[:2])
def test_no_admissible_error_exceeds_the_bias_and_noise_matches_monte_carlo(method):
    twin, offset, weights = brute_force(method)
    (bound,) = twin.certify([dm.Probe.point("middle", [0.5])])
    rng = np.random.default_rng(0)
    errors = rng.uniform(-1, 1, (1000, 49))
    errors[::2] = np.sign(errors[::2])
    errors[::10] = np.sign(weights[-1, 3, :49]) * rng.choice([1, -1], (100, 49), p=[0.95, 0.05])
    outcomes = np.abs(offset[-1, 3] + errors @ weights[-1, 3, :49])
    assert 0.9 * bound.bias < outcomes.max() <= bound.bias + 1e-9
    noise = rng.uniform(-np.sqrt(3), np.sqrt(3), (20_000, 5)) @ weights[-1, 3, 49:]
    assert noise.std() == pytest.approx(bound.noise, rel=0.02)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_where_nothing_moves_the_bound_is_q0_plus_q_t(method):
    V = unit_space("triangle", 4)
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=(0, 0), initial=2.0),
        dm.Uncertainty(initial=0.3, model=0.2),
        dm.Decomposition.boxes(V.mesh, (2, 2)),
        dt=0.5,
        start=1.0,
        method=method,
    )
    cells = np.arange(32, dtype=np.int32)
    tags = mesh.meshtags(V.mesh, 2, cells, cells % 4)
    probes = [dm.Probe.point("a", (0.5, 0.3)), dm.Probe.mean("b"), dm.Probe.total("c", (tags, 1))]
    for bound in dm.certify(estimator, None, probes, at=[1.0, 2.2, 3.7]):
        size = 0.25 if bound.probe.name == "c" else 1
        assert bound.estimate == pytest.approx(2 * size)
        assert bound.bound == pytest.approx((0.3 + 0.2 * (bound.t - 1)) * size)


def sensor_in_still_water(values, **options):
    estimator = dm.MinimaxFilter(
        dm.Transport(unit_space("interval", 10), velocity=0.0),
        dm.Uncertainty(initial=1.0, model=1e-3),
        dt=1,
        **options,
    )
    return estimator, dm.Readings(np.arange(len(values)) + 1, [0.5], values, 0.1, stations="pier")


def test_a_verdict_is_wrong_no_more_often_than_its_confidence_allows():
    estimator, readings = sensor_in_still_water([0.5])
    (bound,) = dm.certify(
        estimator, readings, [dm.Probe.point("pier", [0.5])], at=1, confidence=0.9
    )
    # The noise that defeats Cantelli's inequality: 3 σ one time in ten, else −σ/3.
    assert bound.margin == pytest.approx(bound.bias + 3 * bound.noise)
    limits = bound.estimate + bound.margin * np.array([-1.01, -0.99, 0.99, 1.01])
    probes = [dm.Probe.point("pier", [0.5], limit=limit) for limit in limits]
    verdicts = [b.verdict for b in dm.certify(estimator, readings, probes, at=1, confidence=0.9)]
    assert verdicts == ["above", "undecided", "undecided", "below"]


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("seed", range(3))
def test_readings_beyond_the_limits_are_reported_and_those_at_the_limits_are_not(method, seed):
    t, probes = np.arange(1, 41), [dm.Probe.point("pier", [0.5])]
    noise = np.random.default_rng(seed).choice([-0.1, 0.1], 40)
    options = {"method": dm.PaperMethod(window=100) if method == "paper" else method}
    at_limits = sensor_in_still_water(1 + 1e-3 * t + noise, **options)
    assert not dm.certify(*at_limits, probes, at=40).inconsistencies
    for values in (3 + noise, 0.03 * t + noise):
        with pytest.warns(UserWarning, match="inconsistent.*pier read .* above"):
            assert dm.certify(
                *sensor_in_still_water(values, **options), probes, at=40
            ).inconsistencies


def test_the_certified_estimate_is_the_filters_own_with_the_gate_too():
    estimator, readings = sensor_in_still_water([0.5, 0.4, 0.6, 30, 0.5, 0.4, 0.5], gate=4)
    (bound,) = dm.certify(estimator, readings, [dm.Probe.point("pier", [0.5])], at=9)
    assert estimator.state.step == 0
    assert bound.estimate == pytest.approx(
        gathered(last(estimator.run(readings, until=9)).estimate)[5]
    )
    assert bound.noise == pytest.approx(0.1 / np.sqrt(6), rel=0.1)
