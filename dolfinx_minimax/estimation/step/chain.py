"""One step of the filter, forwards and backwards."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


class Signals(NamedTuple):
    """What passes along a step. Backwards, each array holds columns of weights on its signal.

    Attributes:
        start: The state at the start.
        loads: ``f``, for each substep and each of its stages.
        readings: What was read.
        offsets: The stations' offsets, as far as they have been learnt.
        state: The state at the end.
        mean: The model's mean state over the step.
        forecasts: What the model says that the sensors read.
    """

    start: np.ndarray
    loads: np.ndarray
    readings: np.ndarray
    offsets: np.ndarray
    state: np.ndarray
    mean: np.ndarray
    forecasts: np.ndarray

    @classmethod
    def given(
        cls, start: np.ndarray, loads: np.ndarray, readings: np.ndarray, offsets: np.ndarray
    ) -> "Signals":
        """Return a step's input, or columns of such, with the rest still zero."""
        zeros = (np.zeros(like.shape) for like in (start, start, readings))
        return cls(start, loads, readings, offsets, *zeros)


class LinearMap(Protocol):
    """A link of the chain. Its methods are collective, and leave their arguments as they are."""

    def apply(self, signals: Signals) -> Signals:
        """Return the signals after it."""

    def transpose(self, weights: Signals) -> Signals:
        """Return the weights on the signals before it, given those on the signals after it."""


@dataclass(frozen=True, eq=False)
class Chain:
    """Linear maps, one after the other."""

    links: tuple[LinearMap, ...]

    def apply(self, signals: Signals) -> Signals:
        """Apply all."""
        for link in self.links:
            signals = link.apply(signals)
        return signals

    def transpose(self, weights: Signals) -> Signals:
        """Apply all transposes, the last one first."""
        for link in reversed(self.links):
            weights = link.transpose(weights)
        return weights


@dataclass(frozen=True, eq=False)
class FilterStep:
    """A step that the filter took.

    Attributes:
        inputs: What it was given.
        forecast: The ``Propagation`` of the state, its ``Observation``, and the ``Offsets``.
        correction: What the readings do: a ``Correction`` and any ``Lesson``, or a ``Feedback``.
        is_unbiased: Whether an exact estimate stays exact under exact readings.
    """

    inputs: Signals
    forecast: LinearMap
    correction: LinearMap
    is_unbiased: bool

    @property
    def whole(self) -> Chain:
        """Both parts."""
        return Chain((self.forecast, self.correction))

    def weights(self, state: np.ndarray, **others: np.ndarray) -> Signals:
        """Return these columns of weights on its results, with zeros on all else."""
        zeros = (np.zeros((*signal.shape, state.shape[1])) for signal in self.inputs)
        return Signals(*zeros)._replace(state=state, **others)
