"""Probes as weights on the nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.observation.points import Locator, owned_columns
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, total
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import pad_points


class ProbeRows:
    """Each probe's weights on this rank's nodal arrays. Collective, as is its method."""

    def __init__(self, probes: Sequence[Probe], nodes: Nodes, locator: Locator):
        self._nodes = nodes
        self._parts: list[sparse.csr_array | _Region] = []
        for probe in probes:
            if not isinstance(probe, Probe):
                raise InputError(f"expected a Probe, such as Probe.point(name, at), not {probe!r}")
            try:
                if probe.kind == "point":
                    self._parts.append(point_row(probe.where, nodes, locator))
                else:
                    self._parts.append(
                        (_of_form if probe.kind == "form" else _region)(probe, nodes)
                    )
            except InputError as error:
                raise InputError(f"probe {probe.name!r}: {error}") from None
        self._rows = Latest[sparse.csr_array]()

    def at(self, level: Level) -> sparse.csr_array:
        """Return a row for each probe. Totals and means are weighted with the level's depth."""
        has_regions = any(isinstance(part, _Region) for part in self._parts)

        def stack() -> sparse.csr_array:
            rows = [self._weigh(p, level) if isinstance(p, _Region) else p for p in self._parts]
            return sparse.vstack([sparse.csr_array((0, self._nodes.owned)), *rows], format="csr")

        return self._rows.get(has_regions and level.version, stack)

    def _weigh(self, region: "_Region", level: Level) -> sparse.csr_array:
        weights = level.depth[region.cells, None] * region.integrals
        volume = total(self._nodes.comm, weights.sum()) if region.is_mean else 1
        return sparse.csr_array(self._nodes.add_up(weights, region.cells)[None] / volume)


class _Region(NamedTuple):
    """The integrals of the basis functions over a region's part of the cells that it touches."""

    cells: np.ndarray
    integrals: np.ndarray
    is_mean: bool


def point_row(at: Any, nodes: Nodes, locator: Locator) -> sparse.csr_array:
    """Return the weights that give the value at a point in the mesh. Collective."""
    position = pad_points(at, nodes.cells.dimension)
    if len(position) != 1:
        raise InputError("give it one position")
    located = locator.locate(position)
    if located.labels[0] < 0:
        raise InputError(f"{nodes.cells.describe(position[0])} is outside the mesh; move it in")
    return owned_columns(nodes, located.rows)


def _region(probe: Probe, nodes: Nodes) -> _Region:
    cells, region = nodes.cells, probe.where
    reference, points, weights = cells.quadrature(2 * nodes.element.degree + 4)
    with collectively(nodes.comm):
        if isinstance(region, tuple):
            weights = weights * np.isin(np.arange(cells.owned), region[0].find(region[1]))[:, None]
        elif region is not None:
            inside = np.broadcast_to(region(cells.as_columns(points)), weights.size)
            weights = weights * inside.reshape(weights.shape).astype(bool)
    if not total(nodes.comm, weights.sum()):
        raise InputError("its region holds no part of the mesh")
    touched = np.flatnonzero(weights.any(axis=1))
    integrals = weights[touched] @ nodes.element.tabulate(0, reference)[0, :, :, 0]
    return _Region(touched, integrals, probe.kind == "mean")


def _of_form(probe: Probe, nodes: Nodes) -> sparse.csr_array:
    form = probe.where
    arguments = form.arguments() if isinstance(form, ufl.Form) else []
    if len(arguments) != 1 or arguments[0].ufl_function_space() != nodes.space:
        raise InputError("the form must be linear in ufl.TestFunction(V), with the model's V")
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return sparse.csr_array(vector.array[None, : nodes.owned])
