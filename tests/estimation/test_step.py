"""Each link of a step against its transpose, and the coupler where it is hardest."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD, bump, gathered, last, petsc_options, random_readings, unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.discretisation.subdomains import lattice
from dolfinx_minimax.estimation.filter import control_of
from dolfinx_minimax.estimation.step import coupler
from dolfinx_minimax.estimation.step.chain import Signals

pytestmark = pytest.mark.parallel
SAME_ON_ALL_RANKS = "readings", "forecasts", "offsets"
STEPS = {
    "midpoint": {},
    "stiff substeps in rising water": {"decay": 12.0, "depth": lambda x, t: 1 + x[0] * t},
    "exact factors": {"diffusivity": 1e3},
    "lattice": {"cells": 18},
    "learning": {"error": 0.1},
    "paper": {"method": "paper"},
}


@pytest.mark.parametrize("name", STEPS)
def test_each_link_of_a_step_has_its_transpose(name, monkeypatch):
    monkeypatch.setattr(lattice, "_FEW_CELLS", 0)
    model = {"velocity": lambda x: [0.5 + x[1], 0.2 - x[0]], "diffusivity": 1e-3} | STEPS[name]
    V, method = unit_space("triangle", model.pop("cells", 6)), model.pop("method", "default")
    error = model.pop("error", 0)
    uncertainty = dm.Uncertainty(initial=1.0, model=0.2, length=0.5, velocity=error)
    boxes = dm.Decomposition.boxes(V.mesh, (3, 2))
    control = control_of(
        dm.MinimaxFilter(dm.Transport(V, **model), uncertainty, boxes, dt=0.1, method=method)
    )
    smeared = dm.Readings(0.07, (0.32, 0.48), 1.0, 0.1, kernel=bump((0, 0), 0.1))
    control.expect([dm.Readings(**random_readings(0, 6, 0.1, stations=2), offset=error), smeared])
    step = control.advance(control.clock.after(0))

    def draw(seed, *columns):
        common, own = np.random.default_rng(seed), np.random.default_rng([seed, WORLD.rank + 1])
        return Signals._make(
            (common if name in SAME_ON_ALL_RANKS else own).normal(size=signal.shape + columns)
            for name, signal in step.inputs._asdict().items()
        )

    def dot(signals, weights):
        return WORLD.allreduce(
            sum(
                np.tensordot(signal, weight, signal.ndim)
                / WORLD.size ** (name in SAME_ON_ALL_RANKS)
                for name, signal, weight in zip(Signals._fields, signals, weights, strict=True)
            )
        )

    signals, weights = draw(0), draw(1, 2)
    for link in (*step.forecast.links, step.correction, step.whole):
        forwards = dot(link.apply(signals), weights)
        assert forwards != pytest.approx(dot(signals, weights))
        assert dot(signals, link.transpose(weights)) == pytest.approx(forwards, rel=1e-8)


def thin_cells(cell, boxes, comm=WORLD, **options):
    """Cells a thousand times as long as high, with cuts across the strong diffusion."""
    domain = mesh.create_rectangle(comm, [(0, 0), (1e4, 10)], [40, 40], mesh.CellType[cell])
    transport = dm.Transport(
        fem.functionspace(domain, ("Lagrange", 1)),
        velocity=(0.1, 0),
        diffusivity=100.0,
        initial=lambda x: np.exp(-(((x[0] - 3000) / 800) ** 2)),
    )
    decomposition = dm.Decomposition.boxes(domain, boxes)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), decomposition, dt=600, **options)
    return gathered(last(estimator.run(until=6000)).estimate), estimator._engine.coupler.sweeps


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_thin_cells_take_no_more_sweeps_on_more_subdomains(cell):
    (_, few), (estimate, many) = (thin_cells(cell, boxes) for boxes in ((1, 2), (2, 20)))
    assert estimate.max() == pytest.approx(800 / np.sqrt(800**2 + 4 * 100 * 6000), rel=0.02)
    assert many <= few <= 40


def test_blocks_stand_in_where_the_whole_matrix_cannot_be_factored(monkeypatch):
    exact, _ = thin_cells("triangle", (2, 20), MPI.COMM_SELF)
    monkeypatch.setitem(coupler._LARGEST_FACTORED, 2, 0)
    monkeypatch.setattr(coupler, "_LARGEST_BLOCK", 1000)
    estimate, sweeps = thin_cells("triangle", (2, 20))
    assert estimate == pytest.approx(exact, abs=1e-7)
    assert sweeps > 40


def long_steps(**options):
    V = unit_space("triangle", 12)
    transport = dm.Transport(V, velocity=(40, 10), diffusivity=1e-3, initial=bump((0.3, 0.5), 0.2))
    boxes, method = dm.Decomposition.boxes(V.mesh, (4, 2)), dm.DefaultMethod(**options)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), boxes, dt=0.1, method=method)
    return gathered(estimator.step().estimate), estimator._engine.coupler.sweeps


@pytest.mark.filterwarnings("ignore:the step is too long")
def test_options_choose_the_solver_and_the_advice_on_failure_works():
    with pytest.raises(dm.ConvergenceError, match="in 3 sweeps; raise max_sweeps"):
        long_steps(max_sweeps=3)
    usual, _ = long_steps()
    stalling = petsc_options(ksp_type="richardson", ksp_richardson_scale=1e-9, pc_type="jacobi")
    with stalling, pytest.raises(dm.ConvergenceError, match=r"sweeps; take.*-minimax_pc_type lu"):
        long_steps(max_sweeps=10)
    with petsc_options(pc_type="lu"):
        exact, sweeps = long_steps(max_sweeps=10)
    assert sweeps <= 4
    assert usual == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "preonly"}, "needs exact factors.*-minimax_pc_type lu"),
        ({"pc_type": "bogus"}, "PC type bogus; correct -minimax_pc_type bogus$"),
        ({"pc_type": "asm", "sub_pc_type": "bogus"}, "-minimax_sub_pc_type bogus$"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with petsc_options(**options), pytest.raises(dm.InputError, match=message):
        long_steps(max_sweeps=10)
