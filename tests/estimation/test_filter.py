"""The filters against textbook ones written in NumPy, and what they make of sensors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, bump, gathered, interpolated, last, random_readings, unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.estimation.gains import split

SPEED, DT = 0.8, 0.05


def line_matrices(cells, length=1.0):
    """M and S of linear elements for pure advection to the right, with upwind inflow."""
    mass, operator = np.zeros((2, cells + 1, cells + 1))
    for i in range(cells):
        mass[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) * length / cells / 6
        operator[i : i + 2, i : i + 2] -= SPEED / 2 * np.array([[-1, 1], [-1, 1]])
    operator[0, 0] -= SPEED
    return mass, operator


def hats(x, positions):
    return np.array([np.interp(positions, x, row) for row in np.eye(len(x))]).T


def test_one_subdomain_is_a_textbook_kalman_filter():
    x, rng = np.linspace(0, 1, 21), np.random.default_rng(0)
    positions, values, noise = np.array([0.23, 0.5, 0.81]), rng.normal(size=(15, 3)), 0.1
    q0, q, length, time = 1 + x, 0.5, 0.15, 0.3
    estimator = dm.MinimaxFilter(
        dm.Transport(unit_space("interval", 20), velocity=SPEED, source=0.2, initial=0.3),
        dm.Uncertainty(initial=lambda x: 1 + x[0], model=q, length=length, time=time),
        dt=DT,
        method=dm.DefaultMethod(stabilisation=0, roughness=0),
    )
    assert estimator.decomposition.count == 1

    mass, operator = line_matrices(20)
    phi = np.linalg.solve(mass - DT / 2 * operator, mass + DT / 2 * operator)
    forcing = np.linalg.solve(mass - DT / 2 * operator, DT * mass @ np.full(21, 0.2))
    correlation, seen = np.exp(-((x[:, None] - x) ** 2) / (2 * length**2)), hats(x, positions)
    u, sigma = np.full(21, 0.3), np.outer(q0, q0) * correlation
    for k, y in enumerate(values):
        b = 2 * time * (1 - np.exp(-(k + 0.5) * DT / time)) * q**2 * correlation
        u, sigma = phi @ u + forcing, phi @ sigma @ phi.T + DT / 2 * (phi @ b @ phi.T + b)
        forecast = seen @ u
        gain = sigma @ seen.T @ np.linalg.inv(seen @ sigma @ seen.T + noise**2 * np.eye(3))
        u, sigma = u + gain @ (y - forecast), sigma - gain @ seen @ sigma

        state = estimator.step(dm.Readings((k + 1) * DT, positions, y, noise))
        assert state.innovations.forecasts == pytest.approx(forecast, abs=1e-7)
        assert gathered(state.estimate) == pytest.approx(u, abs=1e-7)
        assert gathered(state.spread) == pytest.approx(np.sqrt(sigma.diagonal()), abs=1e-7)
    weights = mass.sum(axis=1)
    assert estimator.integral() == pytest.approx((weights @ u, np.sqrt(weights @ sigma @ weights)))


@pytest.mark.parallel
@pytest.mark.parametrize("steps_in_window", [1, 3])
def test_the_paper_method_is_the_published_algorithm(steps_in_window):
    """Two subdomains: sensors in the upstream one, pseudo-observations in the other."""
    n, window, q0, q, noise = 7, steps_in_window * DT, 1.2, 0.7, 0.3
    x, V = np.linspace(0, 0.5, n), unit_space("interval", 12)

    def reading(x, t):
        return np.sin(7 * x[0] - 3 * t)

    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=SPEED, inflow=0.4),
        dm.Uncertainty(initial=q0, model=q),
        dm.Decomposition.boxes(V.mesh, (2,)),
        dt=DT,
        method=dm.PaperMethod(window=window),
    )
    readings = dm.RegionReadings(lambda x: x[0] < 0.5, reading, noise)

    mass, operator = line_matrices(n - 1, 0.5)
    inverse, identity, gamma = np.linalg.inv(mass), np.eye(n), (1 + window) * 0.5
    a, b = inverse @ operator, gamma * q**2 * inverse
    sigmas, u = [gamma * q0**2 * inverse] * 2, np.zeros((2, n))
    for k, state in enumerate(estimator.run(readings, until=8 * DT)):
        if k and k % steps_in_window == 0:
            sigmas[0] = (1 + window) * sigmas[0]
        upwind = 0.4
        for i, seen in enumerate([identity, identity[:1]]):
            w = seen @ mass @ seen.T / (gamma * noise**2)
            hamiltonian = np.block([[a, b], [seen.T @ w @ seen, -a.T]])
            start = np.vstack([sigmas[i], identity])
            end = 2 * np.linalg.solve(np.eye(2 * n) - DT / 2 * hamiltonian, start) - start
            sigma = end[:n] @ np.linalg.inv(end[n:])
            gain, sigmas[i] = (sigmas[i] + sigma) / 2 @ seen.T @ w, sigma
            y = np.array([upwind]) if i else reading([x], (k + 0.5) * DT)
            right = u[i] + DT / 2 * (inverse[0] * SPEED * upwind + gain @ y)
            middle = np.linalg.solve(identity - DT / 2 * (a - gain @ seen), right)
            u[i], upwind = 2 * middle - u[i], middle[-1]

        spreads = np.sqrt([(mass @ sigma).diagonal() for sigma in sigmas])
        for function, (left, right) in ((state.estimate, u), (state.spread, spreads)):
            joined = np.concatenate([left[:-1], [(left[-1] + right[0]) / 2], right[1:]])
            assert gathered(function) == pytest.approx(joined, abs=1e-9)
    ones = mass.sum(axis=1)
    spread = sum(np.sqrt(ones @ sigma @ ones) for sigma in sigmas)
    assert estimator.integral() == pytest.approx((ones @ u.sum(axis=0), spread))


def test_the_global_method_is_the_paper_method_without_restarts():
    V = unit_space("interval", 12)
    transport = dm.Transport(V, velocity=SPEED)
    readings = dm.RegionReadings(lambda x: x[0] < 0.5, lambda x, t: np.sin(7 * x[0] - 3 * t), 0.3)
    split, mobius = (
        last(
            dm.MinimaxFilter(transport, dm.Uncertainty(initial=1, model=1), dt=2e-3, method=m).run(
                readings, until=0.4
            )
        )
        for m in (dm.GlobalMethod(horizon=5), dm.PaperMethod(window=5))
    )
    assert split.estimate.x.array == pytest.approx(mobius.estimate.x.array, abs=5e-3)
    assert split.spread.x.array == pytest.approx(mobius.spread.x.array, rel=5e-3)


def still_filter(V, counts=(2, 2), **options):
    return dm.MinimaxFilter(
        dm.Transport(V, velocity=(0, 0), initial=options.pop("initial", 0)),
        dm.Uncertainty(initial=1, length=0.2),
        dm.Decomposition.boxes(V.mesh, counts),
        dt=1,
        **options,
    )


@pytest.mark.parallel
def test_a_sensor_on_a_vertex_of_four_subdomains_counts_once():
    V = unit_space("quadrilateral", 8)
    estimator = still_filter(V, method=dm.DefaultMethod(roughness=0))
    state = estimator.step(dm.Readings(1, (0.5, 0.5), 2.0, noise=1.0))
    assert state.readings_used == 1
    # Prior and reading weigh the same, so the estimate goes half way, alike on all sides.
    assert gathered(state.estimate) == pytest.approx(
        gathered(interpolated(V, bump((0.5, 0.5), 0.2)))
    )
    assert gathered(state.spread)[40] == pytest.approx(np.sqrt(0.5))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_sensors_see_the_field_where_and_when_they_are(cell):
    V, rng = unit_space(cell, 5, 2), np.random.default_rng(1)
    x = V.mesh.geometry.x
    x[:, :2] += 0.2 * x[:, [1, 0]] * x[:, :2] * (1 - x[:, :2])  # no cell stays a parallelogram
    times = np.concatenate([[0, 1, 2], rng.uniform(0, 2, 30)])
    track = np.vstack([[(0, 0), (1, 0.3), (0.4, 1)], rng.uniform(0, 1, (30, 2))])
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=(0, 0), source=3.0, initial=lambda x: x[0] * x[1]),
        dm.Uncertainty(initial=1),
        dt=1,
    )
    forecasts = np.full(33, np.nan)
    for state in estimator.run(dm.Readings(times, track, 0 * times, 0.1, held_out=True), until=2):
        forecasts[state.innovations.indices] = state.innovations.forecasts
    assert forecasts == pytest.approx(track.prod(axis=1) + 3 * times)
    assert state.readings_used == 0


@pytest.mark.parallel
def test_a_kernel_sensor_sees_the_convolution():
    V = unit_space("quadrilateral", 8)
    field = interpolated(V, lambda x: np.sin(3 * x[0]) + x[1])
    estimator = still_filter(V, initial=field)
    readings = dm.Readings(1, (0.4, 0.6), 0.0, 0.1, kernel=lambda d: np.exp(d[0] - 9 * d[1] ** 2))
    z = ufl.SpatialCoordinate(V.mesh)
    integral = fem.form(ufl.exp(0.4 - z[0] - 9 * (0.6 - z[1]) ** 2) * field * ufl.dx(degree=12))
    expected = WORLD.allreduce(fem.assemble_scalar(integral))
    assert estimator.step(readings).innovations.forecasts == pytest.approx([expected])


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("kernel", [None, lambda d: bump((0, 0), 0.06)(d) / (2 * np.pi * 0.06**2)])
def test_observing_a_region_finds_a_plume_across_cuts(method, kernel):
    V, width = unit_space("quadrilateral", 16), 0.12
    seen = np.hypot(width, 0.06) if kernel else width
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=(0.1, 0.0)),
        dm.Uncertainty(initial=1, model=0.1, length=0.1),
        dm.Decomposition.boxes(V.mesh, (2, 2)),
        dt=0.1,
        method=method,
    )
    readings = dm.RegionReadings(
        lambda x: True,
        lambda x, t: bump((0.35 + 0.1 * t, 0.5), seen)(x) * (width / seen) ** 2,
        0.2 if method == "paper" else 0.01,
        kernel=kernel,
    )
    state = last(estimator.run(readings, until=1.5))
    assert state.readings_used == 15 * 17**2
    truth = interpolated(V, bump((0.5, 0.5), width)).x.array
    # The paper's subdomains each blame themselves for all that a kernel sees across a cut.
    allowed = 0.3 if kernel and method == "paper" else 0.08
    assert np.linalg.norm(state.estimate.x.array - truth) < allowed * np.linalg.norm(truth)


def test_splines_give_the_correction_that_the_nodes_would():
    V = unit_space("triangle", 48)
    estimator = still_filter(V, method=dm.DefaultMethod(roughness=0))
    assert gathered(estimator.state.spread) == pytest.approx(1, abs=0.02)
    state = estimator.step(dm.Readings(1, (0.45, 0.6), 2.0, noise=1.0))
    expected = gathered(interpolated(V, bump((0.45, 0.6), 0.2)))
    assert gathered(state.estimate) == pytest.approx(expected, abs=0.02)


def test_readings_that_outnumber_the_basis_are_all_heard(monkeypatch):
    crowded, update = [], split.crowded_update
    monkeypatch.setattr(split, "crowded_update", lambda *a: crowded.append(1) or update(*a))
    V = unit_space("quadrilateral", 40)
    readings = dm.RegionReadings(lambda x: True, lambda x: 1 + x[0] * x[1], 0.01)
    state = last(still_filter(V, (1, 1)).run(readings, until=3))
    expected = interpolated(V, lambda x: 1 + x[0] * x[1]).x.array
    assert state.estimate.x.array == pytest.approx(expected, abs=0.01)
    assert crowded
    monkeypatch.setattr(split, "_CROWDED", np.inf)
    one_by_one = last(still_filter(V, (1, 1)).run(readings, until=3))
    assert state.estimate.x.array == pytest.approx(one_by_one.estimate.x.array, abs=1e-7)


def test_spread_grows_as_the_worst_case_does_where_nothing_moves():
    transport = dm.Transport(unit_space("interval", 10), velocity=0.0)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=0.3, model=0.2), dt=0.5)
    assert last(estimator.run(until=2)).spread.x.array == pytest.approx(np.hypot(0.3, 0.2 * 2))


def test_uncertainty_flows_in_from_upstream():
    def spread(parts):
        V = unit_space("interval", 100)
        transport, boxes = dm.Transport(V, velocity=1.0), dm.Decomposition.boxes(V.mesh, (parts,))
        estimator = dm.MinimaxFilter(transport, dm.Uncertainty(inflow=2.0), boxes, dt=0.01)
        return gathered(last(estimator.run(until=2)).spread)[15:]

    # An indicator, so only roughly; with nothing let in at the cuts it would be zero.
    assert (whole := spread(1)) == pytest.approx(2, rel=0.3)
    assert spread(5) == pytest.approx(whole, rel=0.25)


def test_the_spread_is_smaller_downstream_of_a_sensor_in_another_subdomain():
    V, times = unit_space("interval", 100), np.arange(1, 151) * 0.01
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=1.0),
        dm.Uncertainty(initial=2.0, inflow=2.0),
        dm.Decomposition.boxes(V.mesh, (4,)),
        dt=0.01,
    )
    spread = gathered(
        last(estimator.run(dm.Readings(times, [0.2], 0 * times, 0.01), until=1.5)).spread
    )
    assert spread[30:].max() < 0.6 * spread[:15].max()


@pytest.mark.parametrize("method", ["default", "paper", dm.PaperMethod(pseudo_observations=False)])
def test_the_estimate_is_the_same_without_the_spread(method):
    V, states = unit_space("quadrilateral", 12), []
    readings = dm.Readings([0.25, 0.3], (0.1, 0.15), [1.0, 0.8], 0.1)
    for spread in (True, False):
        estimator = dm.MinimaxFilter(
            dm.Transport(V, velocity=(1, 0.5), diffusivity=1e-3),
            dm.Uncertainty(initial=1, model=0.3, length=0.1),
            dm.Decomposition.boxes(V.mesh, (3, 3)),
            dt=0.1,
            method=method,
            spread=spread,
        )
        states.append(last(estimator.run(readings, until=0.6)))
    assert states[1].spread is None
    assert states[0].estimate.x.array.max() > 0.05
    assert states[0].estimate.x.array == pytest.approx(states[1].estimate.x.array, abs=1e-11)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_held_out_and_missing_readings_change_nothing(method):
    V, given = unit_space("quadrilateral", 9), random_readings(2, 30, 0.5, stations=2)
    others = dm.Readings(
        [0.2, 0.3], (0.9, 0.9), [5.0, np.nan], 0.01, stations="far", held_out="far"
    )
    states = []
    for readings in (dm.Readings(**given), [others, dm.Readings(**given)]):
        estimator = dm.MinimaxFilter(
            dm.Transport(V, velocity=(1, 0.5)),
            dm.Uncertainty(initial=1, model=0.3),
            dm.Decomposition.boxes(V.mesh, (3, 3)),
            dt=0.1,
            method=method,
        )
        states.append(last(estimator.run(readings, until=0.5)))
    assert states[0].readings_used == states[1].readings_used == 30
    assert states[0].estimate.x.array == pytest.approx(states[1].estimate.x.array, abs=1e-12)


def test_a_sensor_just_off_a_slanted_coast_is_named_and_skipped():
    square = mesh.create_unit_square(WORLD, 4, 4)
    square.geometry.x[:, 0] += square.geometry.x[:, 1]
    estimator = still_filter(fem.functionspace(square, ("Lagrange", 1)))
    places = [(0.3, 0.3), (0.2999, 0.3)]
    with pytest.warns(UserWarning, match="1 reading.* outside the mesh, by: pier$"):
        state = estimator.step(dm.Readings(1, places, [1, 1], 0.1, stations=["buoy", "pier"]))
    assert list(state.innovations.stations) == ["buoy"]


@pytest.mark.parametrize("seed", range(3))
def test_the_gate_rejects_spikes_but_follows_a_sudden_plume(seed):
    rng, times = np.random.default_rng(seed), np.arange(1.0, 61)
    values = np.where(times > 40, 5.0, 0.0) + rng.normal(0, 0.05, 60)
    spikes = np.sort(rng.choice(np.arange(5, 38, 3), 3, replace=False))
    values[spikes] += rng.choice([-20, 20], 3)
    estimator = dm.MinimaxFilter(
        dm.Transport(unit_space("interval", 10), velocity=0.0),
        dm.Uncertainty(initial=0.1, model=0.02, time=2),
        dt=1,
        gate=4,
    )
    states = list(estimator.run(dm.Readings(times, [0.5], values, 0.05), until=60))
    assert [k for k, s in enumerate(states) if s.innovations.rejected.any()] == [*spikes, 40]
    at_sensor = np.array([gathered(state.estimate)[5] for state in states])
    assert np.abs(at_sensor[:40]).max() < 0.2
    assert at_sensor[48:] == pytest.approx(5, abs=0.3)
