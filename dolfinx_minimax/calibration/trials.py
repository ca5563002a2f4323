"""Runs the model with trial parameters and compares it with the readings."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.estimation.filter import MinimaxFilter, control_of, report_of
from dolfinx_minimax.problem.parameters import Parameter
from dolfinx_minimax.problem.readings import AnyReadings, as_sets

Builder = Callable[[dict[str, float]], MinimaxFilter]

_CLEAN = 0.1  # the quantile of the readings that is the background


@dataclass(frozen=True, eq=False)
class Trial:
    """A run's innovations in the order of time, without those that are held out.

    Attributes:
        stations: A number for each reading's station.
        values: What was read.
        innovations: That, less the forecast.
        noise: The reading's noise.
        expected: The innovation that noise and spread suggest.
        gate: The filter's gate, if it has one.
        concerns: Why the run may not be trusted.
    """

    stations: np.ndarray
    values: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    expected: np.ndarray
    gate: float | None
    concerns: tuple[str, ...]

    @property
    def rms(self) -> float:
        """The root-mean-square innovation."""
        return float(np.sqrt(np.mean(self.innovations**2)))

    @property
    def misfit(self) -> float:
        """The sum of the squared innovations over the noise, with spikes tamed."""
        return float(np.sum((self.tamed() * self.expected / self.noise) ** 2))

    @property
    def signal(self) -> np.ndarray:
        """What was read above the water's background, which any parameters would explain."""
        return self.values - max(np.quantile(self.values, _CLEAN), 0)

    def differs_from(self, other: "Trial") -> bool:
        """Return whether any forecast or its spread differs, beyond rounding."""
        changes = np.abs([self.innovations - other.innovations, self.expected - other.expected])
        return bool((changes > 1e-9 * other.expected).any())

    def is_like(self, other: "Trial") -> bool:
        """Return whether the readings could not tell the two runs apart."""
        changes = np.array([self.innovations - other.innovations, self.expected - other.expected])
        return bool(np.linalg.norm(changes / other.expected) < 1)

    def running_sums(self, terms: np.ndarray | None = None) -> np.ndarray:
        """Return each station's cumulative innovations or other terms, over the noise.

        They grow with the delay of a plume, while the plain misfit has no slope once the modelled
        and the measured plume do not overlap.
        """
        order = np.argsort(self.stations, kind="stable")
        terms = (self.innovations if terms is None else terms) / self.noise
        parts = np.split(terms[order], np.cumsum(np.bincount(self.stations)))
        return np.concatenate([np.cumsum(part) / max(len(part), 1) for part in parts])

    def delay(self, *, rescaled: bool = False) -> float:
        """Return the square of those sums, for the forecasts or for their best multiple."""
        read, foreseen = map(self.running_sums, (self.signal, self.signal - self.innovations))
        if rescaled and (size := foreseen @ foreseen) > 1e-100:
            foreseen *= max(read @ foreseen / size, 0)
        return float(np.sum((read - foreseen) ** 2))

    def scaled(self) -> np.ndarray:
        """Return the innovations in units of what is expected of them."""
        return self.innovations / self.expected

    def tamed(self) -> np.ndarray:
        """Return :meth:`scaled`, in which a spike counts no more than a reading at the gate."""
        terms = self.scaled()
        return terms / np.sqrt(1 + (terms / self.gate) ** 2) if self.gate else terms

    def explains_readings(self) -> bool:
        """Return whether most of what was read was foreseen, or all of it but for the noise."""
        # The largest misfits are left out, as they may be spikes.
        kept = np.abs(self.scaled()) <= np.quantile(np.abs(self.scaled()), 0.97 if self.gate else 1)
        misfit, size = (
            np.mean((x / self.noise)[kept] ** 2) for x in (self.innovations, self.signal)
        )
        return bool(misfit < max(0.3**2 * size, 1.5))

    @property
    def slack(self) -> float:
        """The factor by which the innovations' variance falls short of the expected one.

        Limits are usually generous. Without this factor, the likelihood would rise with anything
        that shrinks the spread, such as a far too large diffusivity.
        """
        return float(np.clip(np.mean(self.tamed() ** 2), 1e-8, 1))

    def likelihood(self, slack: float) -> np.ndarray:
        """Return terms whose squares add up to −2 log likelihood, but for a constant."""
        widths = 1 + 2 * np.log(self.expected / self.noise).sum()
        return np.append(self.tamed() / np.sqrt(slack), np.sqrt(widths))

    def deviance(self) -> float:
        """Return −2 log likelihood with this run's own slack."""
        return float(
            np.sum(self.likelihood(self.slack) ** 2) + len(self.noise) * np.log(self.slack)
        )


class Trials:
    """Runs at points of the unit cube, which stands for the parameters' ranges. Collective.

    A range of positive numbers is taken logarithmically.

    Attributes:
        guess: The point of the first guess.
        count: The number of runs so far.
        period: The start and the end of each.
        is_root: Whether this is the runs' first rank.
    """

    def __init__(
        self,
        build: Builder,
        parameters: Mapping[str, Parameter],
        readings: AnyReadings,
        until: float,
        progress: Callable[[], None] | None,
    ):
        self._build, self._readings, self._until, self._progress = build, readings, until, progress
        self._parameters = parameters
        ends = np.array([(*p.range, p.value) for p in parameters.values()], dtype=float)
        self._logarithmic = ends[:, 0] > 0
        ends[self._logarithmic] = np.log(ends[self._logarithmic])
        self._low, self._width = ends[:, 0], ends[:, 1] - ends[:, 0]
        self.guess = (ends[:, 2] - self._low) / self._width
        self.count, self.is_root = 0, True
        self.period = until, until
        self._cached = functools.lru_cache(maxsize=8 + 3 * len(parameters))(self._run)

    def values(self, point: np.ndarray) -> dict[str, float]:
        """Return the parameters at a point."""
        values = self._low + point * self._width
        values[self._logarithmic] = np.exp(values[self._logarithmic])
        return {
            name: float(np.clip(value, *parameter.range))
            for (name, parameter), value in zip(self._parameters.items(), values, strict=True)
        }

    def place(self, axis: int, value: float) -> float:
        """Return where a value lies along an axis, from 0 to 1 within the range."""
        if self._logarithmic[axis]:
            value = math.log(value) if value > 0 else -math.inf
        return float((value - self._low[axis]) / self._width[axis])

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return how fast each parameter changes along its axis of the cube."""
        return self._width * np.where(self._logarithmic, list(self.values(point).values()), 1)

    def free(self, point: np.ndarray) -> Trial:
        """Run the model alone."""
        return self._cached(tuple(point), False)

    def filtered(self, point: np.ndarray) -> Trial:
        """Run the filter."""
        return self._cached(tuple(point), True)

    def _run(self, point: tuple[float, ...], assimilate: bool) -> Trial:
        values = self.values(np.array(point))
        try:
            # What is wrong with the readings was said in the first run.
            with warnings.catch_warnings(action="ignore" if self.count else None):
                estimator = self._build(values)
                control, steps = control_of(estimator), []
                control.expect(self._readings, assimilate=assimilate)
            for interval in control.clock.steps(control.t, self._until):
                control.advance(interval)
                steps.append(control.innovations)
        except (InputError, ConvergenceError) as error:
            if not self.count:
                raise
            tried = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            raise type(error)(f"{error}. This was with {tried}; narrow the ranges") from None
        self.count, self.period = self.count + 1, (estimator.start, self._until)
        comm = estimator.transport.nodes.comm
        self.is_root = comm.rank == 0
        if self._progress is not None:
            self._progress()

        if not any((step.used | step.rejected).any() for step in steps):
            raise InputError("no reading is in the mesh and the run's time, so none can be fitted")
        sources, stations, read, forecasts, noise, spreads = (
            np.concatenate([getattr(step, name)[step.used | step.rejected] for step in steps])
            for name in ("sources", "stations", "values", "forecasts", "noise", "spreads")
        )
        numbers = np.unique(stations.astype(str), return_inverse=True)[1]
        if not assimilate:  # the filter learns them itself
            limits = np.array([getattr(each, "offset", 0.0) for each in as_sets(self._readings)])
            forecasts = forecasts + _offsets(numbers, read - forecasts, noise, limits[sources])
        expected, concerns = (
            np.hypot(spreads, noise),
            tuple(report_of(estimator).concerns().values()),
        )
        trial = Trial(numbers, read, read - forecasts, noise, expected, estimator.gate, concerns)
        # Every rank runs the optimiser, and must take the same decisions to the last bit.
        return comm.bcast(trial)


def _offsets(
    stations: np.ndarray, misses: np.ndarray, noise: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return for each reading the likeliest offset of its station, within its limit."""
    weights = (limits / noise) ** 2
    means = np.bincount(stations, weights * misses) / (1 + np.bincount(stations, weights))
    return means[stations].clip(-limits, limits)
