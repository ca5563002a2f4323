"""Takes a filter forwards, and its adjoints back, with memory for the root of the steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from dolfinx_minimax.estimation.gains.split import SplitGains
from dolfinx_minimax.estimation.gains.transposed import LocalStep
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.estimation.interfaces import Accounts, Control, Snapshot
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.estimation.step.chain import FilterStep
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.smoothing.adjoints import Adjoints


class Hindsight(NamedTuple):
    """The smoothed estimate after a step, and what the filter made of that step."""

    estimate: np.ndarray
    innovations: Innovations
    accounts: Accounts
    readings_used: int


class Sweep:
    """Smooths the run of a filter that is at its start, with all subdomains active. Collective.

    Attributes:
        history: Take it forwards, and then call :meth:`backwards`.
    """

    def __init__(self, control: Control, gains: SplitGains, until: float):
        self._control, self._first = _Noting(control, gains), control.snapshot()
        self.history, self._filters = History(cast(Control, self._control), until), gains.filters

    def backwards(self) -> Iterator[Hindsight]:
        """Yield the end of each step, the last one first, and then the start."""
        adjoints = Adjoints(self._filters)

        def look(filtered: Snapshot, innovations: Innovations) -> Hindsight:
            estimate = filtered.estimate + adjoints.change(filtered.filters)
            accounts = cast(Accounts, filtered.accounts)
            return Hindsight(estimate, innovations, accounts, filtered.readings_used)

        for record in self.history.backwards():
            filtered, steps = self._control.kept.pop(record.number)
            adjoints.listen(filtered.filters, steps)
            yield look(filtered, record.innovations)
            adjoints.step_back(record.innovations, steps)
        yield look(self._first, Innovations.none())


class _Noting:
    """A ``Control`` that notes, for each step that is kept, the state and the patches' steps."""

    def __init__(self, control: Control, gains: SplitGains):
        self._control, self._gains = control, gains
        self.kept: dict[int, tuple[Snapshot, list[LocalStep]]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._control, name)

    def advance(self, interval: Interval, *, keep: bool = False) -> FilterStep:
        step = self._control.advance(interval, keep=keep)
        if keep:
            snapshot = self._control.snapshot()
            self.kept[snapshot.step] = snapshot, self._gains.local_steps()
        return step
