"""Tight intervals: a search on a sample of the errors, and then an exact sweep of what it found.

Two kinds of weights share the risk. The *fixed* ones are chosen without the readings' values, so
their noise is one number. The *fitted* ones make the most of the values, so their interval has to
hold for all weights at once, as it does while the noise lies in a ball.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.certification.adjoint import KINDS
from dolfinx_minimax.certification.intervals import Enclosure, Ends, enclosures, meet
from dolfinx_minimax.certification.plain import Plain
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.certification.search.groups import Groups
from dolfinx_minimax.certification.search.programs import Programs
from dolfinx_minimax.certification.search.sample import Drawn, Sample
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import collectively

_SAMPLING, _SEARCHING = 0.3, 0.6  # shares of the work; the rest is the exact sweep


class Task(NamedTuple):
    """A quantity, and the probability with which each end of its interval may fail."""

    quantity: int
    risk: float


class Search:
    """Narrows the intervals of a run. Collective, as are its methods.

    Args:
        run: The run.
        plain: Its plain certificate.
        groups: The sums of its readings.
        progress: Is told the share of the work done.
        must_stop: Says whether to make do with what has been found. Collective.

    Attributes:
        is_finished: Whether it did not have to.
        inconsistencies: Evidence that the errors exceed their limits.
    """

    def __init__(
        self,
        run: Run,
        plain: Plain,
        groups: Groups,
        progress: Callable[[float], None],
        must_stop: Callable[[], bool],
    ):
        self._run, self._plain, self._groups = run, plain, groups
        self._progress, self._must_stop = progress, must_stop
        # Values matter most where limits are lopsided, and else only if the errors are extreme.
        self._is_lopsided = bool(run.errors.limits.ranges)
        self._share = 0.5 if self._is_lopsided else 0.1
        self._weights: dict[tuple[Task | None, int], np.ndarray] = {}
        self._misfits: dict[int, np.ndarray] = {}
        self.is_finished, self.inconsistencies = False, list[str]()

    def intervals(self, tasks: Sequence[Task]) -> dict[Task, Ends]:
        """Return an interval for each task that the search has got to."""
        tasks = [task for task in dict.fromkeys(tasks) if self._count(task)]
        try:
            self.is_finished = self._sample() and self._search(tasks)
        except KeyboardInterrupt:
            if self._run.nodes.comm.size > 1:  # the ranks may be out of step
                raise
        found = self._check() if self._weights else {}
        return {task: self._combine(task, found) for task in tasks if (task, 0) in found}

    def _count(self, task: Task) -> int:
        return self._groups.until(self._run.steps[task.quantity])

    def _sample(self) -> bool:
        run, groups, count = self._run, self._groups, len(self._plain.free)
        adjoint = run.adjoint(
            np.append(np.full(len(groups), -1), np.arange(count)),
            np.vstack([groups.spans, np.full((count, 2), np.nan)]),
            lambda *step: np.pad(groups.weights(*step).toarray(), ((0, 0), (0, count))),
            is_summed=False,
        )
        floors = np.append(np.full(len(groups), 0.1), np.zeros(count))
        samples = {kind: Sample(run.nodes.comm, run.errors, kind, floors) for kind in KINDS}
        adjoint.listeners += [sample.add for sample in samples.values()]
        for done in run.backwards([adjoint]):
            self._progress(_SAMPLING * done)
            if self._must_stop():
                return False
        limits = run.report.learnt.offset_limits
        drawn = [sample.finish(run.rooms[kind]) for kind, sample in samples.items()]
        drawn.append(Drawn(adjoint.stations, -limits, limits, 0 * limits, None, 0 * floors))
        self._programs = Programs(groups, drawn)
        return True

    def _search(self, tasks: list[Task]) -> bool:
        """Find fixed weights, with the sign 0, and fitted ones for each end. Ranks take turns."""
        # The fixed ones come first, so that the values cannot decide which the time allows.
        jobs: list[tuple[Task | None, int]] = [(task, 0) for task in tasks]
        jobs += [(None, 1), *((task, sign) for task in tasks for sign in (1, -1))]
        comm = self._run.nodes.comm
        for start in range(0, len(jobs), comm.size):
            if self._must_stop():
                return False
            with collectively(comm):
                mine = {job: self._solve(*job) for job in jobs[start + comm.rank :][:1]}
            for each in comm.allgather(mine):
                self._weights |= each
            self._progress(_SAMPLING + _SEARCHING * len(self._weights) / len(jobs))
        return True

    def _solve(self, task: Task | None, sign: int) -> np.ndarray:
        if task is None:
            return self._misfit(len(self._groups))
        noise, count = self._run.noise, self._count(task)
        if not sign:
            factor = noise.factor((1 - self._share) * task.risk)
            return self._programs.narrowest(task.quantity, count, factor, noise.is_correlated)
        return self._programs.end(task.quantity, sign, count, self._radius(task, self._share))

    def _misfit(self, count: int) -> np.ndarray:
        if count not in self._misfits:
            self._misfits[count] = self._programs.end(None, 1, count, None)
        return self._misfits[count]

    def _radius(self, task: Task, share: float) -> float:
        """Return that of the ball, enlarged where the readings would leave it almost empty."""
        noise, count, risk = self._run.noise, self._count(task), share * task.risk
        misfit = float(np.linalg.norm(self._misfit(count)))
        return max(noise.radius(risk, count), math.hypot(misfit, noise.radius(risk, 1)))

    def _check(self) -> dict[tuple[Task | None, int], Enclosure]:
        """Return what the weights prove with all errors counted, and test the misfit."""
        run, groups = self._run, self._groups
        weights = np.array([np.pad(v, (0, len(groups) - len(v))) for v in self._weights.values()])
        quantities = np.array([-1 if task is None else task.quantity for task, _ in self._weights])
        spans = [
            (groups.spans[:, 0].min(), groups.spans[len(v) - 1, 1]) for v in self._weights.values()
        ]

        def sums(step: int, innovations: Innovations) -> np.ndarray:
            return -(groups.weights(step, innovations) @ weights.T)

        adjoint = run.adjoint(quantities, np.array(spans), sums)
        for done in run.backwards([adjoint]):
            self._progress(1 - (1 - _SAMPLING - _SEARCHING) * (1 - done))
        values = np.append(run.free, 0)[quantities] + weights @ groups.innovations
        found = dict(zip(self._weights, enclosures(values, adjoint.finish()), strict=True))
        if (misfit := self._weights.get((None, 1))) is not None and misfit.any():
            # Without a quantity, the enclosure has to hold zero.
            needed = -found[None, 1].upper / np.linalg.norm(misfit)
            if needed > run.noise.implausible(len(groups)):
                worst = int(np.abs(misfit).argmax())
                first, last = map(int, groups.spans[worst])
                self.inconsistencies.append(
                    f"no errors within the stated limits explain the readings with less than "
                    f"{needed / math.sqrt(len(groups)):.3g} times their noise; the furthest off is "
                    f"{groups.stations[worst]}, between t = {run.time(first - 1):.10g} and "
                    f"{run.time(last):.10g}"
                )
        return found

    def _combine(self, task: Task, found: dict[tuple[Task | None, int], Enclosure]) -> Ends:
        noise, own = self._run.noise, self._plain.filtered[task.quantity]
        free = self._plain.free[task.quantity]
        # The ball gets no more of the risk than the better fixed weights have paid for. The values
        # may have no say in this. The filter's interval follows them, and so gains by the cut to
        # the one without sensors; the other may hardly move, and is counted in full.
        allowed = own.usual_width(free, noise.factor(task.risk))
        allowed *= 1.01 if self._is_lopsided else 1
        for share in (*(self._share / 2**k for k in range(8)), 0):
            factor = noise.factor((1 - share) * task.risk)
            widths = own.usual_width(free, factor), found[task, 0].width(factor)
            if min(widths) <= allowed:
                break
        # Weights of 0 tie with a filter that says nothing, and rounding must not decide then.
        fixed = own if widths[0] < 0.999 * widths[1] else found[task, 0]
        ends = fixed.within(free, factor)
        if not share or (task, -1) not in found:
            return ends
        radius = self._radius(task, share)
        lower = found[task, -1].lower - radius * np.linalg.norm(self._weights[task, -1])
        upper = found[task, 1].upper + radius * np.linalg.norm(self._weights[task, 1])
        # If the two all but miss each other, one of them has failed, and nothing tells which.
        if min(upper, ends[1]) - max(lower, ends[0]) < 0.01 * min(upper - lower, ends[1] - ends[0]):
            return ends
        return meet(ends, (lower, upper), 0) if lower < upper else ends
