"""The flow's error and the stations' offsets are learnt, in twins with closed forms."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from helpers import WORLD, bump, gathered, last, random_readings, unit_space
from result_folders import command, frames, numbers, write_case

import dolfinx_minimax as dm
from dolfinx_minimax.estimation.filter import report_of

TRUE = np.array([0.5, 0.2])


def drift(velocity, error, dimension=2, offsets=(0,) * 8, offset=0.0, **options):
    """Return a filter and the readings of a known plume that passes eight sensors."""
    V = unit_space(("interval", "triangle")[dimension - 1], (60, 20)[dimension - 1])
    start, times = np.array([0.25, 0.4])[:dimension], np.arange(1, 21).repeat(8) / 20
    places = np.tile(np.random.default_rng(0).uniform(0.3, 0.7, (8, dimension)), (20, 1))
    values = bump(start, 0.12)((places - times[:, None] * TRUE[:dimension]).T)
    values += np.tile(offsets, 20)
    readings = dm.Readings(
        times, places, values, 0.01, stations=list("ABCDEFGH") * 20, offset=offset
    )
    model = {
        "initial": bump(start, 0.12),
        "inflow": lambda x, t: bump(start + t * TRUE[:dimension], 0.12)(x),
    }
    transport = dm.Transport(V, velocity=velocity, **model)
    uncertainty = dm.Uncertainty(model=0.05, length=0.2, velocity=error)
    return dm.MinimaxFilter(transport, uncertainty, dt=0.05, **options), readings


@pytest.mark.parametrize("wrong", [[0.42], [0.56, 0.16], [0.5, 0.2]])
def test_a_wrong_flow_is_mended_and_a_true_one_is_left(wrong):
    estimator, readings = drift(wrong, 0.08, len(wrong))
    state = last(estimator.run(readings, until=1))
    x = state.learnt_velocity.function_space.tabulate_dof_coordinates()[:, : len(wrong)]
    learnt = state.learnt_velocity.x.array.reshape(x.shape)[np.abs(x - 0.5).max(axis=1) < 0.11]
    assert learnt.mean(axis=0) == pytest.approx(TRUE[: len(wrong)], abs=0.02)


def test_the_spread_of_a_free_run_is_the_flows_error_times_the_slope():
    V, size = unit_space("interval", 100), 0.02
    transport = dm.Transport(V, velocity=0.5, initial=bump([0.3], 0.08))
    state = last(dm.MinimaxFilter(transport, dm.Uncertainty(velocity=size), dt=0.02).run(until=0.6))
    x = np.linspace(0, 1, 101)
    slope = np.abs(x - 0.6) / 0.08**2 * bump([0.6], 0.08)([x])
    # On a line a flow has no direction to get wrong, which is a third of the variance.
    assert gathered(state.spread) == pytest.approx(np.sqrt(2 / 3) * size * 0.6 * slope, abs=3e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "cells", "depth"),
    [
        ("triangle", 8, None),
        ("quadrilateral", 6, lambda x, t: 1 + x[0] + t),
        ("tetrahedron", 3, None),
    ],
)
def test_the_learnt_flow_keeps_the_mass_and_is_the_same_on_any_ranks(cell, cells, depth):
    def run(comm):
        V = unit_space(cell, cells, comm=comm)
        dimension = V.mesh.topology.dim
        transport = dm.Transport(
            V,
            velocity=lambda x, t: [0.5 + t - x[1], x[0] - 0.5, 0.1][:dimension],
            initial=bump([0.4] * dimension, 0.3),
            depth=depth,
        )
        uncertainty = dm.Uncertainty(initial=0.3, model=0.3, length=0.3, velocity=0.3)
        boxes = dm.Decomposition.boxes(V.mesh, (2, 2, 1)[:dimension])
        estimator = dm.MinimaxFilter(transport, uncertainty, boxes, dt=0.05)
        readings = dm.Readings(**random_readings(0, 20, 0.2, dimension, noise=0.2), offset=0.2)
        state = last(estimator.run(readings, until=0.2))
        assert report_of(estimator).learnt.change[0] > 0.005
        assert abs(state.budget.residual) < 1e-10 * state.budget.mass
        return [*gathered(state.estimate), *gathered(state.spread), *state.offsets.values()]

    found = run(WORLD)
    if WORLD.size > 1:
        assert found == pytest.approx(run(MPI.COMM_SELF), abs=1e-8)


def test_offsets_are_learnt_and_one_beyond_its_limit_is_named():
    offsets = [0.1, -0.08, 0, 0.05, 0, 0, -0.03, 0.4]
    estimator, readings = drift(TRUE, 0, offsets=offsets, offset=0.15)
    with pytest.warns(UserWarning, match="station H: its offset was learnt as 0.[34]"):
        state = last(estimator.run(readings, until=1))
    assert list(state.offsets.values()) == pytest.approx(offsets, abs=0.015)


def test_two_stages_equal_a_kalman_filter_with_the_offsets_in_its_state():
    V, rng = unit_space("interval", 10), np.random.default_rng(0)
    times, nodes, values = np.arange(1, 6).repeat(2), np.tile([3, 5], 5), rng.normal(size=10)
    readings = dm.Readings(times, nodes / 10, values, 0.3, stations=list("AB") * 5, offset=0.5)
    uncertainty, method = dm.Uncertainty(initial=1.0, length=0.2), dm.DefaultMethod(roughness=0)
    estimator = dm.MinimaxFilter(dm.Transport(V, velocity=0), uncertainty, dt=1, method=method)
    state = last(estimator.run(readings, until=5))

    x, prior = np.linspace(0, 1, 11), np.eye(13) * 0.5**2
    prior[:11, :11] = np.exp(-((x - x[:, None]) ** 2) / 0.08)
    rows = np.eye(13)[nodes] + np.eye(13)[np.tile([11, 12], 5)]
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + 0.3**2 * np.eye(10))
    assert [*gathered(state.estimate), *state.offsets.values()] == pytest.approx(gain @ values)
    assert gathered(state.spread) ** 2 == pytest.approx(np.diag(prior - gain @ rows @ prior)[:11])


def test_a_certificate_covers_the_offsets():
    def intake(offsets):
        estimator, readings = drift([0.5], 0, 1, offsets, offset=0.1)
        return dm.certify(estimator, readings, [dm.Probe.point("intake", [0.7])], at=0.5)[0]

    plain = intake(np.zeros(8))
    effects = [intake(0.1 * one).estimate - plain.estimate for one in np.eye(8)]
    assert plain.stations == pytest.approx(np.abs(effects).sum(), rel=1e-6)
    assert plain.bias == pytest.approx(plain.model + plain.stations)


@pytest.mark.parallel
def test_what_is_learnt_is_written_resumed_and_declared(shared_tmp):
    def run(end, out, *flags):
        if WORLD.rank == 0:
            sensors = [{"file": "buoys.csv", "noise": 0.05, "offset": 0.1}]
            limits = {"velocity": 0.1, "velocity_length": 2}
            write_case(shared_tmp, end=end, sensors=sensors, uncertainty=limits, filter={"gate": 4})
        assert command("run", shared_tmp, *flags, out=out) == 0
        return numbers(shared_tmp / out / "probes.csv", "estimate", "spread")

    run(0.2, "parts")
    assert run(0.4, "parts", "--resume") == pytest.approx(run(0.4, "out"), abs=1e-9)
    summary = json.loads((shared_tmp / "out" / "summary.json").read_text())
    assert summary["learnt_flow"]["change"] > 0 < abs(summary["stations"]["A"]["offset"]) < 0.2
    assert b"learnt_velocity" in frames(shared_tmp / "out" / "results.pvd")[-1][1].read_bytes()
    assert command("certify", shared_tmp) == 0
    report = json.loads((shared_tmp / "out" / "certificate.json").read_text())
    assert "takes the learnt flow" in report["assumptions"][0]
