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
# The search's share of the risk of the lower ends, of which it tries only one, and of the upper.
_SEARCH_SHARES = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Series:
    """A probe with a limit, whose ``quantities`` are at these ``times``.

    ``risk`` is that of the whole statement. If it ``is_searched``, plain and tight intervals
    share that, since the plain ones decide which steps get a search. Of the plain ones, only
    the ``noisy`` can fail.
    """

    probe: Probe
    quantities: list[int]
    times: np.ndarray
    risk: float
    is_searched: bool
    noisy: int

    def tasks(self, interval: Callable[[int, float], Ends]) -> list[Task]:
        """Return the intervals that are worth a search."""
        lower, upper = self._ends(interval, {})
        doubtful = np.flatnonzero(upper >= self.probe.limit)
        tasks = [
            Task(self.quantities[step], self._risks(1)[1]) for step in doubtful[:_MOST_SEARCHED]
        ]
        if tasks and lower.max() <= self.probe.limit:
            likeliest = self.quantities[int(np.argmax(lower + upper))]
            tasks.append(Task(likeliest, self._risks(0)[1]))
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

    def _risks(self, side: int) -> tuple[float, float]:
        """Return that of a plain and of a tight end: of a lower one for 0, of an upper for 1."""
        share = _SEARCH_SHARES[side] * self.is_searched
        if side:
            return (1 - share) * self.risk, share * self.risk
        each = self.risk / len(self.times)
        return min((1 - share) * self.risk / max(self.noisy, 1), each), share * each

    def _ends(self, interval: Callable[[int, float], Ends], tight: dict[Task, Ends]) -> np.ndarray:
        def end(quantity: int, side: int) -> float:
            risks = self._risks(side)
            plain = interval(quantity, risks[0])
            return (max, min)[side](plain[side], tight.get(Task(quantity, risks[1]), plain)[side])

        return np.array([[end(q, side) for q in self.quantities] for side in (0, 1)])
