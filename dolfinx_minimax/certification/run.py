"""One run forwards, and the sweeps of the transposed filter backwards."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dolfinx_minimax.certification.adjoint import PARTS, Adjoint, Parts
from dolfinx_minimax.certification.consistency import Suspect, Watch
from dolfinx_minimax.certification.results import WorstCase
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.estimation.filter import MinimaxFilter, control_of, report_of
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.parallel import total

_ENTRIES_IN_SWEEP = 5_000_000  # nodes times columns; more columns take several sweeps


class Run:
    """The filter's run up to ``until``, for quantities at the times ``when``.

    ``weights`` gives their rows of nodal weights, for the level of the water.
    """

    def __init__(
        self,
        estimator: MinimaxFilter,
        weights: Callable[[Level], sparse.csr_array],
        when: np.ndarray,
        until: float,
        progress: Callable[[float], None] | None,
    ):
        self._control, self._report = control, _ = control_of(estimator), report_of(estimator)
        self._nodes, self._weights = estimator.transport.nodes, weights
        self._first_estimate, self._first_storage = control.snapshot().estimate, control.storage
        self._history = history = History(control, until)
        self._times = history.times
        self._steps = np.interp(when, self._times, np.arange(len(self._times)))
        width = max(_ENTRIES_IN_SWEEP // self._nodes.count, 16)
        self._chunks = np.array_split(np.arange(len(when)), max(-(-len(when) // width), 1))
        self._progress, self._done = progress, 0
        self.worst_cases: list[WorstCase] = []
        self.inconsistencies: list[str] = []

        watch = Watch()
        estimates = self._share_of_estimates(0)
        for step in history.forwards():
            watch.add(step, control.innovations)
            estimates += self._share_of_estimates(step)
            self._tick()
        self.estimates = total(self._nodes.comm, estimates)
        self.last_estimate = self._nodal_estimate()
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
        layout, columns = self._report.layout, len(chunk) + len(suspects)
        adjoint = Adjoint(
            layout,
            max(columns, 1),
            self._report.learnt.offset_limits,
            correlated_noise=correlated_noise,
        )
        worst: dict[tuple[str, int], np.ndarray] = {}

        def add_probes(step: int, storage: Storage) -> None:
            if (shares := self._shares(step)[chunk]).any():
                nodal = np.zeros((self._nodes.owned, max(columns, 1)))
                nodal[:, : len(chunk)] = self._weights(storage.level)[chunk].toarray().T * shares
                adjoint.add(nodal, storage.shares)

        for record in self._history.backwards():
            add_probes(record.number, record.storage)
            innovations, errors = record.innovations, record.errors
            checked = np.zeros((len(innovations.values), max(columns, 1)))
            for column, suspect in enumerate(suspects, start=len(chunk)):
                checked[:, column] = suspect.weights(record.number, innovations)
            adjoint.step_back(record, checked)
            if kept:
                worst["model", record.number] = _extreme(
                    adjoint.model_weights[:, :kept], errors.model
                )
                if errors.boundary is not None:
                    inflow = _extreme(adjoint.inflow_weights[:, :kept], errors.inflow)
                    worst["inflow", record.number] = inflow
            self._tick()
        add_probes(0, self._first_storage)
        limits = self._report.limits.initial.nodal()
        parts, initial_weights = adjoint.finish(self._first_estimate, limits)
        worst["initial", 0] = _extreme(initial_weights[:, :kept], limits)
        for extremes in worst.values():
            extremes *= np.where(parts.offset[:kept, None] < 0, -1, 1)  # to add to the offset
        for column in range(kept):
            fields = {key: extremes[column] for key, extremes in worst.items()}
            self.worst_cases.append(WorstCase(self._nodes, self._times[1:], fields))
        return parts

    def _shares(self, step: int) -> np.ndarray:
        """Return the weight of the state after this step in each row's interpolation in time."""
        shares = 1 - np.abs(self._steps - step)
        return np.where(shares > 1e-9, shares, 0)

    def _share_of_estimates(self, step: int) -> np.ndarray:
        if not (shares := self._shares(step)).any():
            return shares
        return shares * (self._weights(self._control.storage.level) @ self._nodal_estimate())

    def _nodal_estimate(self) -> np.ndarray:
        control = self._control
        return self._report.layout.to_nodal(control.snapshot().estimate, control.storage.shares)

    def _tick(self) -> None:
        self._done += 1
        if self._progress is not None:
            self._progress(self._done / ((len(self._times) - 1) * (1 + len(self._chunks))))


def _extreme(weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return for each column of weights, as a row, the error within the limits that weighs most."""
    return np.sign(weights.T) * limits
