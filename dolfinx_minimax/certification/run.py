"""One run forwards, and any number of sweeps backwards."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from dolfinx_minimax.certification.adjoint import Adjoint, Columns
from dolfinx_minimax.certification.consistency import Watch
from dolfinx_minimax.certification.noise import Noise
from dolfinx_minimax.certification.past import Errors, Past
from dolfinx_minimax.certification.tested import Tested, mark_of
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.estimation.filter import MinimaxFilter, control_of, report_of
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.estimation.interfaces import Snapshot
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.ranges import room_in


class Run:
    """The filter's run from its present state, for some quantities. Collective throughout.

    Args:
        estimator: The filter.
        errors: Its errors.
        past: What lies before its present state.
        tested: That of the last certificate, if there was one.
        weights: Gives rows of nodal weights, for the level of the water.
        rows: Which of those each quantity has.
        when: The time of each.
        until: The end of the run.
        noise: What is known of the readings' noise.

    Attributes:
        steps: Those times as numbers of steps.
        estimates: The filter's value for each quantity, after :meth:`forwards`.
        free: Likewise that of the model without sensors.
        watches: The filter's innovations, and those of that model.
        first_new: The first step whose readings the last certificate did not have as they are.
        news: Like ``watches``, from that step on.
        rooms: For each kind of error, the mass that its total leaves over the least.
        lost: How many fewer readings it met than the last certificate did in the same steps.
        reached: The earliest step that a quantity at or after the last reading has needed.
        depth: How many steps before a new reading a later certificate should begin, at least.
    """

    def __init__(
        self,
        estimator: MinimaxFilter,
        errors: Errors,
        past: Past,
        tested: Tested | None,
        weights: Callable[[Level], sparse.csr_array],
        rows: np.ndarray,
        when: np.ndarray,
        until: float,
        noise: Noise,
    ):
        self._control, self.report = control_of(estimator), report_of(estimator)
        self.nodes, self.errors, self.noise = estimator.transport.nodes, errors, noise
        self._weights, self._rows = weights, rows
        self._start, self._first_storage = self._control.snapshot(), self._control.storage
        self._history = History(self._control, until)
        self.first, self.times = self._start.step, self._history.times
        self.reached = self.last = self.first + len(self.times) - 1
        steps = np.interp(when, self.times, np.arange(self.first, self.last + 1))
        self.steps = np.where(np.abs(steps - steps.round()) <= 1e-9, steps.round(), steps)
        self._pasts, self.watches = {self.first: past}, (Watch(), Watch())
        self.news, self.first_new = (Watch(), Watch()), self.last + 1
        self._tested, self.depth = tested, tested.depth if tested else 0
        self._met, self._marks = list[int](), dict[int, float]()
        self._last_read = tested.checked if tested and self.first else self._start.t

    def forwards(self) -> Iterator[tuple[int, Innovations]]:
        """Take the steps. Yield each one's number, and its readings against the free model."""
        control, history, limits = self._control, self._history, self.errors.limits
        past = self._pasts[self.first]
        needs_maps = past.trials.shape[1] or any(map(limits.has_total, past.least))
        values = self._share_of_values(self.first, past)
        for done in history.forwards():
            step, maps = self.first + done, control.error_maps() if needs_maps else None
            past, forecasts = self.errors.advance(
                past, step, self._length(step), history.latest, maps
            )
            if done % history.length == 0:
                self._pasts[step] = past
            for kind, least in past.least.items():
                room_in(getattr(limits, kind), least)
            free = dataclasses.replace(control.innovations, forecasts=forecasts)
            self._met.append(len(forecasts))
            if len(forecasts):
                self._watch(step, control.innovations, free)
            values += self._share_of_values(step, past)
            yield step, free
        self.estimates, self.free = total(self.nodes.comm, values).T
        self.lost = self._tested.lost(self.times, self._met) if self._tested else 0
        self.last_estimate = self._nodal(control.snapshot().estimate)
        self.rooms = {kind: room_in(getattr(limits, kind), m) for kind, m in past.least.items()}
        self.rooms["initial"] = self.errors.initial_room

    def time(self, step: int) -> float:
        """Return the end of a step."""
        return float(self.times[step - self.first])

    def adjoint(
        self,
        quantities: np.ndarray,
        spans: np.ndarray,
        sums: Callable[[int, Innovations], np.ndarray],
        *,
        is_filtered: bool = False,
        is_summed: bool = True,
    ) -> Adjoint:
        """Return one for these :class:`Columns`, given the steps that their ``sums`` span.

        Unless ``is_summed``, only its listeners matter, and it spares itself the sort for a total.
        """
        steps = np.append(self.steps, np.nan)[quantities]
        first, last = np.fmin(np.floor(steps), spans[:, 0]), np.fmax(np.ceil(steps), spans[:, 1])
        given = Columns(quantities, first, last, sums), self.report, self.errors, self.rooms
        return Adjoint(
            *given,
            is_filtered=is_filtered,
            is_correlated=self.noise.is_correlated,
            is_summed=is_summed,
            has_trials=bool(self._pasts[self.first].trials.shape[1]),
        )

    def backwards(self, adjoints: Sequence[Adjoint]) -> Iterator[float]:
        """Sweep until all their columns are closed, and yield the share of the steps passed."""
        for snapshot in reversed(self._history.snapshots):
            if any(len(adjoint.open_at(snapshot.step + 1)) for adjoint in adjoints):
                for record in self._history.back_to(snapshot):
                    step = record.number
                    boxes = self.errors.boxes(step, self._length(step), record.errors)
                    for adjoint in adjoints:
                        self._add_quantities(adjoint, step, record.storage)
                        adjoint.step_back(record, boxes)
                    yield (self.last - step + 1) / (self.last - self.first)
            for adjoint in adjoints if snapshot.step > self.first else ():
                adjoint.close(snapshot, self._pasts[snapshot.step], is_last=False)
        for adjoint in adjoints:
            self._add_quantities(adjoint, self.first, self._first_storage)
            adjoint.close(self._start, self._pasts[self.first], is_last=True)
            # A later certificate asks for times after the last reading.
            is_late = self.steps >= self.first + np.searchsorted(self.times, self._last_read)
            ends = adjoint.ends[np.append(is_late, False)[adjoint.columns.quantities]]
            self.reached = int(ends.min(initial=self.reached))

    def worth_keeping(self) -> tuple[Snapshot, Past, Tested]:
        """Return a state from which a later certificate can begin, with time to spare."""
        latest = self.reached - (self.last - self.reached) / 4
        latest = min(latest, max(self._marks, default=self.last) - 1.25 * self.depth)
        # Readings are still to come for the times after the last one.
        early = [s for s in self._history.snapshots if s.step <= latest and s.t < self._last_read]
        snapshot = [self._start, *early][-1]
        met = sum(self._met[snapshot.step - self.first :])
        earlier = (
            sum(self._met) - met + (self._tested.earlier if self._tested and self.first else 0)
        )
        marks = {str(step): mark for step, mark in self._marks.items() if step > snapshot.step}
        tested = Tested(snapshot.t, self._last_read, met, earlier, marks, self.depth)
        return snapshot, self._pasts[snapshot.step], tested

    def _watch(self, step: int, own: Innovations, free: Innovations) -> None:
        self._last_read, self._marks[step] = max(self._last_read, self.time(step)), mark_of(own)
        tested, mark = self._tested, self._marks[step]
        if tested and self.time(step - 1) >= tested.t and not tested.has_met(step, mark):
            self.first_new = min(self.first_new, step)
        # The news have watches of their own, or an old surprise could hide a new fault.
        for watches in (self.watches, self.news)[: 1 + (step >= self.first_new)]:
            watches[0].add(step, own)
            watches[1].add(step, free)

    def _length(self, step: int) -> float:
        return self.time(step) - self.time(step - 1)

    def _shares(self, step: int) -> np.ndarray:
        """Return the weight of the state after this step in each quantity's interpolation."""
        return (1 - np.abs(self.steps - step)).clip(0)

    def _add_quantities(self, adjoint: Adjoint, step: int, storage: Storage) -> None:
        quantities = adjoint.columns.quantities
        shares = np.append(self._shares(step), 0)[quantities]
        if len(columns := np.flatnonzero(shares)):
            rows = self._weights(storage.level)[self._rows[quantities[columns]]]
            adjoint.add(rows.toarray().T * shares[columns], columns, storage.shares)

    def _share_of_values(self, step: int, past: Past) -> np.ndarray:
        if not (shares := self._shares(step)).any():
            return np.zeros((len(shares), 2))
        states = np.column_stack([self._control.snapshot().estimate, past.free])
        values = self._weights(self._control.storage.level) @ self._nodal(states)
        return shares[:, None] * values[self._rows]

    def _nodal(self, state: np.ndarray) -> np.ndarray:
        return self.report.layout.to_nodal(state, self._control.storage.shares)
