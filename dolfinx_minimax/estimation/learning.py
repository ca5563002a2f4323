"""Learns the flow's error and the stations' offsets, as the second stage of Friedland's filter.

The local Riccati equations know nothing of these few numbers ``θ``. The state's error has a part
``V δθ`` besides, where the *responses* ``V`` pass through the same steps as the estimate.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.gains.correction import Correction
from dolfinx_minimax.estimation.step.chain import LinearMap, Signals
from dolfinx_minimax.estimation.step.forecast import Offsets
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.uncertainty import Limits

_MEMORY = 20.0  # times that the water takes to cross the length of the flow's error
_PLAUSIBLE = 3.0  # times its usual square, where an innovation has half its weight
_REMEMBERED = 10_000  # readings, for what is usual
_TOO_LARGE = 3.0  # times the stated size


@dataclass(frozen=True, eq=False)
class Learnt:
    """What is known of ``θ``: the coefficients of the flow's modes, and then the offsets.

    Attributes:
        stations: Those whose offsets these are.
        values: ``θ``.
        covariance: That of its error.
        precisions: One over each entry's variance without readings.
        responses: ``V``, a state for each entry.
        flow: The correction of the velocity, as a state for each axis.
        change: Its root mean square, and the largest so far.
        surprise: The sum of recent innovations' squares over their variances, and their number.
    """

    stations: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    precisions: np.ndarray
    responses: np.ndarray
    flow: np.ndarray
    change: tuple[float, float] = 0.0, 0.0
    surprise: tuple[float, float] = 1.0, 1.0

    @property
    def modes(self) -> int:
        """How many entries belong to the flow."""
        return len(self.values) - len(self.stations)

    @property
    def offsets(self) -> np.ndarray:
        """The others."""
        return self.values[self.modes :]

    @property
    def offset_limits(self) -> np.ndarray:
        """How large those were said to be at most."""
        return self.precisions[self.modes :] ** -0.5

    def variances(self, responses: np.ndarray) -> np.ndarray:
        """Return the variance that ``θ`` adds to what has these rows of responses."""
        return np.einsum("...i,...i->...", responses, responses @ self.covariance).clip(0)


@dataclass(frozen=True, eq=False)
class Lesson:
    """Moves ``θ`` by a ``gain`` times the innovations that are ``used``, and the state with it."""

    comm: MPI.Comm
    gain: np.ndarray
    responses: np.ndarray
    used: np.ndarray

    def apply(self, signals: Signals) -> Signals:
        """Return the signals with the new state and offsets."""
        change = self.gain @ (signals.readings - signals.forecasts)[self.used]
        offsets = signals.offsets + change[len(change) - len(signals.offsets) :]
        return signals._replace(state=signals.state + self.responses @ change, offsets=offsets)

    def transpose(self, weights: Signals) -> Signals:
        """Return the weights before it."""
        change = total(self.comm, self.responses.T @ weights.state)
        change[len(change) - len(weights.offsets) :] += weights.offsets
        innovations = np.zeros(weights.readings.shape)
        innovations[self.used] = self.gain.T @ change
        return weights._replace(
            readings=weights.readings + innovations, forecasts=weights.forecasts - innovations
        )


class Learning:
    """Takes a :class:`Learnt` from step to step. Collective, as are its methods."""

    def __init__(self, model: Model, limits: Limits):
        self._model, self._limits, self._modes = model, limits, model.water.modes
        count, unknowns = self._modes.shapes.shape[2] if self._modes else 0, model.layout.owned
        self.state = Learnt(
            stations=(),
            values=np.zeros(count),
            covariance=np.eye(count),
            precisions=np.ones(count),
            responses=np.zeros((unknowns, count)),
            flow=np.zeros((unknowns, limits.dimension * bool(count))),
        )

    def __bool__(self) -> bool:
        return bool(len(self.state.values))

    def expect(self, sensors: Sensors) -> None:
        """Add the stations that have an offset and are new."""
        old, limits = self.state, sensors.offsets
        new = [name for name in limits if name not in old.stations]
        variances = np.square([limits[name] for name in new])
        self._change(
            stations=(*old.stations, *new),
            values=np.append(old.values, np.zeros(len(new))),
            covariance=linalg.block_diag(old.covariance, np.diag(variances)),
            precisions=np.append(old.precisions, 1 / variances),
            responses=np.pad(old.responses, ((0, 0), (0, len(new)))),
        )
        state, precisions = self.state, self.state.precisions.copy()
        for place, name in enumerate(state.stations, start=state.modes):
            precisions[place] = 1 / limits[name] ** 2 if name in limits else precisions[place]
        self._set_precisions(precisions)

    def offsets(self, batch: Batch, sensors: Sensors) -> Offsets:
        """Return what adds the offsets to the forecasts of these readings. Not collective."""
        places = {name: i for i, name in enumerate(self.state.stations) if name in sensors.offsets}
        rows = np.flatnonzero([name in places for name in batch.stations] if places else [])
        return Offsets(rows, np.array([places[name] for name in batch.stations[rows]], dtype=int))

    def forecast(self, step: LinearMap, foreseen: Signals, h: float) -> Signals:
        """Return the responses of what the model foresaw in a ``step`` of length ``h``."""
        model, modes = self._model, self._modes
        loads = np.zeros(self.state.responses.shape)
        if modes:
            self._forget(h * modes.speed / (_MEMORY * self._limits.velocity_length.max()))
            precisions, count = self.state.precisions.copy(), self.state.modes
            precisions[:count] = np.maximum(precisions[:count], modes.precisions())
            self._set_precisions(precisions)
            slopes = model.slopes(foreseen.mean)
            loads[:, :count] = -np.einsum("na,nam->nm", slopes, model.layout.to_state(modes.shapes))
        state, count = self.state, len(self.state.values)
        given = Signals.given(
            state.responses,
            np.broadcast_to(loads, (*foreseen.loads.shape, count)),
            np.zeros((len(foreseen.readings), count)),
            np.eye(count)[state.modes :],
        )
        return step.apply(given)

    def learn(
        self, correction: LinearMap, responses: Signals, foreseen: Signals, expected: np.ndarray
    ) -> tuple[LinearMap, ...]:
        """Finish the step, and return what has to follow the local filters' ``correction``.

        ``expected`` is the root mean square of each innovation that the spread and noise suggest.
        """
        lessons: tuple[LinearMap, ...] = ()
        self._change(responses=correction.apply(responses).state)
        if isinstance(correction, Correction):
            used, seen = correction.used, responses.forecasts[correction.used]
            innovations = (foreseen.readings - foreseen.forecasts)[used]
            trust = self._trust(innovations, expected[used], seen)[:, None]
            weighed, state = trust * correction.weigh(trust * seen), self.state
            covariance = _informed(state.covariance, seen.T @ weighed, at_least=0)
            gain, comm = covariance @ weighed.T, self._model.layout.comm
            # Every rank has to find the same flow to the last bit, or their caches would differ.
            values, covariance = comm.bcast((state.values + gain @ innovations, covariance))
            self._change(values=values, covariance=covariance)
            lessons = (Lesson(comm, gain, state.responses, used),)
        if modes := self._modes:
            flow = modes.shapes @ self.state.values[: self.state.modes]
            size = math.sqrt(modes.mean_squares(flow[..., None])[0])
            change = size, max(size, self.state.change[1])
            self._change(flow=self._model.layout.to_state(flow), change=change)
        return lessons

    def concerns(self) -> dict[str, str]:
        """Return what was learnt beyond its stated size, by subject. Not collective."""
        state, size, found = self.state, self._limits.velocity, {}
        if state.change[1] > _TOO_LARGE * size:
            found["learnt flow"] = (
                f"the flow was corrected by up to {state.change[1]:.3g} rms, but its error was "
                f"said to be {size:g}. Raise that, or the other limits if the flow is not to blame"
            )
        for name, offset, limit in zip(
            state.stations, state.offsets, state.offset_limits, strict=True
        ):
            if abs(offset) > _TOO_LARGE / 2 * limit:
                found[f"offset of {name}"] = (
                    f"station {name}: its offset was learnt as {offset:.3g}, but was said to be at "
                    f"most {limit:.3g}. Check the sensor, or look for a source near it"
                )
        return found

    def _trust(self, innovations: np.ndarray, expected: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return factors on the innovations for learning the flow. Offsets alone stay linear.

        An innovation far beyond the usual size, as from a plume that nobody foresaw, is not for
        the flow to explain. Limits are generous, so they cannot say what is usual.
        """
        (squares, count), learnable = self.state.surprise, self.state.variances(seen)
        if not self._modes:
            return np.ones(len(seen))
        usual, others = squares / count, np.maximum(expected**2 - learnable, 1e-9 * expected**2)
        kept, found = min(_REMEMBERED / count, 1), np.minimum(innovations**2 / others, 1)
        self._change(surprise=(kept * squares + float(found.sum()), kept * count + len(found)))
        surprises = innovations**2 / (_PLAUSIBLE * (usual * others + learnable) + 1e-300)
        return 1 / np.hypot(1, surprises)

    def _forget(self, share: float) -> None:
        """Let the flow's part of the covariance drift back towards that without readings."""
        state = self.state
        kept = np.where(np.arange(len(state.values)) < state.modes, math.exp(-share), 1)
        fresh = np.diag((1 - kept**2) / state.precisions)
        self._change(covariance=np.outer(kept, kept) * state.covariance + fresh)

    def _set_precisions(self, precisions: np.ndarray) -> None:
        if (added := precisions - self.state.precisions).any():
            covariance = _informed(self.state.covariance, np.diag(added))
            self._change(covariance=covariance, precisions=precisions)

    def _change(self, **changes: Any) -> None:
        self.state = dataclasses.replace(self.state, **changes)


def _informed(covariance: np.ndarray, information: np.ndarray, at_least: float = -1) -> np.ndarray:
    """Return ``(P⁻¹ + A)⁻¹``. Patches disagree a little, so ``A`` may be a little indefinite."""
    sizes = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    root = sizes[:, None] * vectors * np.sqrt(values.clip(1e-14))
    values, vectors = np.linalg.eigh(root.T @ (information + information.T) @ root / 2)
    root = root @ vectors / np.sqrt((1 + values.clip(at_least)).clip(1e-14))
    return root @ root.T
