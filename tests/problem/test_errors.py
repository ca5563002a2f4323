"""Bad input to the library gets an error that names the cause, on every rank."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, bump, last, unit_space

import dolfinx_minimax as dm

pytestmark = pytest.mark.parallel


def run(V=None, *, readings=None, limits=None, until=0.2, options=None, **fields):
    V = V or unit_space("triangle", 4)
    transport = dm.Transport(V, **{"velocity": (1, 0)} | fields)
    uncertainty = dm.Uncertainty(**{"initial": 1} | (limits or {}))
    estimator = dm.MinimaxFilter(transport, uncertainty, **{"dt": 0.1} | (options or {}))
    return last(estimator.run(readings, until=until))


def in_corner(x, value, otherwise):
    """Only the rank that has this corner sees the value."""
    return np.where(x[0] + x[1] > 1.99, value, otherwise)


MISTAKES = {
    r"velocity must be finite, but is NaN at \(1, 1\), t = 0.15": lambda: run(
        velocity=lambda x, t: [in_corner(x, np.nan if t > 0.1 else 1, 1), 0]
    ),
    "velocity has 3 component": lambda: run(velocity=(1, 0, 0)),
    "diffusivity must be 0 or more, but is -1": lambda: run(
        diffusivity=lambda x: in_corner(x, -1, 0)
    ),
    "source must be a real number": lambda: run(source="x + 1"),
    "initial lives on another mesh": lambda: run(initial=fem.Function(unit_space("triangle", 2))),
    "the model uncertainty must be 0 or more": lambda: run(limits={"model": -0.1}),
    "the correlation length must be above 0": lambda: run(limits={"length": 0}),
    "the time step must be above 0": lambda: run(options={"dt": 0}),
    "end time -1 is before": lambda: run(until=-1),
    "method must be": lambda: run(options={"method": "kalman"}),
    "continuous scalar Lagrange": lambda: run(
        fem.functionspace(unit_space("triangle", 2).mesh, ("DG", 1))
    ),
    "collapse": lambda: run(
        fem.functionspace(unit_space("triangle", 2).mesh, ("Lagrange", 1, (2,))).sub(1)
    ),
    "different meshes": lambda: run(
        options={"decomposition": dm.Decomposition.automatic(unit_space("triangle", 4).mesh)}
    ),
    "cannot have 99 subdomains": lambda: dm.Decomposition.automatic(
        unit_space("triangle", 2).mesh, count=99
    ),
    "noise must be above 0, but reading 1": lambda: dm.Readings([1, 2], (0, 0), [1, 1], [0.1, -1]),
    "times has shape": lambda: dm.Readings([1, 2, 3], (0, 0), [1, 1], 0.1),
    "1 coordinate.*the mesh has 2": lambda: run(readings=dm.Readings(0.1, [0.5], 1, 0.1)),
    "held_out names 'b'": lambda: dm.Readings(1, (0, 0), 1, 0.1, stations="a", held_out=["b"]),
    "region holds no cell": lambda: run(readings=dm.RegionReadings(lambda x: x[0] > 2, 1.0, 0.1)),
    "too large for dense Riccati.*more subdomains": lambda: run(
        unit_space("quadrilateral", 101), options={"method": dm.GlobalMethod(horizon=1)}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(dm.InputError, match=message):
        MISTAKES[message]()


def test_an_exception_in_a_callable_on_one_rank_reaches_all():
    def source(x, t):
        return 1 / (WORLD.rank != WORLD.size - 1)

    with pytest.raises(ZeroDivisionError):
        run(source=source)


@pytest.mark.parametrize("method", [dm.DefaultMethod, dm.PaperMethod])
def test_a_schwarz_iteration_that_does_not_converge_is_an_error(method):
    V = unit_space("triangle", 8)
    options = {
        "decomposition": dm.Decomposition.boxes(V.mesh, (8, 1)),
        "method": method(max_sweeps=5),
    }
    with pytest.raises(dm.ConvergenceError, match="did not converge in 5 sweeps"):
        run(V, velocity=(50, 0), initial=bump((0.2, 0.5), 0.2), options=options)


def test_divergence_is_an_error_and_never_a_nan():
    transport = dm.Transport(unit_space("interval", 4), velocity=0.0, decay=-1.9, initial=1.0)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1), dt=1)
    with pytest.raises(dm.ConvergenceError, match="diverged"):
        last(estimator.run(until=1000))
    assert np.isfinite([estimator.state.estimate.x.array, estimator.state.spread.x.array]).all()


def test_probes_that_cannot_be_certified_are_named():
    V = unit_space("triangle", 3)
    estimator = dm.MinimaxFilter(dm.Transport(V, velocity=(1, 0)), dm.Uncertainty(initial=1), dt=1)
    for probe, cause in (
        (dm.Probe.point("far", (2, 0)), "outside the mesh"),
        (dm.Probe.mean("none", lambda x: x[0] > 2), "holds no part"),
        (dm.Probe.form("scalar", ufl.SpatialCoordinate(V.mesh)[0] * ufl.dx), "must be linear"),
    ):
        with pytest.raises(dm.InputError, match=f"probe '{probe.name}': .*{cause}"):
            dm.certify(estimator, None, [probe], at=1)


def test_a_run_whose_flow_was_set_by_hand_cannot_be_certified():
    V = unit_space("interval", 6)
    speed = fem.Constant(V.mesh, 1.0)
    estimator = dm.MinimaxFilter(dm.Transport(V, velocity=speed), dm.Uncertainty(initial=1), dt=0.1)
    estimator.step()
    assert dm.certify(estimator, None, [dm.Probe.mean("all")], at=0.1)[0].bound > 0
    speed.value = 2.0
    estimator.step()
    with pytest.raises(dm.InputError, match="velocity was changed by hand"):
        dm.certify(estimator, None, [dm.Probe.mean("all")], at=0.2)


def test_a_surface_in_space_is_refused():
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    surface = mesh.create_mesh(MPI.COMM_SELF, [[0, 1, 2]], ufl.Mesh(element), np.eye(3))
    with pytest.raises(dm.InputError, match="gdim=2"):
        run(fem.functionspace(surface, ("Lagrange", 1)))
