"""What the filter reports at one time."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from dolfinx_minimax.estimation.budget import Budget


@dataclass(frozen=True, eq=False)
class Innovations:
    """The readings of one step against the forecast, the same on every rank.

    Attributes:
        sources: For each reading, the place of its set among those given.
        indices: Its place in that set.
        stations: The name of its sensor; empty for a region.
        values: What was read.
        noise: Its largest root-mean-square error.
        forecasts: What the filter expected before it used the step's readings.
        spreads: The spread of that forecast; zero for a region.
        used: Whether it was assimilated.
        rejected: Whether the gate took it for a spike.
        dry: Whether its sensor stood on dry ground. If none of the three, it was held out.
        moved: How far the step's readings moved the estimate at its sensor.
    """

    sources: np.ndarray
    indices: np.ndarray
    stations: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    forecasts: np.ndarray
    spreads: np.ndarray
    used: np.ndarray
    rejected: np.ndarray
    dry: np.ndarray
    moved: np.ndarray

    @classmethod
    def none(cls) -> "Innovations":
        """Return those of a step without readings."""
        kinds = int, int, object, float, float, float, float, bool, bool, bool, float
        return cls(*(np.empty(0, dtype=kind) for kind in kinds))


@dataclass(frozen=True, eq=False)
class State:
    """The filter's answer at time ``t``. Later steps leave it unchanged.

    Attributes:
        t: The time.
        step: The number of steps taken.
        estimate: The concentration.
        spread: The Riccati equation's pointwise measure of the error, or None if it is switched
            off. It is an indicator, not a bound.
        readings_used: The number of readings assimilated so far.
        innovations: The readings of the last step.
        budget: The mass, and what has changed it.
        learnt_velocity: The flow with what has been learnt of its error, if that is learnt.
        offsets: By station, the offsets that have been learnt.
    """

    t: float
    step: int
    estimate: fem.Function
    spread: fem.Function | None
    readings_used: int
    innovations: Innovations
    budget: Budget | None = None
    learnt_velocity: fem.Function | None = None
    offsets: dict[str, float] = field(default_factory=dict)
