"""Depth, balanced flows and dry ground, against closed forms and an independent count of mass."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import DIMENSIONS, bump, gathered, last, petsc_options, quarter_ring, unit_space
from waters import Scales, change_of_mass, free, integral, no_sea, walls

import dolfinx_minimax as dm
from dolfinx_minimax.estimation.filter import report_of

# Most flows here fit their basins badly on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:balancing changed", "ignore:the step is too long")

FILM = 1e-3
DEPTHS = {
    "tide": lambda x, t: 2 - x[0] + 0.5 * np.sin(t),
    "flat": lambda x, t: 0.7 - x[0] + 0.1 * x[1] + 0.5 * np.sin(t),
    "pools": lambda x, t: 0.7 - x[0] + 0.1 * np.sin(20 * x[0]) * np.cos(9 * x[1]) + 0.5 * np.sin(t),
}


def distorted(cell, n, degree):
    """A space on cells of which no two are alike, and no quadrilateral a parallelogram."""
    V = unit_space(cell, n, degree)
    x = V.mesh.geometry.x
    x[:, 1] += 0.1 * np.sin(3 * x[:, 0]) * x[:, 1] ** 2
    x[:, 0] += 0.2 * x[:, 0] * x[:, 1]
    return V


def check_mass_and_uniformity(V, depth, steps, dt=0.5, subdomains=3, sea=None, **model):
    dimension = V.mesh.topology.dim
    model |= walls(V, *[sea] * bool(sea)) | {"diffusivity": 1e-3, "balance": True}
    model.setdefault(
        "velocity",
        lambda x, t: [0.3 * np.cos(t) + 0.1 * x[1], 0.2 * np.sin(4 * x[0]), 0.2 * x[0]][:dimension],
    )
    if depth:
        model |= {"depth": depth, "dry_depth": FILM}
    uniform = free(dm.Transport(V, initial=3.0, inflow=3.0, **model), dt, subdomains)
    assert gathered(last(uniform.run(until=steps * dt)).estimate) == pytest.approx(3, rel=1e-9)

    middle = V.mesh.comm.bcast(V.mesh.geometry.x.mean(axis=0))[:dimension]
    width = V.mesh.comm.bcast(np.ptp(V.mesh.geometry.x[:, 0]) / 5)
    model |= {"initial": bump(middle, width), "inflow": 0.2, "decay": 0.02 / dt}
    estimator = free(dm.Transport(V, source=0.01 / dt, **model), dt, subdomains)
    scales = Scales(V, depth or (lambda x, t: 1), FILM)
    first = scales.mass(estimator.state)
    for state in estimator.run(until=steps * dt):
        mass = scales.mass(state)
        assert state.budget.mass == pytest.approx(mass, rel=1e-9)
        assert first + change_of_mass(state.budget) == pytest.approx(mass, rel=1e-11)
    budget = state.budget
    assert min(budget.released, budget.inflow, budget.outflow, budget.decayed) > 1e-4 * first


@pytest.mark.parametrize(
    ("cell", "degree", "n", "depth"),
    [
        ("interval", 3, 12, "tide"),
        ("triangle", 1, 12, "flat"),
        ("triangle", 2, 6, "tide"),
        ("quadrilateral", 1, 12, "pools"),
        ("tetrahedron", 1, 3, None),
        ("hexahedron", 1, 3, None),
    ],
)
def test_the_budget_closes_and_a_uniform_field_stays_uniform(cell, degree, n, depth):
    check_mass_and_uniformity(distorted(cell, n, degree), DEPTHS.get(depth), steps=13)


@pytest.mark.parametrize("subdomains", [1, pytest.param(5, marks=pytest.mark.parallel)])
def test_the_same_on_a_flat_with_pools_on_any_ranks(subdomains):
    V = distorted("triangle", 12, 1)
    check_mass_and_uniformity(V, DEPTHS["pools"], steps=8, dt=0.8, subdomains=subdomains)


@pytest.mark.parallel
@pytest.mark.parametrize("subdomains", [1, 5])
def test_the_same_in_san_francisco_bay(subdomains, shared_data):
    file = shared_data / "flows" / "sfbofs_fvcom.nc"
    bay = dm.read_mesh(file)

    def sea(x):
        lon, lat = bay.projection.to_lonlat(x[0], x[1])
        return (lat < 37.858) | (lon > -122.467)

    check_mass_and_uniformity(
        fem.functionspace(bay.mesh, ("Lagrange", 1)),
        dm.read_depth(file, projection=bay.projection),
        steps=7,
        dt=4500.0,
        subdomains=subdomains,
        sea=sea,
        velocity=dm.read_flow(file, projection=bay.projection),
    )


def test_the_same_on_curved_cells():
    V = quarter_ring(2, 1)
    check_mass_and_uniformity(V, lambda x, t: 3 - x[0] + 0.5 * np.sin(t), steps=8)


def test_an_iterative_solver_balances_as_well():
    with petsc_options(balance_ksp_type="cg", balance_pc_type="gamg", balance_ksp_rtol=1e-8):
        check_mass_and_uniformity(distorted("triangle", 12, 1), DEPTHS["pools"], steps=8, dt=0.8)


@pytest.mark.parallel
def test_a_solver_that_fails_to_balance_is_named():
    diverging = petsc_options(
        balance_ksp_type="richardson", balance_pc_type="none", balance_ksp_richardson_scale="1e300"
    )
    with diverging, pytest.raises(dm.ConvergenceError, match="could not be balanced"):
        check_mass_and_uniformity(distorted("triangle", 4, 1), DEPTHS["pools"], steps=1)


def test_a_year_in_lake_erie_keeps_its_mass_and_stays_bounded(shared_data):
    file = shared_data / "flows" / "leofs_fvcom.nc"
    lake = dm.read_mesh(file)
    V = fem.functionspace(lake.mesh, ("Lagrange", 1))
    options = {"projection": lake.projection, "time_gaps": "fill"}
    depth = dm.read_depth(file, **options)
    transport = dm.Transport(
        V,
        velocity=dm.read_flow(file, **options),
        depth=depth,
        diffusivity=1.0,
        initial=bump((0, 0), 2e4),
        **walls(V, no_sea),
    )
    estimator, scales = free(transport, 86400, 4), Scales(V, depth)
    first = scales.mass(estimator.state)
    for state in estimator.run(until=365 * 86400):
        assert -0.2 < state.estimate.x.array.min() < state.estimate.x.array.max() < 1.1
    assert scales.mass(state) == pytest.approx(first, rel=1e-9)


def error_of(state, exact):
    x = ufl.SpatialCoordinate(state.estimate.function_space.mesh)
    return np.sqrt(integral((state.estimate - exact(x, state.t, ufl)) ** 2))


def river(n, cell, degree):
    """A unit discharge over a bed that falls away: what entered when, has decayed since."""

    def exact(x, t, math=np):
        age = x[0] + x[0] ** 2
        return math.sin(4 * (t - age)) * math.exp(-0.5 * age)

    V = unit_space(cell, n, degree)
    transport = dm.Transport(
        V,
        velocity=lambda x: [1 / (1 + 2 * x[0]), 0][: DIMENSIONS[cell]],
        depth=lambda x: 1 + 2 * x[0],
        decay=0.5,
        initial=lambda x: exact(x, 0),
        inflow=lambda x, t: exact(x, t),
    )
    return error_of(last(free(transport, 0.5 / n, 2).run(until=1)), exact)


def basin(n, cell, degree):
    """The tide fills a basin from the left. No flow is given: balancing has to find it."""

    def exact(x, t, math=np):
        behind = (1 - x[0]) * (1 + t)  # the water between here and the end stays there
        return math.cos(3 * behind)

    V = unit_space(cell, n, degree)
    transport = dm.Transport(
        V,
        velocity=[0] * DIMENSIONS[cell],
        depth=lambda x, t: 1 + t,
        initial=lambda x: exact(x, 0),
        inflow=lambda x, t: exact(x, t),
        **walls(V),
    )
    return error_of(last(free(transport, 0.5 / n, 2).run(until=1)), exact)


def plume(n, cell, degree, mixing="flow"):
    """A patch in an oblique flow spreads faster one way than the other."""
    way = np.array([0.8, 0.6]) if mixing == "flow" else np.array([1.0, 0.0])
    diffusivities = 0.004, 0.0005

    def exact(x, t, math=np):
        dx, dy = x[0] - 0.38 - 0.24 * t, x[1] - 0.41 - 0.18 * t
        offsets = way[0] * dx + way[1] * dy, way[0] * dy - way[1] * dx
        spreads = [0.06**2 + 2 * k * t for k in diffusivities]
        exponent = offsets[0] ** 2 / spreads[0] + offsets[1] ** 2 / spreads[1]
        return math.exp(-exponent / 2) * float(0.06**2 / np.sqrt(spreads[0] * spreads[1]))

    along = dict(zip(("along", "across"), diffusivities, strict=True))
    transport = dm.Transport(
        unit_space(cell, 2 * n, degree),
        velocity=(0.24, 0.18),
        depth=2.5,
        diffusivity=along if mixing == "flow" else diffusivities,
        initial=lambda x: exact(x, 0),
    )
    return error_of(last(free(transport, 0.5 / n, 4).run(until=0.75)), exact)


@pytest.mark.parametrize(
    ("problem", "cell", "degree", "options"),
    [
        *((river, *kind, {}) for kind in (("interval", 3), ("triangle", 1), ("quadrilateral", 1))),
        *((basin, *kind, {}) for kind in (("interval", 3), ("triangle", 1), ("quadrilateral", 1))),
        (plume, "triangle", 1, {}),
        (plume, "triangle", 1, {"mixing": "axes"}),
    ],
)
def test_closed_forms_are_met_to_second_order(problem, cell, degree, options):
    coarse, fine = (problem(n, cell, degree, **options) for n in (16, 32))
    print(f"\n{problem.__name__} {cell} {options}: {fine:.1e}, order {np.log2(coarse / fine):.2f}")
    assert np.log2(coarse / fine) > 1.8
    assert fine < 0.01


@pytest.mark.parametrize("diffusivity", [0.0, 5.0])
def test_rain_dilutes_a_closed_basin_that_fills_and_is_reported(diffusivity):
    V = unit_space("triangle", 4)
    model = {"depth": lambda x, t: (1 + x[0]) * (1 + t), "diffusivity": diffusivity}
    estimator = free(
        dm.Transport(V, velocity=(0, 0), initial=6.0, **model, **walls(V, no_sea)), 0.25
    )
    with pytest.warns(UserWarning, match="closed body of water changes its volume"):
        state = last(estimator.run(until=2))
    assert state.estimate.x.array == pytest.approx(2, rel=1e-10)
    assert report_of(estimator).accounts.balancing.report()["rain"] == pytest.approx(3)


def test_balancing_takes_away_a_gradient_and_keeps_a_whirl():
    def whirl(x):
        s, c = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
        return np.array([s[0] * c[1], -c[0] * s[1]])

    V, states, changes = unit_space("triangle", 32), [], []
    for velocity in (whirl, lambda x: whirl(x) + np.array([x[0], 1 + 0 * x[0]])):
        model = {"initial": bump((0.3, 0.5), 0.12), "balance": True, **walls(V, no_sea)}
        estimator = free(dm.Transport(V, velocity=velocity, **model), 0.02)
        states.append(last(estimator.run(until=0.5)).estimate.x.array)
        changes.append(report_of(estimator).accounts.balancing.report()["change"])
    assert states[1] == pytest.approx(states[0], abs=2e-3)
    assert changes == pytest.approx([0, np.sqrt((4 / 3) / (4 / 3 + 1 / 2))], abs=0.01)


@pytest.mark.filterwarnings("error")
def test_a_flow_that_does_not_fit_gets_a_warning_that_says_where():
    V = unit_space("triangle", 10)

    def run(ends):
        transport = dm.Transport(
            V, velocity=lambda x: [np.exp(-40 * (x[1] - 0.8) ** 2), 0], depth=2.0, **walls(V, ends)
        )
        return last(free(transport, 0.1).run(until=0.2))

    run(lambda x: np.isclose(x[0] % 1, 0))
    with pytest.warns(UserWarning, match=r"changed the currents by \d+%.* near \(0\.9\d*, 0\.[78]"):
        run(lambda x: x[0] < 1e-9)


def test_nothing_crosses_a_dike_and_dry_ground_keeps_its_mass():
    V = unit_space("triangle", 24)
    x = V.tabulate_dof_coordinates()[:, 0]
    transport = dm.Transport(
        V,
        velocity=(0.3, 0.1),
        diffusivity=0.1,
        depth=lambda x, t: np.where(
            np.abs(x[0] - 0.5) < 0.3, -1, 1 + 0.3 * np.sin(t) * (x[0] < 0.5)
        ),
        initial=lambda x: np.where(x[0] < 0.6, 2.0, 0.0),
        **walls(V),
    )
    estimator = free(transport, 0.2, 3)
    before = estimator.state.estimate.x.array
    after = last(estimator.run(until=6)).estimate.x.array
    assert after[x < 0.1].max() < 0.5  # the tide has flushed this side
    assert after[x > 0.8] == pytest.approx(0, abs=1e-6)
    assert after[np.abs(x - 0.5) < 0.05] == pytest.approx(before[np.abs(x - 0.5) < 0.05], abs=5e-3)


@pytest.mark.parallel
def test_a_sensor_is_used_only_while_it_stands_in_water():
    V = unit_space("triangle", 12)
    transport = dm.Transport(V, velocity=(0, 0), depth=DEPTHS["flat"], **walls(V))
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1.0), dt=0.8, gate=4)
    times = np.arange(0.3, 6.4, 0.8)
    is_dry = DEPTHS["flat"]([0.6, 0.5], times) < 0
    readings = dm.Readings(times, (0.6, 0.5), np.where(is_dry, 99, 0.5), 0.1)
    found = [state.innovations for state in estimator.run(readings, until=6.4)]
    assert 0 < is_dry.sum() < len(times)
    assert [(i.dry[0], i.used[0], i.rejected[0]) for i in found] == [(d, not d, 0) for d in is_dry]
    assert gathered(estimator.state.estimate).max() < 1


def test_totals_and_means_are_weighted_with_the_depth():
    V = unit_space("triangle", 6)
    depth = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    depth.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    transport = dm.Transport(V, velocity=(0, 0), depth=depth, initial=lambda x: x[0])
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=0.1), dt=1)
    probes = (
        dm.Probe.total("all"),
        dm.Probe.mean("mean"),
        dm.Probe.total("left", lambda x: x[0] < 0.5),
    )
    bounds = dm.certify(estimator, None, probes, at=1)
    assert [b.estimate for b in bounds] == pytest.approx([1.25, 0.625, 0.125])
    assert [b.bound for b in bounds] == pytest.approx([0.2, 0.1, 0.05])
    assert estimator.integral()[0] == pytest.approx(1.25)


def test_a_depth_without_balancing_weighs_the_mass_and_leaves_the_flow():
    V, found = unit_space("interval", 40), []
    for model in ({}, {"depth": 3.0, "balance": False}):
        transport = dm.Transport(V, velocity=lambda x: 1 + x[0], initial=bump([0.3], 0.1), **model)
        with pytest.warns(UserWarning, match="mass is not kept.*set balance to true"):
            found.append(last(free(transport, 0.005).run(until=0.2)))
    assert found[1].estimate.x.array == pytest.approx(found[0].estimate.x.array, abs=1e-6)
    assert found[1].budget.mass == pytest.approx(3 * found[0].budget.mass)
    # The flow stretches the patch by exp(t) and keeps its height.
    assert found[0].budget.residual == pytest.approx(0.2507 * np.expm1(0.2), rel=0.01)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_the_filters_corrections_are_a_term_of_their_own(method):
    V = unit_space("interval", 20)
    transport = dm.Transport(
        V, velocity=0.0, initial=1.0, depth=2.0 if method == "default" else None
    )
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1.0), dt=0.1, method=method)
    states = [estimator.state, *estimator.run(dm.Readings(0.2, [0.5], 2.0, 0.1), until=0.3)]
    masses = [integral(s.estimate) * (2 if method == "default" else 1) for s in states]
    gains = [b.budget.assimilated - a.budget.assimilated for a, b in itertools.pairwise(states)]
    assert gains == pytest.approx(np.diff(masses), abs=1e-12)
    assert gains[1] > 0.01


def test_diffusion_through_fixed_boundaries_is_booked_by_its_direction():
    V = unit_space("interval", 10)
    ends = walls(V) | {"boundaries": {1: dm.Boundary.fixed(1.0), 2: dm.Boundary.fixed(3.0)}}
    transport = dm.Transport(
        V, velocity=0.0, diffusivity=0.5, initial=lambda x: 3 - 2 * x[0], **ends
    )
    budget = last(free(transport, 0.5, 2).run(until=4)).budget
    assert (budget.mass, budget.inflow, budget.outflow) == pytest.approx((2, 4, 4))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"depth": -2.0}, {}, "depth is 0 or negative everywhere.*level minus bed"),
        ({"depth": 1.0, "dry_depth": 2.0}, {}, "dry_depth is 2.*lower it"),
        ({"dry_depth": 0.1}, {}, "dry_depth needs a depth"),
        ({"balance": "yes"}, {}, "balance must be true or false"),
        ({"depth": 1.0}, {"method": "paper"}, "depth needs the default method"),
        ({"balance": True}, {"method": "paper"}, "balance needs the default method"),
        ({"diffusivity": (1, 2, 3)}, {}, "3 entries; give one, or one for each"),
        ({"diffusivity": {"along": 1}}, {}, "needs both along and across"),
    ],
)
def test_bad_water_is_refused_by_name(model, options, message):
    with pytest.raises(dm.InputError, match=message):
        free(dm.Transport(unit_space("triangle", 3), velocity=(1, 0), **model), 0.1, **options)


def test_a_depth_is_refused_in_three_dimensions():
    with pytest.raises(dm.InputError, match="depth goes with a 1D or 2D mesh"):
        dm.Transport(unit_space("hexahedron", 2), velocity=(1, 0, 0), depth=1.0)
