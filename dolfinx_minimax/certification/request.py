"""What is to be certified, and the run that serves all of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.certification.exceedance import Series
from dolfinx_minimax.certification.noise import Noise
from dolfinx_minimax.certification.past import TRIALS, Errors, Past, Store
from dolfinx_minimax.certification.plain import Plain
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.certification.search.groups import Groups
from dolfinx_minimax.certification.tested import Tested
from dolfinx_minimax.discretisation.observation.functionals import ProbeRows
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import (
    MinimaxFilter,
    control_of,
    report_of,
    restarted,
    restore,
    warn_of_concerns,
)
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import AnyReadings

_FORWARDS = 0.35  # its share of the work


@dataclass(frozen=True, eq=False)
class Answer:
    """A request's run and its plain certificate. The methods are collective.

    Attributes:
        estimator: The copy of the filter that ran.
        run: The run.
        plain: Its sweep.
        series: One for each probe that is certified at every step.
        innovations: By step, those of the model without sensors, if a search needs them.
        asked: The steps of the times that were asked for.
    """

    estimator: MinimaxFilter
    run: Run
    plain: Plain
    series: list[Series]
    innovations: dict[int, Innovations]
    asked: np.ndarray

    def groups(self) -> Groups | None:
        """Return the readings that can say something of the quantities, if there are any."""
        since = self.plain.since
        found = {n: each for n, each in self.innovations.items() if n > since and each.used.any()}
        return Groups(self.run, found, self.asked) if found else None

    def keep(self, state: Store) -> None:
        """Store where the next certificate may begin."""
        snapshot, past, tested = self.run.worth_keeping()
        restore(self.estimator, snapshot)
        state.save(self.estimator, past, tested)


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``certify``."""

    readings: AnyReadings
    probes: Sequence[Probe]
    times: np.ndarray
    noise: Noise
    confidence: float
    worst_case: bool
    bound_map: bool
    tight: bool
    exceedance: bool

    def answer(
        self, estimator: MinimaxFilter, state: Store | None, progress: Callable[[float], None]
    ) -> Answer:
        """Run from the stored state if it is early enough, or else from the start. Collective."""
        copy = restarted(estimator)
        errors = Errors(copy)
        control_of(copy).expect(self.readings)
        tested, is_in_doubt = None if state is None else state.tested(copy), False
        if state is not None and (past := state.load(copy, self.times[0])) is not None:
            since = tested.checked if tested else copy.start
            answer = self._run(copy, errors, past, tested, since, progress)
            is_in_doubt = answer.plain.is_in_doubt and not answer.plain.inconsistencies
            if not (is_in_doubt or answer.plain.is_cut_short):
                return answer
            copy = restarted(estimator)
            errors = Errors(copy)
            control_of(copy).expect(self.readings)
        trials = TRIALS * (state is not None or (self.tight and not self.worst_case))
        past = errors.begin(control_of(copy).snapshot().estimate, trials)
        answer = self._run(copy, errors, past, tested, copy.start, progress)
        if is_in_doubt:  # or every later certificate would have to begin at the start too
            answer.run.depth = max(answer.run.depth, answer.plain.depth)
        return answer

    def _run(
        self,
        copy: MinimaxFilter,
        errors: Errors,
        past: Past,
        tested: Tested | None,
        since: float,
        progress: Callable[[float], None],
    ) -> Answer:
        nodes, probes, until = copy.transport.nodes, self.probes, float(self.times[-1])
        probe_rows = ProbeRows(probes, nodes, report_of(copy).locator)
        every_node = sparse.eye_array(nodes.count, nodes.owned, k=-nodes.first, format="csr")

        def weights(level: Level) -> sparse.csr_array:
            return sparse.vstack([probe_rows.at(level)] + [every_node] * self.bound_map, "csr")

        # Quantities are every probe at every time, those with a limit at every step, and the map.
        quantities = [(row, t) for t in self.times for row in range(len(probes))]
        asked, watched = len(quantities), []
        if self.exceedance:
            since = min(since, self.times[0])
            clock = control_of(copy).clock
            steps = np.array([since, *(step.end for step in clock.steps(since, until))])
            for row, probe in enumerate(probes):
                if probe.limit is not None:
                    numbers = list(range(len(quantities), len(quantities) + len(steps)))
                    watched.append((probe, numbers, steps))
                    quantities += [(row, t) for t in steps]
            if not watched:
                raise InputError("exceedance needs a probe with a limit; give one a limit")
        count = len(quantities)
        quantities += [(len(probes) + node, until) for node in range(nodes.count * self.bound_map)]

        rows, when = np.reshape(quantities, (-1, 2)).T
        run = Run(copy, errors, past, tested, weights, rows.astype(int), when, until, self.noise)
        innovations = {}
        for step, found in run.forwards():
            if self.tight:
                innovations[step] = found
            progress(_FORWARDS * (step - run.first) / (run.last - run.first))
        warn_of_concerns(copy)
        kept = asked * self.worst_case
        plain = Plain(run, count, kept, lambda done: progress(_FORWARDS + (1 - _FORWARDS) * done))
        risk, is_noisy = 1 - self.confidence, plain.parts.noise[0] > 0
        series = [
            Series(probe, numbers, steps, risk, self.tight, int(is_noisy[numbers].sum()))
            for probe, numbers, steps in watched
        ]
        return Answer(copy, run, plain, series, innovations, run.steps[:asked])
