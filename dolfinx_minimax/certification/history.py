"""Runs a filter forwards, and then hands out its steps in reverse with little memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.estimation.engine import Engine, Snapshot, Taken


@dataclass(frozen=True, eq=False)
class Record:
    """A step, with how errors enter it.

    Attributes:
        number: 1 for the first step.
        taken: The step.
        mass: What makes a load of the model error.
        model: The limit of the model error at this rank's nodes.
        inflow: The limit of the boundary values' error there.
        boundary: What makes a load of boundary values, or None if they are exact.
    """

    number: int
    taken: Taken
    mass: sparse.csr_array
    model: np.ndarray
    inflow: np.ndarray
    boundary: sparse.csr_array | None


class History:
    """``N`` steps as ``√N`` snapshots, between which steps are taken anew when they are needed.

    Its methods are collective.
    """

    def __init__(self, engine: Engine, until: float):
        self._engine, self._until = engine, until
        self.count = engine.clock.count(engine.t, until)
        self._length = max(math.isqrt(self.count), 1)
        self._snapshots: list[Snapshot] = []

    def forwards(self) -> Iterator[Taken]:
        """Take all steps."""
        engine = self._engine
        for interval in engine.clock.steps(engine.t, self._until):
            if engine.step % self._length == 0:
                self._snapshots.append(engine.snapshot())
            yield engine.advance(interval)

    def backwards(self) -> Iterator[Record]:
        """Yield all steps, the last one first."""
        engine = self._engine
        for snapshot in reversed(self._snapshots):
            engine.restore(snapshot)
            intervals = itertools.islice(engine.clock.steps(engine.t, self._until), self._length)
            records = [self._record(engine.advance(interval)) for interval in intervals]
            while records:
                yield records.pop()

    def _record(self, taken: Taken) -> Record:
        engine = self._engine
        model, inflow = engine.limits.model, engine.limits.inflow
        boundary = engine.model.boundary_operator() if inflow.mean_square() else None
        return Record(
            engine.step, taken, engine.model.mass, model.nodal(), inflow.nodal(), boundary
        )
