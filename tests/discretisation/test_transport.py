"""Free runs of the decomposed solver against manufactured solutions and closed forms."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import DIMENSIONS, bump, gathered, last, quarter_ring, unit_space
from scipy import special

import dolfinx_minimax as dm


def free_run(transport, counts, dt, until, method="default"):
    decomposition = dm.Decomposition.boxes(transport.V.mesh, counts)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), decomposition, dt=dt, method=method)
    return last(estimator.run(until=until))


FLOWS = {
    "diffusion": (lambda x, t: [0.0, 0.0, 0.0], 0.1),
    "advection": (lambda x, t: [1.0, 0.6, -0.4], 0.0),
    "rotation": (lambda x, t: [2 * (0.5 - x[1]), 2 * (x[0] - 0.5), 0.0], 1e-6),
    "reversal": (lambda x, t: np.cos(2 * np.pi * t) * np.array([1.0, 0.6, -0.4]), 1e-6),
    "balance": (lambda x, t: [1.0, 0.6, -0.4], 0.1),
}


def manufactured_error(cell, n, degree, flow, method="default"):
    """The L2 error for u = cos(2t) Π cos(π xᵢ), which lets nothing diffuse out."""
    dimension, (velocity, diffusivity), decay = DIMENSIONS[cell], FLOWS[flow], 0.3

    def shape(x, skip=None):
        return np.prod([np.cos(np.pi * x[i]) for i in range(dimension) if i != skip], axis=0)

    def source(x, t):
        slopes = [-np.pi * np.sin(np.pi * x[i]) * shape(x, i) for i in range(dimension)]
        advection = sum(mu * slope for mu, slope in zip(velocity(x, t), slopes, strict=False))
        reaction = (decay + diffusivity * dimension * np.pi**2) * shape(x)
        return np.cos(2 * t) * (advection + reaction) - 2 * np.sin(2 * t) * shape(x)

    V = unit_space(cell, n, degree)
    transport = dm.Transport(
        V,
        velocity=lambda x, t: list(velocity(x, t))[:dimension],
        diffusivity=diffusivity,
        decay=decay,
        source=source,
        initial=lambda x: shape(x),
        inflow=lambda x, t: np.cos(2 * t) * shape(x),
    )
    steps = 2 * round(n ** ((degree + 1) / 2) / 2 * degree)
    state = free_run(transport, [2] * dimension, 0.5 / steps, 0.5, method)
    x = ufl.SpatialCoordinate(V.mesh)
    exact = np.cos(1.0) * np.prod([ufl.cos(np.pi * x[i]) for i in range(dimension)])
    square = fem.form((state.estimate - exact) ** 2 * ufl.dx(degree=2 * degree + 2))
    return np.sqrt(V.mesh.comm.allreduce(fem.assemble_scalar(square)))


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [
        ("interval", 1, 16),
        ("interval", 3, 4),
        ("triangle", 1, 8),
        ("triangle", 2, 4),
        ("quadrilateral", 1, 8),
        ("quadrilateral", 3, 2),
        ("tetrahedron", 1, 6),
        ("hexahedron", 1, 4),
    ],
)
def test_free_runs_converge_at_the_expected_order(cell, degree, n, flow):
    if cell == "interval" and flow == "rotation":
        pytest.skip("nothing rotates in one dimension")
    coarse, fine = (manufactured_error(cell, k * n, degree, flow) for k in (1, 2))
    # Theory promises p + 1 with diffusion and p + 1/2 without; smooth solutions do better.
    assert np.log2(coarse / fine) > degree + (0.8 if degree == 1 or FLOWS[flow][1] > 0.01 else 0.5)


@pytest.mark.parametrize("flow", ["advection", "rotation", "reversal"])
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 8), ("hexahedron", 8)])
def test_the_papers_interfaces_converge_where_advection_dominates(cell, n, flow):
    coarse, fine = (manufactured_error(cell, k * n, 1, flow, "paper") for k in (1, 2))
    assert np.log2(coarse / fine) > 1.8


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_uniform_field_stays_uniform_in_a_divergent_flow(method):
    transport = dm.Transport(
        unit_space("triangle", 6),
        velocity=lambda x, t: [np.sin(5 * x[0] + t), x[1] ** 2 - 0.3],
        diffusivity=lambda x: 1e-3 * (1 + x[0]),
        initial=3.0,
        inflow=3.0,
    )
    assert gathered(free_run(transport, (3, 2), 0.1, 0.5, method).estimate) == pytest.approx(
        3, 1e-10
    )


@pytest.mark.parametrize("peclet", [0.01, 1, 100, 1e4])
def test_cuts_do_not_show_at_any_peclet_number(peclet):
    scale = 1 / (1 + peclet)
    transport = dm.Transport(
        unit_space("quadrilateral", 36),
        velocity=(peclet * scale, 0.0),  # along some of the cuts
        diffusivity=scale,
        initial=bump((0.3, 0.4), 0.12),
    )
    until = 0.3 if peclet > 1 else 0.02
    whole, cut = (
        gathered(free_run(transport, k, until / 40, until).estimate) for k in [(1, 1), (3, 3)]
    )
    assert np.abs(cut - whole).max() < 0.01 * whole.max()


def test_a_step_at_the_inlet_follows_ogata_and_banks():
    V, speed, diffusivity, t = unit_space("interval", 200), 1.0, 0.01, 0.4
    transport = dm.Transport(V, velocity=speed, diffusivity=diffusivity, inflow=1.0)
    x, width = np.linspace(0, 1, 201), 2 * np.sqrt(diffusivity * t)
    exact = special.erfc((x - speed * t) / width) / 2
    exact += np.exp(speed * x / diffusivity) * special.erfc((x + speed * t) / width) / 2
    assert gathered(free_run(transport, (4,), 0.002, t).estimate) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("opens", [0, 2])
def test_a_stiff_step_does_not_ring_after_a_jump_at_the_inlet(opens):
    transport = dm.Transport(
        unit_space("interval", 50), velocity=1.0, diffusivity=0.5, inflow=lambda x, t: t > opens
    )
    coarse, fine = (
        gathered(free_run(transport, (2,), dt, opens + 0.5).estimate) for dt in (0.1, 0.005)
    )
    assert coarse == pytest.approx(fine, abs=5e-3)
    assert coarse[0] == pytest.approx(1, abs=1e-3)


def test_diffusion_crosses_a_cut_between_two_materials():
    V = unit_space("interval", 20)
    diffusivity = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusivity.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 0.25))
    ends = mesh.locate_entities_boundary(V.mesh, 0, lambda x: np.full(x.shape[1], True))
    transport = dm.Transport(
        V,
        velocity=0.0,
        diffusivity=diffusivity,
        initial=lambda x: x[0],
        facet_tags=mesh.meshtags(V.mesh, 0, ends, 1),
        boundaries={1: dm.Boundary.fixed(lambda x: x[0])},
    )
    steady = np.interp(np.linspace(0, 1, 21), [0, 0.5, 1], [0, 0.2, 1])
    assert gathered(free_run(transport, (2,), 0.005, 4).estimate) == pytest.approx(steady, abs=1e-6)


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 1)]
)
def test_a_flow_that_seeps_through_a_wall_neither_dilutes_nor_blows_up(cell, degree):
    V = unit_space(cell, 8, degree)
    V.mesh.topology.create_connectivity(1, 2)
    transport = dm.Transport(
        V,
        velocity=lambda x: [0.5 - x[1] + 0.1, x[0] - 0.5],
        initial=lambda x: 2 + bump((0.2, 0.3), 0.2)(x),
        facet_tags=mesh.meshtags(V.mesh, 1, mesh.exterior_facet_indices(V.mesh.topology), 7),
        boundaries={7: dm.Boundary.wall()},
    )
    values = gathered(free_run(transport, (2, 2), 0.25, 60).estimate)
    assert 1.8 < values.min() <= values.max() < 3.2


@pytest.mark.parallel
def test_every_form_of_a_field_gives_the_same_run():
    V = unit_space("triangle", 6)
    x, clock = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    by_hand = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, (2,))))
    models = [
        {"velocity": lambda x, t: [t * x[1], 0.5], "diffusivity": 0.01, "source": lambda x: x[0]},
        {
            "velocity": (clock * x[1], 0.5),
            "diffusivity": fem.Constant(V.mesh, 0.01),
            "source": x[0],
        },
        {"velocity": by_hand, "diffusivity": lambda x, t: 0.01, "source": x[0]},
    ]
    results = []
    for model in models:
        estimator = dm.MinimaxFilter(
            dm.Transport(V, clock=clock, **model), dm.Uncertainty(), dt=0.1
        )
        for t in (0.05, 0.15, 0.25):
            by_hand.interpolate(lambda x, t=t: [t * x[1], 0.5 + 0 * x[0]])
            estimator.step()
        results.append(gathered(estimator.state.estimate))
    assert results[0].max() > 0.2
    assert np.ptp(results, axis=0).max() < 1e-12


def test_curved_cells_carry_a_rotating_field():
    V = quarter_ring(4, 2)

    def exact(x, t):
        return np.sin(np.arctan2(x[1], x[0]) - t)

    transport = dm.Transport(V, velocity=lambda x: [-x[1], x[0]], initial=exact, inflow=exact)
    state = free_run(transport, (2, 2), 0.02, 1.0)
    assert state.estimate.x.array == pytest.approx(
        exact(V.tabulate_dof_coordinates().T, 1), abs=2e-3
    )


def test_a_run_ends_at_its_end_and_goes_on_from_there():
    transport = dm.Transport(unit_space("interval", 4), velocity=0.0, source=1.0)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), dt=0.1, start=1.0)
    states = [*estimator.run(until=1.25), *estimator.run(until=1.4)]
    assert [state.t for state in states] == pytest.approx([1.1, 1.2, 1.25, 1.3, 1.4])
    assert [state.estimate.x.array[0] for state in states] == pytest.approx(
        [s.t - 1 for s in states]
    )


@pytest.mark.parametrize(
    ("field", "value"),
    [
        (lambda x: 5.0, 5),
        (lambda x, c=5.0: c, 5),
        (functools.partial(lambda x, c: c, c=5.0), 5),
        (lambda x, s: s, 2),
        (lambda x, t=0.0, c=5.0: t + c, 7),
        (lambda x, time=0.0: time, 2),
        (lambda *arguments: arguments[1], 2),
    ],
)
def test_a_callable_gets_the_time_only_if_it_asks_for_it(field, value):
    transport = dm.Transport(unit_space("interval", 4), velocity=0.0, initial=field)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), dt=1, start=2.0)
    assert estimator.state.estimate.x.array == pytest.approx(value)
