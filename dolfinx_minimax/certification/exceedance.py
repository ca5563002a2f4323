"""Whether a probe passes its limit at any time, from intervals at every step.

The truth first passes it at a step that the noise has no say in. To call that step safe takes the
failure of one upper end, so upper ends need no more confidence than the whole statement. To call a
safe probe "above" takes the failure of any lower end, so those share the risk. Only one of the two
mistakes is possible for a given truth.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.certification.intervals import Ends
from dolfinx_minimax.certification.results import Exceedance
from dolfinx_minimax.certification.search.tight import Task
from dolfinx_minimax.problem.probes import Probe

_MOST_SEARCHED = 24  # steps, from the first that the plain intervals leave in doubt


@dataclass(frozen=True, eq=False)
class Series:
    """A probe with a limit, whose ``quantities`` are at these ``times``.

    ``risk`` is that of the plain intervals, and that of any tight ones besides.
    """

    probe: Probe
    quantities: list[int]
    times: np.ndarray
    risk: float

    def tasks(self, interval: Callable[[int, float], Ends]) -> list[Task]:
        """Return the intervals that are worth a search."""
        lower, upper = self._ends(interval, {})
        doubtful = np.flatnonzero(upper >= self.probe.limit)
        tasks = [Task(self.quantities[step], self.risk) for step in doubtful[:_MOST_SEARCHED]]
        if tasks and lower.max() <= self.probe.limit:
            likeliest = self.quantities[int(np.argmax(lower + upper))]
            tasks.append(Task(likeliest, self.risk / len(self.times)))
        return tasks

    def report(
        self,
        interval: Callable[[int, float], Ends],
        tight: dict[Task, Ends],
        confidence: float,
        is_void: bool,
    ) -> Exceedance:
        """Return the statement."""
        lower, upper = self._ends(interval, tight)
        upper, times = np.maximum(lower, upper), self.times.tolist()
        doubtful = np.flatnonzero((upper >= self.probe.limit) | is_void)
        earliest = times[max(doubtful[0] - 1, 0)] if len(doubtful) else None
        peak = float(lower.max()), float(upper.max())
        return Exceedance(self.probe, times[0], times[-1], *peak, earliest, confidence, is_void)

    def _ends(self, interval: Callable[[int, float], Ends], tight: dict[Task, Ends]) -> np.ndarray:
        def end(task: Task, side: int) -> float:
            plain = interval(*task)
            return (max, min)[side](plain[side], tight.get(task, plain)[side])

        risks = enumerate((self.risk / len(self.times), self.risk))
        return np.array([[end(Task(q, r), side) for q in self.quantities] for side, r in risks])
