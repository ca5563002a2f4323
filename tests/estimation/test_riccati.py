"""The Riccati steppers against an ODE solver and SciPy's algebraic solutions."""

import functools

import numpy as np
import pytest
from scipy import integrate, linalg, sparse

from dolfinx_minimax.estimation.riccati.crowded import crowded_update
from dolfinx_minimax.estimation.riccati.dense import Dense
from dolfinx_minimax.estimation.riccati.propagator import (
    BandedPropagator,
    DensePropagator,
    make_propagator,
)
from dolfinx_minimax.estimation.riccati.steppers import mobius_step, split_forecast, split_update

N = 6


def system(seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((N, N)) / 2 - np.eye(N) / 2
    b, start = (root @ root.T / N for root in rng.standard_normal((2, N, N)))
    return a, b, rng.standard_normal((2, N)), start


def by_mobius(a, b, seen, start, h, steps):
    sigma = Dense(start)
    for _ in range(steps):
        sigma = mobius_step(sigma, a, b, seen.T @ seen, h)
    return sigma.array


def by_split(a, b, seen, start, h, steps):
    propagator = make_propagator(sparse.eye_array(N, format="csr"), sparse.csr_array(a), h)
    sigma = Dense(start)
    for _ in range(steps):
        forecast = split_forecast(sigma, propagator, b, h)
        sigma, _ = split_update(sigma, propagator, forecast, np.full(2, 1 / h), seen)
    return sigma.array


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("stepper", "order"), [(by_mobius, 2), (by_split, 1)])
def test_steppers_converge_to_the_differential_equation(stepper, order, seed):
    a, b, seen, start = problem = system(seed)

    def slope(t, flat):
        sigma = flat.reshape(N, N)
        return (a @ sigma + sigma @ a.T + b - sigma @ seen.T @ seen @ sigma).ravel()

    exact = integrate.solve_ivp(slope, (0, 1), start.ravel(), rtol=1e-12, atol=1e-12).y[:, -1]
    errors = [np.abs(stepper(*problem, 1 / n, n).ravel() - exact).max() for n in (100, 200)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)
    assert errors[1] < 10 * 200.0**-order


@pytest.mark.parametrize("seed", range(3))
def test_steppers_settle_on_the_algebraic_solution(seed):
    a, b, seen, _ = problem = system(seed)
    limit = linalg.solve_continuous_are(a.T, seen.T, b, np.eye(2))
    assert by_mobius(*problem, 0.2, 300) == pytest.approx(limit, abs=1e-9)
    coarse, fine = (by_split(*problem, h, round(30 / h)) for h in (0.04, 0.02))
    assert np.abs(coarse - limit).max() / np.abs(fine - limit).max() == pytest.approx(2, abs=0.1)
    assert 2 * fine - coarse == pytest.approx(limit, abs=2e-3 * limit.max())


def test_split_stepper_settles_on_its_discrete_algebraic_solution():
    a, b, seen, _ = problem = system(0)
    h, identity = 0.2, np.eye(N)
    phi = np.linalg.solve(identity - h / 2 * a, identity + h / 2 * a)
    prior = linalg.solve_discrete_are(phi.T, seen.T, h / 2 * (phi @ b @ phi.T + b), np.eye(2) / h)
    posterior = np.linalg.inv(np.linalg.inv(prior) + h * seen.T @ seen)
    assert by_split(*problem, h, 300) == pytest.approx(posterior, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_reading_within_a_step_is_conditioned_on_exactly(seed):
    a, b, seen, start = system(seed)
    h, phases = 0.3, np.random.default_rng(seed).uniform(0, 1, (2, 1))
    phi = np.linalg.solve(np.eye(N) - h / 2 * a, np.eye(N) + h / 2 * a)
    forecast = phi @ (start + h / 2 * b) @ phi.T + h / 2 * b
    joint = np.block([[start, start @ phi.T], [phi @ start, forecast]])
    rows = np.hstack([(1 - phases) * seen, phases * seen])
    gain = (joint @ rows.T @ np.linalg.inv(rows @ joint @ rows.T + np.eye(2)))[N:]

    propagator = make_propagator(sparse.eye_array(N, format="csr"), sparse.csr_array(a), h)
    ahead = split_forecast(Dense(start), propagator, b, h)
    sigma, factors = split_update(
        Dense(start), propagator, ahead, np.eye(2), rows[:, N:], rows[:, :N]
    )
    assert factors.apply(np.eye(2)) == pytest.approx(gain, abs=1e-9)
    assert factors.transpose(np.eye(N)) == pytest.approx(gain.T, abs=1e-9)
    assert sigma.array == pytest.approx(
        (joint - joint @ rows.T @ np.linalg.solve(rows @ joint @ rows.T + np.eye(2), rows @ joint))[
            N:, N:
        ],
        abs=1e-9,
    )


@pytest.mark.parametrize("rank", [0, 2, N])
@pytest.mark.parametrize("within_step", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_many_readings_give_the_kalman_update_also_of_a_singular_matrix(seed, within_step, rank):
    rng, h, count = np.random.default_rng(seed), 0.3, 40
    a, root = system(seed)[0], rng.standard_normal((N, rank))
    phi = np.linalg.solve(np.eye(N) - h / 2 * a, np.eye(N) + h / 2 * a)
    both = np.vstack([phi @ root, root])
    joint, noise = both @ both.T, rng.uniform(0.5, 2, count)
    rows = rng.standard_normal((count, 2 * N)) * np.repeat([1, within_step], N)
    inverse = np.linalg.inv(rows @ joint @ rows.T + np.diag(noise))
    gain = (joint @ rows.T @ inverse)[:N]

    propagator = make_propagator(sparse.eye_array(N, format="csr"), sparse.csr_array(a), h)
    parts = map(sparse.csr_array, np.hsplit(rows, 2)[: 1 + within_step])
    sigma, factors = crowded_update(
        Dense(joint[N:, N:]), propagator, Dense(joint[:N, :N]), noise, *parts
    )
    assert factors.apply(np.eye(count)) == pytest.approx(gain, abs=1e-7)
    assert factors.transpose(np.eye(N)) == pytest.approx(gain.T, abs=1e-7)
    assert factors.weigh(np.eye(count)) == pytest.approx(inverse, abs=1e-7)
    assert sigma.array == pytest.approx(joint[:N, :N] - gain @ rows @ joint[:, :N], abs=1e-7)


def test_many_exact_readings_leave_what_they_do_not_see():
    start = system(0)[3]
    seen = np.tile(np.eye(N)[:2], (500, 1))
    sigma, gain = crowded_update(None, None, Dense(start), np.full(1000, 1e-30), seen)
    regression = start[:, :2] @ np.linalg.inv(start[:2, :2])
    assert sigma.array == pytest.approx(start - regression @ start[:2], abs=1e-3)
    assert gain.apply(seen[:, 0]) == pytest.approx(regression[:, 0], abs=1e-3)


@pytest.mark.parametrize("kind", [DensePropagator, functools.partial(BandedPropagator, width=4)])
@pytest.mark.parametrize("size", [10, 70])
def test_propagators_apply_the_midpoint_rule(kind, size):
    rng = np.random.default_rng(size)
    bands = sparse.diags_array(
        [rng.normal(size=size - abs(k)) for k in (-3, 0, 1)], offsets=(-3, 0, 1)
    )
    operator = bands.tocsr() / 10
    implicit, explicit = (
        sparse.eye_array(size, format="csr") + sign * operator for sign in (-1, 1)
    )
    phi = np.linalg.solve(implicit.toarray(), explicit.toarray())
    sigma = np.cov(rng.normal(size=(size, 2 * size)))
    propagator = kind(sparse.eye_array(size, format="csr"), operator, 2.0)
    assert propagator.apply(Dense(sigma[:, :3])).array == pytest.approx(phi @ sigma[:, :3])
    assert propagator.congruence(Dense(sigma)).array == pytest.approx(phi @ sigma @ phi.T)
