"""Long runs: Riccati matrices stay sound, memory stays flat, and held gains change nothing."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import last, unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.estimation.filter import control_of
from dolfinx_minimax.estimation.gains import split


def channel(velocity, model=0.1, parts=2, **options):
    V = unit_space("interval", 24)
    transport = dm.Transport(V, velocity=velocity, inflow=1.0)
    uncertainty = dm.Uncertainty(initial=1.0, model=model, length=0.1)
    return dm.MinimaxFilter(
        transport, uncertainty, dm.Decomposition.boxes(V.mesh, (parts,)), dt=0.05, **options
    )


@pytest.mark.parametrize(("model", "parts", "roughness"), [(0, 2, 0.01), (0.1, 2, 0.01), (0, 1, 0)])
def test_riccati_matrices_stay_sound_with_precise_sensors_and_an_outage(model, parts, roughness):
    method = dm.DefaultMethod(roughness=roughness)
    estimator = channel(lambda x, t: 0.3 * np.cos(t), model, parts, method=method)
    times = np.repeat(np.concatenate([np.arange(1, 200), np.arange(400, 500)]) * 0.05, 3)
    places = np.resize([0.5, 0.5, 0.5001], len(times))  # as good as three copies of one sensor
    for state in estimator.run(dm.Readings(times, places, np.ones(len(times)), 1e-12), until=25):
        for local in (
            control_of(estimator).snapshot().filters.values() if state.step % 20 == 0 else ()
        ):
            sigma = local.sigma
            assert np.array_equal(sigma, sigma.T)
            assert np.linalg.eigvalsh(sigma).min() >= -1e-14 * sigma.max()
    assert np.abs(state.estimate.x.array).max() < 10


@pytest.mark.parametrize("method", ["default", "paper"])
def test_memory_stays_flat(method):
    estimator = channel(lambda x, t: 1 + 0.3 * np.cos(t), method=method)

    def memory_after(steps):
        for _ in range(steps):
            estimator.step(dm.Readings(estimator.state.t + 0.03, [0.3], 1.0, 0.1))
        gc.collect()
        sys._clear_type_cache()  # it keeps some thousand attribute names
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = memory_after(20), memory_after(60)
    finally:
        tracemalloc.stop()
    assert after - before < 60 * 500


def test_held_gains_thaw_when_the_flow_or_the_sensors_change(monkeypatch):
    times = 0.05 * np.arange(1, 601)
    readings = [
        dm.Readings(times, [0.3], np.sin(times), np.where(times < 20, 0.1, 0.3)),
        dm.Readings(times[500:], [0.8], np.cos(times[500:]), 0.1),
    ]
    forecasts = []
    original = split.split_forecast
    monkeypatch.setattr(split, "split_forecast", lambda *a: forecasts.append(1) or original(*a))

    def run():
        states = channel(lambda x, t: 1.0 if t < 10 else 2.0).run(readings, until=30)
        return np.array([[s.estimate.x.array, s.spread.x.array] for s in states])

    held = run()
    assert len(forecasts) < 0.8 * 2 * 600
    monkeypatch.setattr(split, "_has_settled", lambda change, before: False)
    assert held == pytest.approx(run(), abs=1e-6)


def test_a_subdomain_that_no_sensor_reaches_has_no_riccati_matrix():
    estimator = channel(1.0, parts=4, spread=False, method=dm.DefaultMethod(halo=1))
    last(estimator.run(dm.Readings(0.1, [0.01], 1.0, 0.1), until=0.2))
    assert list(control_of(estimator).snapshot().filters) == [0, 1]  # the second is in its halo
