"""Short cuts in assembly give the matrices of the plain way."""

import numpy as np
import pytest
from helpers import unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.discretisation.matrices import operator
from dolfinx_minimax.discretisation.matrices.patches import Patches
from dolfinx_minimax.estimation.filter import engine_of
from dolfinx_minimax.problem.clock import Clock

CLOCK = Clock(0, 1)


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 1)])
def test_shared_patches_equal_separate_ones(cell, degree):
    V = unit_space(cell, 10, degree)
    transport = dm.Transport(V, velocity=lambda x: [np.sin(5 * x[1]), x[0] - 0.4], diffusivity=0.01)
    estimator = dm.MinimaxFilter(
        transport,
        dm.Uncertainty(length=0.09),
        dm.Decomposition.automatic(V.mesh, count=7),
        dt=1,
        method=dm.DefaultMethod(stabilisation=0),
    )
    model = engine_of(estimator).model
    model.update(CLOCK.after(0))
    some = model.layout.subdomains[:5]
    separate, shared = Patches(model, some, []), Patches(model, some[:1], some[1:])
    separate.update()
    shared.update()
    for subdomain in some:
        for name in ("mass", "operator", "inflows"):
            expected, found = (getattr(patches, name)(subdomain) for patches in (separate, shared))
            assert abs(found - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "degree", "depth"), [("triangle", 2, None), ("quadrilateral", 1, lambda x: x[0] - 0.3)]
)
def test_recorded_stabilisation_equals_the_assembled_one(cell, degree, depth, monkeypatch):
    V = unit_space(cell, 6, degree)
    transport = dm.Transport(V, velocity=lambda x, t: [np.sin(5 * x[1] + t), t * x[0]], depth=depth)
    boxes = dm.Decomposition.boxes(V.mesh, (3, 1))
    monkeypatch.setattr(operator, "_FACETS_AT_ONCE", 7)
    used, fresh = (
        engine_of(dm.MinimaxFilter(transport, dm.Uncertainty(), boxes, dt=1)).model
        for _ in range(2)
    )
    for t in range(5):
        used.update(CLOCK.after(t))
    fresh.update(CLOCK.after(4))
    assert (used._operator._recorded is not None) == (used.layout.size > 0)
    found, expected = (model.stepping(0.1).systems[0].blocks.data for model in (used, fresh))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15)
