"""Probes as weights on the nodes."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_minimax.discretisation.observation.points import Locator, owned_columns
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, total
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import pad_points


def probe_rows(probes: Sequence[Probe], nodes: Nodes, locator: Locator) -> sparse.csr_array:
    """Return each probe's weights on this rank's nodal arrays. Collective."""
    rows = [sparse.csr_array((0, nodes.owned))]
    for probe in probes:
        if not isinstance(probe, Probe):
            raise InputError(f"expected a Probe, such as Probe.point(name, at), not {probe!r}")
        try:
            if probe.kind == "point":
                rows.append(_at_point(probe, nodes, locator))
            else:
                weights = (_of_form if probe.kind == "form" else _of_region)(probe, nodes)
                rows.append(sparse.csr_array(weights[None]))
        except InputError as error:
            raise InputError(f"probe {probe.name!r}: {error}") from None
    return sparse.vstack(rows, format="csr")


def _at_point(probe: Probe, nodes: Nodes, locator: Locator) -> sparse.csr_array:
    position = pad_points(probe.where, nodes.cells.dimension)
    if len(position) != 1:
        raise InputError("give it one position")
    located = locator.locate(position)
    if located.labels[0] < 0:
        raise InputError(f"{nodes.cells.describe(position[0])} is outside the mesh; move it in")
    return owned_columns(nodes, located.rows)


def _of_region(probe: Probe, nodes: Nodes) -> np.ndarray:
    cells, region = nodes.cells, probe.where
    reference, points, weights = cells.quadrature(2 * nodes.element.degree + 4)
    with collectively(nodes.comm):
        if isinstance(region, tuple):
            weights = weights * np.isin(np.arange(cells.owned), region[0].find(region[1]))[:, None]
        elif region is not None:
            inside = np.broadcast_to(region(cells.as_columns(points)), weights.size)
            weights = weights * inside.reshape(weights.shape).astype(bool)
    volume = total(nodes.comm, weights.sum())
    if not volume:
        raise InputError("its region holds no part of the mesh")
    integrals = nodes.add_up(weights @ nodes.element.tabulate(0, reference)[0, :, :, 0])
    return integrals / volume if probe.kind == "mean" else integrals


def _of_form(probe: Probe, nodes: Nodes) -> np.ndarray:
    form = probe.where
    arguments = form.arguments() if isinstance(form, ufl.Form) else []
    if len(arguments) != 1 or arguments[0].ufl_function_space() != nodes.space:
        raise InputError("the form must be linear in ufl.TestFunction(V), with the model's V")
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: nodes.owned].copy()
