"""The worst case of the filter's own estimates, and that of the model without sensors."""

from collections.abc import Callable

import numpy as np

from dolfinx_minimax.certification.adjoint import KINDS, Adjoint, Parts
from dolfinx_minimax.certification.consistency import Suspect
from dolfinx_minimax.certification.intervals import Ends, enclosures
from dolfinx_minimax.certification.noise import IMPLAUSIBLE
from dolfinx_minimax.certification.results import WorstCase
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.certification.support import Box, extremes
from dolfinx_minimax.estimation.state import Innovations

_ENTRIES_IN_SWEEP = 5_000_000  # nodes times columns; more columns take several sweeps
_MOST_WITH_TOTAL = 256  # columns, since each has its bins


class Plain:
    """Sweeps a run for all its quantities. Collective.

    Args:
        run: After its way forwards.
        count: How many of the quantities need an interval.
        kept: How many need their worst case.
        progress: Is told the share of the work done.

    Attributes:
        parts: Those of the filter's errors.
        sides: Whether each error is worst upwards, 0, or downwards, 1.
        filtered: What the filter's weights say of each quantity.
        free: Its interval without sensors, which is certain.
        since: The step before which no quantity's water can have met a sensor.
        is_cut_short: Whether a quantity would have needed steps before the run's first.
        is_in_doubt: Whether new readings pass their test only by the bound on those steps.
        depth: The most steps before new readings that their test has needed.
    """

    def __init__(self, run: Run, count: int, kept: int, progress: Callable[[float], None]):
        self._run, self.since, self.is_cut_short = run, run.last, False
        self.worst_cases: list[WorstCase] = []
        self.inconsistencies: list[str] = []
        width, rows = max(_ENTRIES_IN_SWEEP // run.nodes.count, 16), len(run.steps)
        if any(room is not None for room in run.rooms.values()):
            width = min(width, _MOST_WITH_TOTAL)
        self.is_in_doubt, self.depth = False, 0
        old, new = ((own.suspects(), free.extremes()) for own, free in (run.watches, run.news))
        self._suspects = [
            list({s.key: s for s in a + b}.values()) for a, b in zip(old, new, strict=True)
        ]
        chunks, filtered, free = np.array_split(np.arange(rows), max(-(-rows // width), 1)), [], []
        for number, chunk in enumerate(chunks):
            own, others = self._suspects if number == 0 else ([], [])
            adjoints = (
                self._adjoint(chunk, own, is_filtered=True),
                self._adjoint(chunk[chunk < count], others, is_filtered=False),
            )
            boxes = _keep_weights(adjoints[0], wanted := int(sum(chunk < kept)))
            for done in run.backwards(adjoints):
                progress((number + done) / len(chunks))
            filtered.append(self._judge(adjoints[0], own, "forecast"))
            free.append(self._judge(adjoints[1], others, "model without sensors"))
            self.since = adjoints[1].ends[: sum(chunk < count)].min(initial=self.since)
            for column, side in enumerate(filtered[-1].bias.argmax(axis=0)[:wanted]):
                self.worst_cases.append(self._worst_case(adjoints[0], boxes, column, side))
        self.parts = Parts.side_by_side(filtered)
        self.sides = self.parts.bias.argmax(axis=0)
        self.filtered = enclosures(run.estimates[:count], self.parts[:count])
        self.free: list[Ends] = [
            (float(each.lower), float(each.upper))
            for each in enclosures(run.free[:count], Parts.side_by_side(free))
        ]
        self._compare()

    def interval(self, quantity: int, risk: float) -> Ends:
        """Return an interval whose ends each fail with at most this probability."""
        return self.filtered[quantity].within(self.free[quantity], self._run.noise.factor(risk))

    def _adjoint(self, chunk: np.ndarray, suspects: list[Suspect], *, is_filtered: bool) -> Adjoint:
        def sums(step: int, innovations: Innovations) -> np.ndarray:
            none = np.zeros((len(innovations.values), len(chunk)))
            return np.column_stack([none, *(s.weights(step, innovations) for s in suspects)])

        spans = [(np.nan, np.nan)] * len(chunk) + [(s.first, s.last) for s in suspects]
        quantities = np.append(chunk, np.full(len(suspects), -1))
        return self._run.adjoint(
            quantities, np.reshape(spans, (-1, 2)), sums, is_filtered=is_filtered
        )

    def _judge(self, adjoint: Adjoint, suspects: list[Suspect], against: str) -> Parts:
        """Test the suspects, and return the parts of the other columns."""
        parts, count = adjoint.finish(), len(adjoint.ends) - len(suspects)
        self.is_cut_short |= bool(adjoint.is_cut_short[:count].any())
        for column, suspect in enumerate(suspects, start=count):
            reach, rest = parts.reach[:, column], (parts.noise[0, column], *self._span(suspect))
            if verdict := suspect.verdict(reach, *rest, against):
                self.inconsistencies.append(verdict)
            elif suspect.first >= self._run.first_new:
                self.depth = max(self.depth, suspect.first - int(adjoint.ends[column]))
                if adjoint.is_cut_short[column]:
                    alone = suspect.verdict(reach - adjoint.past[column], *rest, against)
                    self.is_in_doubt |= alone is not None
        return parts[:count]

    def _span(self, suspect: Suspect) -> tuple[float, float]:
        return self._run.time(suspect.first - 1), self._run.time(suspect.last)

    def _compare(self) -> None:
        """Report it if the readings put a quantity where no errors within the limits can."""
        for found, (lower, upper) in zip(self.filtered, self.free, strict=True):
            # The solver's tolerance must not count as a gap.
            slack = IMPLAUSIBLE * found.noise + 1e-6 * max(abs(lower), abs(upper))
            gap, suspects = max(found.lower - upper, lower - found.upper), self._suspects[1]
            if found.noise and gap > slack and suspects and not self.inconsistencies:
                sign = 1 if found.lower > upper else -1
                suspect = max(suspects, key=lambda s: sign * s.total)
                start, end = self._span(suspect)
                self.inconsistencies.append(
                    f"the readings put a probe {gap:.3g} beyond what the stated limits allow; the "
                    f"furthest off is {suspect.station}, between t = {start:.10g} and {end:.10g}"
                )

    def _worst_case(
        self, adjoint: Adjoint, boxes: list[tuple[Box, np.ndarray]], column: int, side: int
    ) -> WorstCase:
        run, errors = self._run, dict[tuple[str, int], np.ndarray]()
        for kind in KINDS:
            mine = [(box, (1 - 2 * side) * a[:, column]) for box, a in boxes if box.kind == kind]
            price = adjoint.prices[kind][side, column]
            found = extremes(run.nodes.comm, mine, run.rooms[kind], price)
            errors |= {(kind, box.step): e for (box, _), e in zip(mine, found, strict=True)}
        return WorstCase(run.nodes, run.times[1:], errors)


def _keep_weights(adjoint: Adjoint, count: int) -> list[tuple[Box, np.ndarray]]:
    """Return a list that the sweep will fill with the weights of its first few columns."""
    boxes = []

    def keep(box: Box, weights: np.ndarray, columns: np.ndarray) -> None:
        kept = np.zeros((len(weights), count))
        kept[:, columns[columns < count]] = weights[:, columns < count]
        boxes.append((box, kept))

    adjoint.listeners += [keep] * bool(count)
    return boxes
