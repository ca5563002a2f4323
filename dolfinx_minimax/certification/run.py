"""One run forwards, and the sweeps of the transposed filter backwards."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dolfinx_minimax.certification.adjoint import PARTS, Adjoint, Parts
from dolfinx_minimax.certification.consistency import Suspect, Watch
from dolfinx_minimax.certification.history import History
from dolfinx_minimax.certification.results import WorstCase
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.estimation.engine import Engine
from dolfinx_minimax.parallel import total

_ENTRIES_IN_SWEEP = 5_000_000  # nodes times columns; more columns take several sweeps


class Run:
    """The filter's run up to ``until``, for quantities at the times ``when``.

    ``weights`` gives their rows of nodal weights, for the level of the water.
    """

    def __init__(
        self,
        engine: Engine,
        weights: Callable[[Level], sparse.csr_array],
        when: np.ndarray,
        until: float,
        progress: Callable[[float], None] | None,
    ):
        self._engine, self._weights, self._first_estimate = engine, weights, engine.estimate
        self._first_storage = engine.model.storage
        self._history = history = History(engine, until)
        self._times = np.array([engine.t, *(i.end for i in engine.clock.steps(engine.t, until))])
        self._steps = np.interp(when, self._times, np.arange(len(self._times)))
        width = max(_ENTRIES_IN_SWEEP // engine.layout.nodes.count, 16)
        self._chunks = np.array_split(np.arange(len(when)), max(-(-len(when) // width), 1))
        self._progress, self._done = progress, 0
        self.worst_cases: list[WorstCase] = []
        self.inconsistencies: list[str] = []

        watch = Watch()
        estimates = self._share_of_estimates()
        for taken in history.forwards():
            watch.add(engine.step, taken.innovations)
            estimates += self._share_of_estimates()
            self._tick()
        self.estimates = total(engine.layout.comm, estimates)
        self.last_estimate = engine.nodal_estimate()
        self._suspects = watch.suspects()

    def sweep_back(self, correlated_noise: bool, worst_cases: int) -> Parts:
        """Bound every row, and keep the worst cases of the first few."""
        all_parts = []
        for number, chunk in enumerate(self._chunks):
            suspects = self._suspects if number == 0 else []
            parts = self._sweep(chunk, suspects, correlated_noise, int(sum(chunk < worst_cases)))
            for column, suspect in enumerate(suspects, start=len(chunk)):
                span = self._times[[suspect.first - 1, suspect.last]]
                if verdict := suspect.verdict(parts.bias[column], parts.noise[column], *span):
                    self.inconsistencies.append(verdict)
            all_parts.append([getattr(parts, part)[: len(chunk)] for part in PARTS])
        return Parts(*np.hstack(all_parts))

    def _sweep(
        self, chunk: np.ndarray, suspects: list[Suspect], correlated_noise: bool, kept: int
    ) -> Parts:
        layout, columns = self._engine.layout, len(chunk) + len(suspects)
        adjoint = Adjoint(layout, max(columns, 1), correlated_noise=correlated_noise)
        worst: dict[tuple[str, int], np.ndarray] = {}

        def add_probes(step: int, storage: Storage) -> None:
            if (shares := self._shares(step)[chunk]).any():
                nodal = np.zeros((layout.nodes.owned, max(columns, 1)))
                nodal[:, : len(chunk)] = self._weights(storage.level)[chunk].toarray().T * shares
                adjoint.add(nodal, storage.shares)

        for record in self._history.backwards():
            add_probes(record.number, record.taken.forecast.storages[1])
            innovations = record.taken.innovations
            checked = np.zeros((len(innovations.values), max(columns, 1)))
            for column, suspect in enumerate(suspects, start=len(chunk)):
                checked[:, column] = suspect.weights(record.number, innovations)
            adjoint.step_back(record, checked)
            if kept:
                worst["model", record.number] = _extreme(
                    adjoint.model_weights[:, :kept], record.model
                )
                if record.boundary is not None:
                    inflow = _extreme(adjoint.inflow_weights[:, :kept], record.inflow)
                    worst["inflow", record.number] = inflow
            self._tick()
        add_probes(0, self._first_storage)
        limits = self._engine.limits.initial.nodal()
        parts, initial_weights = adjoint.finish(self._first_estimate, limits)
        worst["initial", 0] = _extreme(initial_weights[:, :kept], limits)
        for errors in worst.values():
            errors *= np.where(parts.offset[:kept, None] < 0, -1, 1)  # to add to the offset
        for column in range(kept):
            fields = {key: errors[column] for key, errors in worst.items()}
            self.worst_cases.append(WorstCase(layout.nodes, self._times[1:], fields))
        return parts

    def _shares(self, step: int) -> np.ndarray:
        """Return the weight of the state after this step in each row's interpolation in time."""
        shares = 1 - np.abs(self._steps - step)
        return np.where(shares > 1e-9, shares, 0)

    def _share_of_estimates(self) -> np.ndarray:
        engine = self._engine
        shares = self._shares(engine.step)
        if not shares.any():
            return shares
        return shares * (self._weights(engine.model.storage.level) @ engine.nodal_estimate())

    def _tick(self) -> None:
        self._done += 1
        if self._progress is not None:
            self._progress(self._done / (self._history.count * (1 + len(self._chunks))))


def _extreme(weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return for each column of weights, as a row, the error within the limits that weighs most."""
    return np.sign(weights.T) * limits
