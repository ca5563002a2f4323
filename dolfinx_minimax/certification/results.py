"""What a certificate says."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.probes import Probe


class WorstCase:
    """The errors, as truth less model, that attain a bound's bias. Its methods are collective.

    Attributes:
        times: The ends of the steps. Model and boundary errors are constant within a step.
    """

    def __init__(self, nodes: Nodes, times: np.ndarray, errors: dict[tuple[str, int], np.ndarray]):
        self._nodes, self.times, self._errors = nodes, times, errors

    def initial(self) -> fem.Function:
        """Return the error of the first estimate."""
        return self._field("initial", 0)

    def model(self, t: float) -> fem.Function:
        """Return the missing source in the step that holds the time ``t``, or ends at it."""
        return self._field("model", int(np.searchsorted(self.times, t)) + 1)

    def inflow(self, t: float) -> fem.Function:
        """Return the error of the boundary values in that step."""
        return self._field("inflow", int(np.searchsorted(self.times, t)) + 1)

    def _field(self, kind: str, step: int) -> fem.Function:
        values = self._errors.get((kind, step), np.zeros(self._nodes.owned))
        return self._nodes.function(values, f"{kind} error")


@dataclass(frozen=True, eq=False)
class Bound:
    """The worst case of one probe at one time, for any errors within the stated limits.

    Attributes:
        probe: The quantity.
        t: The time.
        estimate: The filter's value for it.
        initial: The part of the bias that the initial error can cause.
        model: The part that the model error can.
        inflow: The part that the boundary values' error can.
        offset: The part that is there without any error. Only the paper's method has one.
        noise: The largest root-mean-square error that the sensors' noise can cause.
        confidence: The least probability that ``lower`` holds, and likewise ``upper``.
        worst_case: The errors that attain the bias, if they were asked for.
        stations: The part of the bias that the stations' offsets can cause.
        lower: The truth is at least this.
        upper: The truth is at most this.
        is_void: Whether the readings contradict the limits, so that nothing is decided.
    """

    probe: Probe
    t: float
    estimate: float
    initial: float
    model: float
    inflow: float
    offset: float
    noise: float
    confidence: float
    worst_case: WorstCase | None = None
    stations: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    is_void: bool = False

    @property
    def bias(self) -> float:
        """The largest error with noiseless sensors."""
        return self.initial + self.model + self.inflow + self.offset + self.stations

    @property
    def bound(self) -> float:
        """The largest root-mean-square error."""
        return math.hypot(self.bias, self.noise)

    @property
    def margin(self) -> float:
        """How far the truth may lie to one side, at ``confidence``, by Cantelli's inequality."""
        return self.bias + self.noise * math.sqrt(self.confidence / (1 - self.confidence))

    @property
    def verdict(self) -> str | None:
        """``"below"``, ``"above"`` or ``"undecided"`` against the probe's limit, if it has one."""
        limit = self.probe.limit
        return None if limit is None else _verdict(self.lower, self.upper, limit, self.is_void)


@dataclass(frozen=True, eq=False)
class Exceedance:
    """Whether a probe is above its limit at any time from ``since`` to ``until``.

    Attributes:
        probe: The quantity.
        since: The start of the run, or the last certificate's time if this one went on from it.
        until: The last of the certificate's times.
        lower: Its peak is at least this.
        upper: Its peak is at most this.
        earliest: It is not above the limit before this time; None if it never is.
        confidence: The least probability that ``verdict`` and ``earliest`` are both right.
        is_void: Whether the readings contradict the limits, so that nothing is decided.
    """

    probe: Probe
    since: float
    until: float
    lower: float
    upper: float
    earliest: float | None
    confidence: float
    is_void: bool = False

    @property
    def verdict(self) -> str:
        """``"below"`` at all times, ``"above"`` at some time, or ``"undecided"``."""
        assert self.probe.limit is not None
        return _verdict(self.lower, self.upper, self.probe.limit, self.is_void)


def _verdict(lower: float, upper: float, limit: float, is_void: bool) -> str:
    if is_void or lower <= limit <= upper:
        return "undecided"
    return "below" if upper < limit else "above"


@dataclass(frozen=True, eq=False)
class Certificate:
    """Bounds by time and then by probe; iterate over it, or index it.

    Attributes:
        bounds: The bounds.
        inconsistencies: Evidence that the errors exceed their limits, which voids the bounds.
        t: The last of the times.
        estimate: The concentration then.
        bound_map: The bound at every node at that time, if it was asked for.
        assumptions: What it takes as given, beyond the stated limits.
        exceedances: One for each probe with a limit, if they were asked for.
        search: Whether a search for tight intervals "finished" or was "stopped", if there was one.
        noise: What was stated of the noise: "any" or "gaussian".
    """

    bounds: tuple[Bound, ...]
    inconsistencies: tuple[str, ...]
    t: float
    estimate: fem.Function
    bound_map: fem.Function | None = None
    assumptions: tuple[str, ...] = ()
    exceedances: tuple[Exceedance, ...] = ()
    search: str | None = None
    noise: str = "any"

    def __iter__(self) -> Iterator[Bound]:
        return iter(self.bounds)

    def __getitem__(self, index: int) -> Bound:
        return self.bounds[index]

    def __len__(self) -> int:
        return len(self.bounds)
