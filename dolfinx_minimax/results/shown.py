"""What the results show of a state: its probes, and the fields of a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.observation.functionals import ProbeRows
from dolfinx_minimax.discretisation.observation.nonnegative import Nonnegative
from dolfinx_minimax.estimation.engine import Engine
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.probes import Probe

Fields = dict[str, np.ndarray]


class Shown:
    """Takes the engine's latest state. Collective, as are its methods."""

    def __init__(self, engine: Engine, probes: Sequence[Probe], nonnegative: bool):
        self._engine, self._probes, self._nodes = engine, probes, engine.transport.nodes
        self._rows = ProbeRows(probes, self._nodes, engine.locator)
        self._nonnegative = Nonnegative(self._nodes) if nonnegative else None
        self._latest: tuple[State, np.ndarray] | None = None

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
        comm, rows = self._nodes.comm, self._rows.at(self._engine.model.storage.level)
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
        fields, velocity = {"estimate": self._estimate(state)}, self._engine.transport.velocity
        if state.spread is not None:
            fields["spread"] = state.spread.x.array[: self._nodes.owned]
        velocity.update(state.t)
        return fields | {"velocity": velocity.nodal()}

    def cell_fields(self) -> Fields:
        """Return a frame's fields in the cells."""
        transport, water = self._engine.transport, self._engine.model.water
        fields: Fields = {}
        if transport.depth is not None:
            fields |= {"depth": water.after.depth, "dry": water.after.dry.astype(np.uint8)}
        if transport.is_balanced:
            none = np.zeros_like(self._nodes.cells.midpoints)
            fields["velocity_change"] = water.mending.velocity if water.mending else none
        return fields

    def _estimate(self, state: State) -> np.ndarray:
        if self._latest is None or self._latest[0] is not state:
            nodal = state.estimate.x.array[: self._nodes.owned]
            if self._nonnegative:
                nodal = self._nonnegative.project(nodal, self._engine.model.storage.level.depth)
            self._latest = state, nodal
        return self._latest[1]
