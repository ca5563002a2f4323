"""A linear filter can make the mass negative. It says so, unless that may be right."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import WORLD, unit_space

import dolfinx_minimax as dm


def masses_seen(length, height):
    """Return each step's mass, as a share of that of a narrow spill of height 1."""
    rng, width = np.random.default_rng(2), 0.03
    points, times = np.tile(rng.uniform(0.3, 0.7, (8, 2)), (20, 1)), np.arange(1, 21).repeat(8) / 20
    variance = width**2 + 2e-3 * times
    distances = (points[:, 0] - 0.3 - 0.3 * times) ** 2 + (points[:, 1] - 0.5) ** 2
    values = height * width**2 / variance * np.exp(-distances / 2 / variance)
    readings = dm.Readings(times, points, values + rng.normal(0, 0.005, len(times)), 0.005)
    transport = dm.Transport(unit_space("triangle", 24), velocity=(0.3, 0), diffusivity=1e-3)
    uncertainty = dm.Uncertainty(initial=1.0, length=length)
    states = dm.MinimaxFilter(transport, uncertainty, dt=0.05, spread=False).run(readings, until=1)
    return np.array([state.budget.mass for state in states]) / (2 * np.pi * width**2)


@pytest.mark.parallel
def test_a_mass_that_the_corrections_make_negative_is_reported_and_the_advice_helps():
    with pytest.warns(match="mass down to -.*shorten length") if WORLD.rank == 0 else nullcontext():
        assert masses_seen(0.3, height=1)[-1] < -1
    with warnings.catch_warnings(action="error"):
        assert masses_seen(0.05, height=1)[-1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("height", [0, -1], ids=["noise alone", "an anomaly"])
@pytest.mark.filterwarnings("error")
def test_a_negative_mass_may_be_right(height):
    assert masses_seen(0.05, height).min() < 0
