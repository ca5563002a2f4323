"""Finding points in the mesh."""

import numpy as np
import pytest
from dolfinx import geometry
from helpers import WORLD, interpolated, unit_space

from dolfinx_minimax.discretisation.observation.points import Locator, owned_columns
from dolfinx_minimax.problem.nodes import Nodes


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_a_lone_point_is_found_beside_one_outside_the_mesh(cell, monkeypatch):
    """Only one cell is then near any point, and DOLFINx would crash only now and then."""
    build = geometry.bb_tree

    def guarded(*arguments, entities, **options):
        assert len(entities) != 1
        return build(*arguments, entities=entities, **options)

    monkeypatch.setattr(geometry, "bb_tree", guarded)
    nodes = Nodes(V := unit_space(cell, 20))
    locator = Locator(nodes, np.zeros(nodes.cells.owned, dtype=int))
    field = interpolated(V, lambda x: x[0]).x.array[: nodes.owned]
    for x in np.random.default_rng(0).uniform(size=8):
        found = locator.locate(np.array([[x, x * (cell != "interval"), 0], [7, 7, 0]]))
        assert found.labels.tolist() == [0, -1]
        assert WORLD.allreduce(owned_columns(nodes, found.rows) @ field) == pytest.approx([x, 0])
