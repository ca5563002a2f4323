"""The answer depends on neither the number of ranks nor the units."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD, gathered, last, random_readings, unit_space

import dolfinx_minimax as dm


def estimate(
    comm, cell, cells, degree, parts, method, *, metre=1, second=1, gram=1, corner=(0, 0), start=0
):
    """A square of 2 km with a tide, in units in which these are a metre, a second and a gram."""
    side, period, corner = 2000 * metre, 3600 * second, np.array(corner)
    domain = mesh.create_rectangle(comm, [corner, corner + side], [cells] * 2, mesh.CellType[cell])

    def velocity(x, t):
        phase = 2 * np.pi * (t - start) / period
        return side / period * np.cos(phase), side / period * ((x[0] - corner[0]) / side - 0.5)

    transport = dm.Transport(
        fem.functionspace(domain, ("Lagrange", degree)),
        velocity=velocity,
        diffusivity=2 * metre**2 / second,
        decay=1e-4 / second,
        source=1e-4 * gram / second,
        inflow=0.5 * gram,
    )
    if isinstance(parts, int):
        parts = dm.Decomposition.automatic(domain, count=parts)
    elif parts is not None:
        parts = dm.Decomposition.boxes(domain, parts)
    uncertainty = dm.Uncertainty(initial=gram, model=2e-4 * gram / second, inflow=0.2 * gram)
    given = random_readings(0, 30, 0.4)
    given["times"][:3], given["points"][:3] = [0, 0.1, 0.2], [(0.5, 0.5), (0, 0.25), (0.5, 0.1)]
    readings = dm.Readings(
        start + period * given["times"],
        corner + side * given["points"],
        gram * given["values"],
        0.05 * gram,
    )
    estimator = dm.MinimaxFilter(
        transport, uncertainty, parts, dt=period / 10, start=start, method=method
    )
    state = last(estimator.run(readings, until=start + 0.4 * period))
    assert state.readings_used == 30
    return np.array([gathered(state.estimate), gathered(state.spread)]) / gram


CASES = [
    ("quadrilateral", 12, 1, (2, 2)),
    ("quadrilateral", 12, 1, (1, 1)),  # more ranks than subdomains
    ("triangle", 6, 2, 5),
    ("triangle", 40, 1, None),  # automatic subdomains, on splines
]


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs mpiexec")
@pytest.mark.parametrize(
    ("case", "method"), [*((c, "default") for c in CASES), *((c, "paper") for c in CASES[:3])]
)
def test_any_number_of_ranks_gives_the_same_answer(case, method):
    pairs = WORLD.Split(WORLD.rank // 2)  # on three ranks, a run on two beside one on one
    # In hours, since the paper's method multiplies Σ by 1 + dt at every step.
    everyone, fewer = (estimate(comm, *case, method, second=1 / 3600) for comm in (WORLD, pairs))
    assert np.abs(everyone - fewer).max() < 1e-9 * np.abs(everyone).max()


def every_command(comm, cell):
    """A tide in two cells."""
    V = unit_space(cell, 2 if cell == "interval" else 1, comm=comm)
    dimension = V.mesh.topology.dim
    transport = dm.Transport(
        V,
        velocity=[0.5, 0.1][:dimension],
        depth=lambda x, t: 1 + x[0] + t,
        diffusivity=0.05,
        releases=[dm.Release([0.3] * dimension, mass=0.1, time=0.05)],
    )
    uncertainty = dm.Uncertainty(initial=1.0, model=0.1, velocity=0.1)
    estimator = dm.MinimaxFilter(transport, uncertainty, dt=0.1)
    readings = dm.Readings(**random_readings(0, 6, 0.3, dimension, noise=0.5))
    state = last(estimator.run(readings, until=0.3))
    first, *_ = dm.smooth(estimator, readings, until=0.3)
    probe = dm.Probe.point("middle", [0.5] * dimension)
    (bound,) = dm.certify(estimator, readings, [probe], at=0.3)
    fields = state.estimate, state.spread, first.estimate
    return np.hstack([*map(gathered, fields), bound.lower, bound.upper])


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs mpiexec")
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_ranks_without_cells_change_nothing(cell):
    assert every_command(WORLD, cell) == pytest.approx(every_command(MPI.COMM_SELF, cell), abs=1e-7)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "units",
    [
        {"metre": 1e-3, "second": 1 / 3600},
        {"corner": (512_345.6, 5_123_456.7), "start": 1.7e9},
        {"metre": 1e-9, "second": 1e3, "gram": 1e-12},
    ],
    ids=["kilometres and hours", "UTM and Unix time", "extreme"],
)
def test_units_and_origins_do_not_matter(case, units):
    plain = estimate(MPI.COMM_SELF, *case, "default")
    assert np.abs(estimate(MPI.COMM_SELF, *case, "default", **units) - plain).max() < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("count", [2, 7, 30, 32])
def test_automatic_subdomains_are_as_many_as_asked_and_balanced(count):
    decomposition = dm.Decomposition.automatic(mesh.create_unit_square(WORLD, 4, 4), count=count)
    sizes = WORLD.allreduce(np.bincount(decomposition.labels, minlength=count))
    assert decomposition.count == count
    assert sizes.max() - sizes.min() <= 2


@pytest.mark.parallel
def test_subdomains_from_tags_and_to_a_size():
    domain = mesh.create_unit_square(WORLD, 6, 6)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
    tags = mesh.meshtags(domain, 2, cells, np.where(right, 40, -3).astype(np.int32))
    assert np.array_equal(dm.Decomposition.from_tags(domain, tags).labels, right)
    assert np.array_equal(dm.Decomposition.boxes(domain, (2, 1)).labels, right)
    assert dm.Decomposition.automatic(domain, size=18).count == 4


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 1), ("triangle", 2)])
def test_rounding_does_not_decide_a_jump_on_a_row_of_nodes(cell, degree):
    domain = mesh.create_rectangle(WORLD, [(0, 0), (3, 1)], [30, 5], mesh.CellType[cell])
    V = fem.functionspace(domain, ("Lagrange", degree))
    edges = np.arange(1, 30 * degree) / (10 * degree)

    def passed(x):
        return (x[0, :, None] > edges).sum(axis=1) + (x[0, :, None] >= edges).sum(axis=1)

    transport = dm.Transport(V, velocity=(0, 0), initial=passed)
    state = dm.MinimaxFilter(transport, dm.Uncertainty(), dt=1, spread=False).state
    rows = np.rint(V.tabulate_dof_coordinates()[:, 0] * 10 * degree)
    assert state.estimate.x.array == pytest.approx((2 * rows - 1).clip(0, 2 * len(edges)))
