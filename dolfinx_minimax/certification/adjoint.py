"""The backward sweep that finds how much each error weighs in a quantity."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dolfinx_minimax.certification.past import Errors, Past
from dolfinx_minimax.certification.support import Box, Support
from dolfinx_minimax.estimation.history import Record
from dolfinx_minimax.estimation.interfaces import Report, Snapshot
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.readings import Readings

KINDS = "initial", "model", "inflow"
_NEGLIGIBLE = 1e-3  # the share of a column's range at which its past is bounded and not swept


@dataclass(frozen=True, eq=False)
class Columns:
    """Quantities ``J = l·(u − û) + w·(y − ŷ)``, with an entry for each.

    Attributes:
        quantities: Which of the run's quantities is ``l``, or −1 for none.
        first: The first step in which it has weights.
        last: The last.
        sums: Gives ``w`` for the innovations of a step, with a column for each.
    """

    quantities: np.ndarray
    first: np.ndarray
    last: np.ndarray
    sums: Callable[[int, Innovations], np.ndarray]


@dataclass(frozen=True, eq=False)
class Parts:
    """What columns are made of at worst. Each array has a row for ``J`` and one for ``−J``.

    Attributes:
        initial: The largest contribution of the initial error, or of a past that was not swept.
        model: That of the model error.
        inflow: That of the boundary values' error.
        offset: What remains when the model is exact and the sensors are too.
        stations: The largest contribution of the stations' offsets.
        noise: The largest root-mean-square contribution of the noise.
        censored: The largest contribution of readings below a detection limit.
    """

    initial: np.ndarray
    model: np.ndarray
    inflow: np.ndarray
    offset: np.ndarray
    stations: np.ndarray
    noise: np.ndarray
    censored: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        """The largest value with exact readings."""
        return self.initial + self.model + self.inflow + self.offset + self.stations

    @property
    def reach(self) -> np.ndarray:
        """The largest value without noise."""
        return self.bias + self.censored

    def __getitem__(self, columns: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, part.name)[:, columns] for part in fields(self)))

    @classmethod
    def side_by_side(cls, several: list[Self]) -> Self:
        """Return the columns of all."""
        return cls(*(np.hstack([getattr(p, part.name) for p in several]) for part in fields(cls)))


class Adjoint:
    """Carries :class:`Columns` backwards in time. Its methods are collective.

    ``u`` is the truth and ``y`` a reading. ``û`` and ``ŷ`` are the filter's estimate and forecast
    or, unless ``is_filtered``, those of the model without sensors. At each time,
    ``J = truth·u − filter·û`` plus terms in later errors, which are added up as they are met.
    For an unbiased filter the two adjoints are one.

    Attributes:
        listeners: Are told of each box, the weights on it, and the columns that have them.
        stations: The weights on the stations' offsets.
        ends: The step at which each column was closed, or −1.
        is_cut_short: Which were closed while their past still mattered.
        past: The bound on what each one's errors before that step add to it.
        prices: After :meth:`finish`, those of each kind's :class:`Support`.
    """

    def __init__(
        self,
        columns: Columns,
        report: Report,
        errors: Errors,
        rooms: dict[str, float | None],
        *,
        is_filtered: bool,
        is_correlated: bool,
        is_summed: bool,
        has_trials: bool,
    ):
        self.columns, self._report, self._errors = columns, report, errors
        self._is_filtered, self._is_correlated = is_filtered, is_correlated
        self._layout, count = report.layout, len(columns.quantities)
        self._truth, self._filter = (np.zeros((self._layout.owned, count), order="F") for _ in "tf")
        self.stations = np.zeros((len(report.learnt.stations), count))
        self._supports = {
            kind: Support(
                self._layout.comm, count, rooms[kind], is_summed=is_summed, is_gauged=has_trials
            )
            for kind in KINDS
        }
        self._offset, self._noise, self._censored, self._closing = np.zeros((4, count))
        self.past = np.zeros(count)
        self.listeners: list[Callable[[Box, np.ndarray, np.ndarray], None]] = []
        self.ends, self.is_cut_short = np.full(count, -1), np.zeros(count, dtype=bool)

    def open_at(self, step: int) -> np.ndarray:
        """Return the columns that have begun by this step, backwards, and are not closed."""
        return np.flatnonzero((self.columns.last >= step) & (self.ends < 0))

    def add(self, nodal: np.ndarray, columns: np.ndarray, shares: np.ndarray | None) -> None:
        """Add ``l·(u − û)`` at the present time to these columns, for nodal weights ``l``."""
        weights = self._layout.split_up(nodal, shares)
        self._truth[:, columns] += weights
        self._filter[:, columns] += weights

    def step_back(self, record: Record, boxes: list[Box]) -> None:
        """Pass a step, and add its innovations."""
        if not len(live := self.open_at(record.number)):
            return
        step, found = record.step, record.innovations
        innovations = self.columns.sums(record.number, found)[:, live]
        weights = step.weights(
            self._filter[:, live], forecasts=innovations, offsets=self.stations[:, live]
        )
        truth = estimate = (step.whole if self._is_filtered else step.forecast).transpose(weights)
        readings, self.stations[:, live] = innovations - estimate.readings, estimate.offsets
        if self._is_filtered and not step.is_unbiased:
            truth = step.forecast.transpose(step.weights(self._truth[:, live], forecasts=readings))
            self._offset[live] += np.tensordot(step.inputs.loads, truth.loads - estimate.loads, 3)
        self._truth[:, live], self._filter[:, live] = truth.start, estimate.start

        load = truth.loads.sum(axis=(0, 1))
        for box in boxes:
            self._meet(box, self._errors.weights(box.kind, record.errors, load), live)
        noise = np.abs(found.noise[:, None] * readings)
        self._noise[live] += (noise if self._is_correlated else noise**2).sum(axis=0)
        self._censored[live] += censoring(self._report, found) @ np.abs(readings)

    def close(self, snapshot: Snapshot, past: Past, *, is_last: bool) -> None:
        """End the columns whose past no longer matters at this snapshot, or all at the last."""
        live, comm = self.open_at(snapshot.step), self._layout.comm
        live = live if is_last else live[self.columns.first[live] > snapshot.step]
        if not len(live) or not (is_last or past.trials.shape[1]):
            return
        truth, own = self._truth[:, live], self._filter[:, live]
        most, is_done = np.zeros(len(live)), np.ones(len(live), dtype=bool)
        if snapshot.step:
            most, lasting = (past.most(total(comm, past.trials.T @ w)) for w in (truth, own))
            widths = self._rms()[live] + sum(s.half_widths(live) for s in self._supports.values())
            is_done = np.maximum(most, lasting) <= _NEGLIGIBLE * widths
            self.is_cut_short[live] = is_last & (most > 10 * _NEGLIGIBLE * widths)
            is_done |= is_last
        else:
            self._meet(self._errors.initial, self._layout.sum_sides(truth), live)
        known = past.free @ (truth - own)
        done = live[is_done]
        if self._is_filtered:
            known += (past.free - snapshot.estimate) @ own
            self._closing[done] = -snapshot.learnt.offsets @ self.stations[:, done]
        self._offset[done] += known[is_done]
        self.past[done], self.ends[done] = most[is_done], snapshot.step

    def finish(self) -> Parts:
        """Return the sums, once all columns are closed."""
        found = {kind: support.finish() for kind, support in self._supports.items()}
        self.prices = {kind: prices for kind, (_, prices) in found.items()}
        initial, model, inflow = (sums for sums, _ in found.values())
        offset = total(self._layout.comm, self._offset) + self._closing
        stations = self._report.learnt.offset_limits @ np.abs(self.stations)
        twice = (np.array([each, each]) for each in (stations, self._rms(), self._censored))
        return Parts(initial + self.past, model, inflow, np.array([offset, -offset]), *twice)

    def _rms(self) -> np.ndarray:
        return self._noise if self._is_correlated else np.sqrt(self._noise)

    def _meet(self, box: Box, weights: np.ndarray, live: np.ndarray) -> None:
        self._supports[box.kind].add(box, weights, live)
        for listener in self.listeners:
            listener(box, weights, live)


def censoring(report: Report, innovations: Innovations) -> np.ndarray:
    """Return half the detection limit of each reading below one, an error that is not random."""
    is_below = np.zeros(len(innovations.values), dtype=bool)
    for number, given in enumerate(report.sensors.given):
        if isinstance(given, Readings):
            mine = innovations.sources == number
            is_below[mine] = given.below_limit[innovations.indices[mine]]
    return is_below * np.abs(innovations.values)
