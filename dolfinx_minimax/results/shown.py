"""What the results show of a state: its probes, and the fields of a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.observation.functionals import ProbeRows
from dolfinx_minimax.discretisation.observation.nonnegative import Nonnegative
from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.probes import Probe

Fields = dict[str, np.ndarray]


class Shown:
    """Takes a filter's latest state. Collective, as are its methods."""

    def __init__(self, estimator: MinimaxFilter, probes: Sequence[Probe], nonnegative: bool):
        self._transport, self._water = estimator.transport, report_of(estimator).water
        self._report = report_of(estimator)
        self._probes, self._nodes = probes, estimator.transport.nodes
        self._rows = ProbeRows(probes, self._nodes, report_of(estimator).locator)
        self._nonnegative = Nonnegative(self._nodes) if nonnegative else None
        self._latest = Latest[np.ndarray]()

    @property
    def concerns(self) -> list[str]:
        """What the user should know of the output. Not collective."""
        if self._nonnegative is None or not self._nonnegative.lost:
            return []
        return [
            "the estimate's mass was negative at times, and the nonnegative output is 0 there; "
            "budget.csv has the true mass"
        ]

    def probes(self, state: State) -> list[list[Any]]:
        """Return each probe's name, estimate and spread."""
        if not self._probes:
            return []
        comm, rows = self._nodes.comm, self._rows.at(self._water.after)
        estimates = total(comm, rows @ self._estimate(state))
        if self._nonnegative:  # against rounding; a form may well be negative
            estimates = estimates.clip([-np.inf if p.kind == "form" else 0 for p in self._probes])
        spreads = [None] * len(estimates)
        if state.spread is not None:
            spreads = np.abs(total(comm, rows @ state.spread.x.array[: self._nodes.owned])).tolist()
        columns = zip(self._probes, estimates.tolist(), spreads, strict=True)
        return [[probe.name, *values] for probe, *values in columns]

    def nodal_fields(self, state: State) -> Fields:
        """Return a frame's fields at the nodes."""
        fields, velocity = {"estimate": self._estimate(state)}, self._transport.velocity
        if state.spread is not None:
            fields["spread"] = state.spread.x.array[: self._nodes.owned]
        velocity.update(state.t)
        fields["velocity"], report = velocity.nodal(), self._report
        if report.learnt.modes:
            fields["learnt_velocity"] = fields["velocity"] + report.layout.to_nodal(
                report.learnt.flow
            )
        return fields

    def cell_fields(self) -> Fields:
        """Return a frame's fields in the cells."""
        transport, water = self._transport, self._water
        fields: Fields = {}
        if transport.depth is not None:
            fields |= {"depth": water.after.depth, "dry": water.after.dry.astype(np.uint8)}
        if transport.is_balanced:
            none = np.zeros_like(water.places)
            fields["velocity_change"] = water.mending.velocity if water.mending else none
        return fields

    def _estimate(self, state: State) -> np.ndarray:
        nodal, nonnegative = state.estimate.x.array[: self._nodes.owned], self._nonnegative
        if nonnegative is None:
            return nodal
        return self._latest.get(
            state.step, lambda: nonnegative.project(nodal, self._water.after.depth)
        )
