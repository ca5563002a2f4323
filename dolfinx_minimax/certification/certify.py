"""Certifies probes: one run forwards, and one sweep of the transposed filter backwards."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_minimax.certification.adjoint import Adjoint, Budget
from dolfinx_minimax.certification.consistency import Suspect, Watch
from dolfinx_minimax.certification.history import History
from dolfinx_minimax.certification.results import Bound, Certificate, WorstCase
from dolfinx_minimax.discretisation.observation.functionals import probe_rows
from dolfinx_minimax.discretisation.observation.sensors import AnyReadings
from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.estimation.engine import Engine
from dolfinx_minimax.estimation.filter import MinimaxFilter, engine_of, restarted
from dolfinx_minimax.parallel import one_blas_thread, total
from dolfinx_minimax.problem.probes import Probe

_ENTRIES_IN_SWEEP = 5_000_000  # nodes times columns; more columns take several sweeps
_LARGEST_MAP = 20_000


def certify(
    estimator: MinimaxFilter,
    readings: AnyReadings,
    probes: Sequence[Probe],
    *,
    at: ArrayLike,
    correlated_noise: bool = False,
    confidence: float = 0.95,
    worst_case: bool = False,
    bound_map: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """Return the exact worst-case errors of a filter's estimates. Collective.

    A copy of the filter runs from its start, twice over, so its fields must be functions of
    time and not Functions that you change by hand. ``estimator`` itself is left as it is.

    Args:
        estimator: The filter, with the limits on its errors.
        readings: What it assimilates. Times after the last reading are forecasts.
        probes: The quantities to certify.
        at: A time or several. Between steps, the estimate is interpolated.
        correlated_noise: Allow any correlation between the readings' noise, such as an offset.
        confidence: That of the verdicts on probes with a limit.
        worst_case: Keep the errors that attain each bias: a field for each step and bound.
        bound_map: Also bound the value at every node, at the last time.
        progress: Is called now and then with the fraction of the work done.
    """
    times = np.unique([check_number("a time to certify", t) for t in np.ravel(at).tolist()])
    if not len(times) or times[0] < estimator.start:
        raise InputError(f"give one time or more to certify, none before {estimator.start:g}")
    if not 0 < check_number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence:g}")
    if changed := engine_of(estimator).changed_by_hand():
        raise InputError(
            f"{changed[0]} was changed by hand during the run, so the run cannot be repeated; "
            "give it as a callable of (x, t), which may solve for it or look it up"
        )
    nodes = estimator.transport.nodes
    if bound_map and nodes.count > _LARGEST_MAP:
        raise InputError(
            f"a bound map needs a backward solve for each of {nodes.count} nodes, and the limit "
            f"is {_LARGEST_MAP}; certify probes instead, or use a coarser mesh"
        )
    engine = engine_of(restarted(estimator))
    rows = probe_rows(probes, nodes, engine.locator)
    engine.expect(readings)

    # A column is a row of weights at a time: every probe at every time, then the map's nodes.
    weights = sparse.vstack([rows] * len(times), format="csr")
    when, count = np.repeat(times, len(probes)), len(times) * len(probes)
    if bound_map:
        every_node = sparse.eye_array(nodes.count, nodes.owned, k=-nodes.first, format="csr")
        weights = sparse.vstack([weights, every_node], format="csr")
        when = np.concatenate([when, np.full(nodes.count, times[-1])])

    with one_blas_thread():
        run = _Run(engine, weights, when, times[-1], progress)
        budget = run.sweep_back(correlated_noise, count if worst_case else 0)
    bounds = tuple(
        Bound(
            probes[i % len(probes)],
            float(when[i]),
            float(run.estimates[i]),
            **{part: float(abs(getattr(budget, part)[i])) for part in _PARTS},
            confidence=confidence,
            worst_case=run.worst_cases[i] if worst_case else None,
        )
        for i in range(count)
    )
    everywhere = None
    if bound_map:
        mine = slice(count + nodes.first, count + nodes.first + nodes.owned)
        everywhere = nodes.function(np.hypot(budget.bias, budget.noise)[mine], "bound")
    if run.inconsistencies and nodes.comm.rank == 0:
        warnings.warn(
            "the readings are inconsistent with the stated limits, so the bounds do not hold: "
            + "; ".join(run.inconsistencies),
            stacklevel=2,
        )
    estimate = nodes.function(run.last_estimate, "estimate")
    return Certificate(bounds, tuple(run.inconsistencies), float(times[-1]), estimate, everywhere)


_PARTS = "initial", "model", "inflow", "offset", "noise"


class _Run:
    """The filter's run up to ``until``, for rows of nodal ``weights`` at the times ``when``."""

    def __init__(
        self,
        engine: Engine,
        weights: sparse.csr_array,
        when: np.ndarray,
        until: float,
        progress: Callable[[float], None] | None,
    ):
        self._engine, self._weights, self._first_estimate = engine, weights, engine.estimate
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
        for _, taken in history.forwards():
            watch.add(engine.step, taken.innovations)
            estimates += self._share_of_estimates()
            self._tick()
        self.estimates = total(engine.layout.comm, estimates)
        self.last_estimate = engine.layout.to_nodal(engine.estimate)
        self._suspects = watch.suspects()

    def sweep_back(self, correlated_noise: bool, worst_cases: int) -> Budget:
        """Bound every row, and keep the worst cases of the first few."""
        budgets = []
        for number, chunk in enumerate(self._chunks):
            suspects = self._suspects if number == 0 else []
            budget = self._sweep(chunk, suspects, correlated_noise, int(sum(chunk < worst_cases)))
            for column, suspect in enumerate(suspects, start=len(chunk)):
                span = self._times[[suspect.first - 1, suspect.last]]
                if verdict := suspect.verdict(budget.bias[column], budget.noise[column], *span):
                    self.inconsistencies.append(verdict)
            budgets.append([getattr(budget, part)[: len(chunk)] for part in _PARTS])
        return Budget(*np.hstack(budgets))

    def _sweep(
        self, chunk: np.ndarray, suspects: list[Suspect], correlated_noise: bool, kept: int
    ) -> Budget:
        layout, columns = self._engine.layout, len(chunk) + len(suspects)
        adjoint = Adjoint(layout, max(columns, 1), correlated_noise=correlated_noise)
        worst: dict[tuple[str, int], np.ndarray] = {}

        def add_probes(step: int) -> None:
            if (shares := self._shares(step)[chunk]).any():
                nodal = np.zeros((layout.nodes.owned, max(columns, 1)))
                nodal[:, : len(chunk)] = self._weights[chunk].toarray().T * shares
                adjoint.add(nodal)

        for record in self._history.backwards():
            add_probes(record.number)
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
        add_probes(0)
        limits = self._engine.limits.initial.nodal()
        budget, initial_weights = adjoint.finish(self._first_estimate, limits)
        worst["initial", 0] = _extreme(initial_weights[:, :kept], limits)
        for errors in worst.values():
            errors *= np.where(budget.offset[:kept, None] < 0, -1, 1)  # to add to the offset
        for column in range(kept):
            fields = {key: errors[column] for key, errors in worst.items()}
            self.worst_cases.append(WorstCase(layout.nodes, self._times[1:], fields))
        return budget

    def _shares(self, step: int) -> np.ndarray:
        """Return the weight of the state after this step in each row's interpolation in time."""
        shares = 1 - np.abs(self._steps - step)
        return np.where(shares > 1e-9, shares, 0)

    def _share_of_estimates(self) -> np.ndarray:
        engine = self._engine
        shares = self._shares(engine.step)
        if not shares.any():
            return shares
        return shares * (self._weights @ engine.layout.to_nodal(engine.estimate))

    def _tick(self) -> None:
        self._done += 1
        if self._progress is not None:
            self._progress(self._done / (self._history.count * (1 + len(self._chunks))))


def _extreme(weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return for each column of weights, as a row, the error within the limits that weighs most."""
    return np.sign(weights.T) * limits
