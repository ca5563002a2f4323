"""From a filter and its readings to the smoothed states, in the order of time."""

import dataclasses
import os
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import (
    MinimaxFilter,
    check_repeatable,
    control_of,
    gains_of,
    keep_learnt,
    overrule,
    report_of,
    restarted,
    restore,
    set_free,
    warn_of_concerns,
)
from dolfinx_minimax.estimation.gains.split import SplitGains
from dolfinx_minimax.estimation.interfaces import Snapshot
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.parallel import one_blas_thread, total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.readings import AnyReadings
from dolfinx_minimax.smoothing.spool import Spool
from dolfinx_minimax.smoothing.sweep import Hindsight, Sweep

_NO_READINGS = (
    "there are no readings to smooth with: none were given, or all are missing, held out, dry, "
    "outside the mesh or outside the time of the run"
)


def smooth(
    estimator: MinimaxFilter,
    readings: AnyReadings,
    *,
    until: float,
    progress: Callable[[float], None] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> "Smoothed":
    """Return each time's estimate from all readings up to ``until``. Collective.

    A copy of the filter runs twice from its start, and ``estimator`` is left as it is. If it
    learns the flow or offsets, one more run comes first, whose last values hold throughout.

    Args:
        estimator: The filter.
        readings: What it assimilates.
        until: The end of the run.
        progress: Is called now and then with the fraction of the work done.
        scratch: The folder in which the estimates wait, at 8 bytes for each unknown and step. By
            default it is the system's for temporary files.
    """
    check_repeatable(estimator)
    copy = restarted(estimator)
    control, report, gains = control_of(copy), report_of(copy), gains_of(copy)
    if not isinstance(gains, SplitGains):
        raise InputError(
            "smooth needs the default or the global method: the paper method's Riccati matrices "
            "start anew in each window, and say nothing of earlier errors"
        )
    control.expect(readings)
    if not len(report.sensors.assimilated):
        raise InputError(_NO_READINGS)
    gains.filters.activate(np.ones(copy.decomposition.count, dtype=bool))
    first, steps, learns = control.snapshot(), report.check_fields(until), len(report.learnt.values)
    spool, done = Spool[Hindsight](report.layout.comm, scratch), 0

    def tick() -> None:
        nonlocal done
        done += 1
        if progress is not None:
            progress(done / ((3 if learns else 2) * steps + 1))

    if learns:
        for interval in control.clock.steps(control.t, until):
            control.advance(interval)
            tick()
        learnt = report.learnt
        control.restore(first)
        keep_learnt(copy, learnt)
    with one_blas_thread():
        sweep, first = Sweep(control, gains, until), control.snapshot()
        for _ in sweep.history.forwards():
            tick()
        if not control.snapshot().readings_used:
            raise InputError(_NO_READINGS)
        warn_of_concerns(copy)
        for hindsight in sweep.backwards():
            spool.push(hindsight)
            tick()
    set_free(copy)
    return Smoothed(copy, dataclasses.replace(first, filters={}), spool, until)


class Smoothed:
    """The states of :func:`smooth`, from the start to the end. Iterating is collective.

    They have no spread. Their innovations are the filter's, except that readings which are held
    out meet the smoothed estimate. In their budget, ``assimilated`` is what the model has to be
    given to follow them.

    Attributes:
        estimator: A filter without Riccati matrices, whose state is the one last yielded.
        until: The end.
    """

    def __init__(
        self, estimator: MinimaxFilter, first: Snapshot, spool: Spool[Hindsight], until: float
    ):
        self.estimator, self.until, self._first, self._spool = estimator, until, first, spool
        self._control, self._report = control_of(estimator), report_of(estimator)

    def __len__(self) -> int:
        return 1 + self._control.clock.count(self._first.t, self.until)

    def __iter__(self) -> Iterator[State]:
        found, control = iter(self._spool), self._control
        start = dataclasses.replace(self._first, estimate=next(found).estimate, accounts=None)
        restore(self.estimator, start)
        yield self.estimator.state
        for interval, hindsight in zip(
            control.clock.steps(start.t, self.until), found, strict=True
        ):
            yield self._follow(interval, hindsight)

    def _follow(self, interval: Interval, hindsight: Hindsight) -> State:
        """Take a step of the model alone, for the water and the budget, and then correct it."""
        control, report = self._control, self._report
        estimate, innovations, accounts, readings_used = hindsight
        control.advance(interval)
        budget = report.accounts.budget
        mass = float(total(report.layout.comm, control.storage.volumes @ estimate))
        added = budget.assimilated + mass - budget.mass
        budget = dataclasses.replace(budget, mass=mass, assimilated=added)

        is_held_out = ~(innovations.used | innovations.rejected)
        if is_held_out.any():
            batch, change = (
                report.sensors.batch(interval, 1),
                estimate - control.snapshot().estimate,
            )
            moved = batch.phases * batch.network.read(change, control.storage.shares)
            seen = np.where(
                is_held_out, control.innovations.forecasts + moved, innovations.forecasts
            )
            innovations = dataclasses.replace(innovations, forecasts=seen)
        accounts = dataclasses.replace(accounts, budget=budget)
        return overrule(self.estimator, estimate, innovations, accounts, readings_used)
