"""Finds the parameters that explain the readings best."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from dolfinx_minimax.calibration.trials import Builder, Trial, Trials
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.problem.parameters import Parameter
from dolfinx_minimax.problem.readings import AnyReadings

Residuals = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-4  # of finite differences, in ranges
_PULL = 0.3  # towards the first guess: enough to hold a parameter that has no effect
_DETERMINED = 0.1  # the largest standard error, in ranges, of a parameter that counts as known


@dataclass(frozen=True)
class Misfit:
    """Root-mean-square differences from the readings that are not held out.

    Attributes:
        free_run: Those of the model alone.
        forecast: Those of the filter's forecasts.
    """

    free_run: float
    forecast: float


@dataclass(frozen=True)
class Fit:
    """The result of :func:`fit`.

    Attributes:
        values: The fitted parameters.
        standard_errors: Theirs, if the innovations are independent; at most about the range.
        undetermined: For each parameter that the readings do not determine, why not.
        at_limit: The parameters that came to rest at an end of their range.
        before: The misfit of the first guess.
        after: The misfit of the fitted parameters.
        runs: How many runs it took.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    undetermined: dict[str, str]
    at_limit: tuple[str, ...]
    before: Misfit
    after: Misfit
    runs: int


def fit(
    build: Builder,
    parameters: Mapping[str, Parameter],
    readings: AnyReadings,
    *,
    until: float,
    progress: Callable[[], None] | None = None,
) -> Fit:
    """Adjust parameters to the readings, within their ranges. Collective.

    Parameters of the model are fitted to free runs, by least squares. If those explain the
    readings poorly, and for parameters of the uncertainty, the likelihood of the filter's
    innovations is maximised.

    Args:
        build: Returns a filter at its start, given a value for each parameter. Build it with
            ``spread=False``, which is faster.
        parameters: The first guesses and ranges, by name.
        readings: What to fit. Stations that are held out play no part.
        until: The end of each run.
        progress: Is called after each run.
    """
    if not parameters or not all(isinstance(p, Parameter) for p in parameters.values()):
        raise InputError("there is nothing to fit; give one parameter or more a range")
    trials = Trials(build, parameters, readings, until, progress)
    guess = trials.guess
    first = trials.free(guess)
    before = Misfit(first.rms, trials.filtered(guess).rms)

    driving = np.array([_moves(trials, first, axis) for axis in range(len(guess))])
    point = _fit_free_run(trials, driving) if driving.any() else guess
    # A model that explains little alone, as with an unknown release, is judged by the filter.
    settled = driving & trials.free(point).explains_readings()
    if not settled.all():
        point = _fit_filter(trials, [point] if settled.any() else [point, guess], ~settled)

    after = Misfit(trials.free(point).rms, trials.filtered(point).rms)
    for concern in trials.filtered(point).concerns if trials.is_root else ():
        warnings.warn(f"with the fitted values, {concern}", stacklevel=2)
    names = list(parameters)
    information = np.zeros((len(names), len(names)))
    for run, axes in ((trials.free, settled), (trials.filtered, ~settled)):
        if axes.any():
            information[np.ix_(axes, axes)] = _information(run, point, axes)
    in_ranges, undetermined = _determine(information, names)
    errors = dict(zip(names, (in_ranges * trials.slopes(point)).tolist(), strict=True))
    at_limit = tuple(n for n, x in zip(names, point, strict=True) if not 1e-3 < x < 1 - 1e-3)
    return Fit(trials.values(point), errors, undetermined, at_limit, before, after, trials.count)


def _fit_free_run(trials: Trials, axes: np.ndarray) -> np.ndarray:
    """Bring the modelled plumes to where the measured ones are, and then match their shapes."""

    def running_sums(point: np.ndarray) -> np.ndarray:
        return trials.free(point).running_sums()

    guess = trials.guess
    point = _best(lambda p: np.sum(running_sums(p) ** 2), [guess, *_scattered(guess, axes)])
    point = _descend(running_sums, point, guess, axes, tolerance=3e-2)
    return _descend(lambda p: trials.free(p).tamed(), point, guess, axes, tolerance=3e-3)


def _fit_filter(trials: Trials, starts: list[np.ndarray], axes: np.ndarray) -> np.ndarray:
    """Maximise the likelihood of the filter's innovations."""
    point = _best(lambda p: trials.filtered(p).deviance(), starts + _scattered(starts[0], axes))
    for _ in range(3):
        slack = trials.filtered(point).slack
        terms = functools.partial(lambda slack, p: trials.filtered(p).likelihood(slack), slack)
        point = _descend(terms, point, trials.guess, axes, tolerance=1e-4)
        if 0.7 < trials.filtered(point).slack / slack < 1.4:
            break
    return point


def _moves(trials: Trials, first: Trial, axis: int) -> bool:
    """Return whether the free run depends on a parameter."""
    point = trials.guess.copy()
    point[axis] = 0.9 if point[axis] < 0.5 else 0.1
    return bool((trials.free(point).innovations != first.innovations).any())


def _scattered(guess: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """Return points that cover these axes evenly, and keep the guess on the others."""
    power = min(2 + int(axes.sum()), 5)
    points = np.tile(guess, (2**power, 1))
    points[:, axes] = (
        qmc.Sobol(int(axes.sum()), scramble=False).random_base2(power) + 0.5 / 2**power
    )
    return list(points)


def _best(cost: Callable[[np.ndarray], float], points: list[np.ndarray]) -> np.ndarray:
    return min(points, key=lambda point: np.float32(cost(point)))


def _descend(
    residuals: Residuals, start: np.ndarray, guess: np.ndarray, axes: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the nearby least-squares point, moving along these axes only."""

    def whole(shifted: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[axes] = shifted - 1
        return point

    # SciPy's steps are relative to the variables, which therefore run from 1 to 2.
    result = optimize.least_squares(
        lambda x: np.append(residuals(whole(x)), _PULL * (x - 1 - guess[axes])),
        1 + np.clip(start[axes], 1e-3, 1 - 1e-3),
        bounds=(1, 2),
        diff_step=_STEP,
        ftol=tolerance,
        xtol=1e-5,
        max_nfev=40,
    )
    return whole(result.x)


def _information(
    run: Callable[[np.ndarray], Trial], point: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Return Fisher's information about these axes."""
    best, centre, scores = run(point), np.clip(point, _STEP, 1 - _STEP), []
    # Innovations larger than expected say that the readings are worth less than stated.
    worth = 1 / np.sqrt(max(np.mean(best.tamed() ** 2), 1))
    for step in _STEP * np.eye(len(point))[axes]:
        up, down = run(centre + step), run(centre - step)
        of_mean = worth * (up.innovations - down.innovations) / best.expected
        scores.append(np.append(of_mean, np.sqrt(2) * np.log(up.expected / down.expected)))
    return np.inner(scores, scores) / (2 * _STEP) ** 2


def _determine(information: np.ndarray, names: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    """Return standard errors in ranges, and why some are large."""
    covariance = np.linalg.inv(information + np.eye(len(names)))
    errors = np.sqrt(covariance.diagonal())
    undetermined = {}
    for i in np.flatnonzero(errors > _DETERMINED):
        correlations = np.abs(covariance[i]) / errors
        correlations[i] = 0
        if information[i, i] > _DETERMINED**-2:
            undetermined[names[i]] = f"a change in {names[correlations.argmax()]} makes up for it"
        else:
            undetermined[names[i]] = "it has too little effect on the readings"
    return errors, undetermined
