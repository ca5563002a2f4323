"""Finds the parameters that explain the readings best."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.calibration import search
from dolfinx_minimax.calibration.trials import Builder, Trial, Trials
from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.problem.parameters import Parameter
from dolfinx_minimax.problem.readings import AnyReadings

_DETERMINED = 0.1  # the largest standard error, in ranges, of a parameter that counts as known
_ROUNDS = 4  # of a descent, which begins anew when it finds that its steps were too coarse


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
        not_found: The parameters for which the search failed: no value that it tried explains
            the readings, and it has no slope to follow.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    undetermined: dict[str, str]
    at_limit: tuple[str, ...]
    before: Misfit
    after: Misfit
    runs: int
    not_found: tuple[str, ...] = ()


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
    innovations is maximised. The result is never worse than the first guess.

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
    trials, names = Trials(build, parameters, readings, until, progress), list(parameters)
    guess = trials.guess
    first = trials.free(guess), trials.filtered(guess)
    driving, filtering = np.transpose(
        [_effects(trials, *first, axis) for axis in range(len(guess))]
    )
    point = _fit_free_run(trials, driving) if driving.any() else guess
    # A model that explains little alone, as with an unknown release, is judged by the filter.
    is_explained = trials.free(point).explains_readings()
    settled = driving & is_explained
    if not settled.all():
        point = _fit_filter(trials, [point] if settled.any() else [point, guess], ~settled)
    last = trials.free(point), trials.filtered(point)
    gains = [old.misfit - new.misfit for old, new in zip(first, last, strict=True)]
    if max(gains) <= 0 and min(gains) < 0:
        point, last = guess, first
    for concern in last[1].concerns if trials.is_root else ():
        warnings.warn(f"with the fitted values, {concern}", stacklevel=2)

    information, unit = np.zeros((len(names), len(names))), np.ones(len(names))
    for run, axes in ((trials.free, settled), (trials.filtered, ~settled)):
        if axes.any():
            unit[axes] = search.units(run, point, axes)[axes]
            information[np.ix_(axes, axes)] = _information(run, point, axes, unit)
    in_ranges, undetermined = _determine(information, names)
    is_flat = (information.diagonal() < _DETERMINED**-2) & (driving | ~filtering)
    not_found = tuple(
        n for n, flat in zip(names, is_flat, strict=True) if flat and not is_explained
    )
    if not_found and trials.is_root:
        warnings.warn(
            f"the search found no value of {', '.join(not_found)} with which the model explains "
            "the readings; narrow the range, give a better first guess, or check the model",
            stacklevel=2,
        )
    leeway = np.minimum(1e-3 * unit, np.maximum(in_ranges, 1e-5 * unit))
    near = np.flatnonzero(np.minimum(point, 1 - point) <= leeway).tolist()
    return Fit(
        values=trials.values(point),
        standard_errors=dict(zip(names, (in_ranges * trials.slopes(point)).tolist(), strict=True)),
        undetermined={name: why for name, why in undetermined.items() if name not in not_found},
        at_limit=tuple(names[i] for i in near if not (settled[i] and _beats_end(trials, point, i))),
        before=Misfit(first[0].rms, first[1].rms),
        after=Misfit(last[0].rms, last[1].rms),
        runs=trials.count,
        not_found=not_found,
    )


def _effects(trials: Trials, free: Trial, filtered: Trial, axis: int) -> tuple[bool, bool]:
    """Return whether a parameter changes the free run, and else whether it changes the filter."""

    def moved(point: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(point)) == axis, 0.9 if point[axis] < 0.5 else 0.1, point)

    if trials.free(moved(trials.guess)).differs_from(free):
        return True, False
    # Another guess may hide it, as a mass of 0 does the time of its release.
    middle = np.full(len(trials.guess), 0.5)
    with contextlib.suppress(InputError, ConvergenceError):
        if len(middle) > 1 and trials.free(moved(middle)).differs_from(trials.free(middle)):
            return True, False
    if trials.filtered(moved(trials.guess)).differs_from(filtered):
        return False, True
    others = search.along(trials, trials.free, trials.guess, axis, evenly=True)
    return any(trial.differs_from(free) for _, trial in others), False


def _beats_end(trials: Trials, point: np.ndarray, axis: int) -> bool:
    """Return whether a point in a sliver of a wide range is clearly better than the nearer end."""
    here, end = trials.free(point), np.where(np.arange(len(point)) == axis, point.round(), point)
    with contextlib.suppress(InputError, ConvergenceError):
        return trials.free(end).misfit > here.misfit + 4 * max(here.misfit / len(here.noise), 1)
    return False


def _fit_free_run(trials: Trials, axes: np.ndarray) -> np.ndarray:
    """Bring the modelled plumes to where the measured ones are, and then match their shapes."""
    run, guess = trials.free, trials.guess

    def refine(start: np.ndarray) -> np.ndarray:
        unit = axes * search.units(run, start, axes)
        point = search.descend(run, Trial.running_sums, start, guess, unit, tolerance=3e-2)
        return _settle(run, Trial.tamed, point, guess, unit, tolerance=3e-3)

    found = [guess, refine(search.best(run, Trial.delay, [guess, *search.scattered(guess, axes)]))]
    # The second cost lets a plume come in at any strength, since that may be far off too.
    rescaled = functools.partial(Trial.delay, rescaled=True)
    # The last try begins elsewhere, in case the best point so far has no plume to move.
    for cost, origin in (
        (Trial.delay, None),
        (rescaled, None),
        (rescaled, np.where(axes, 0.5, guess)),
    ):
        point = search.best(run, lambda trial: trial.misfit, found)
        if run(point).explains_readings():
            break
        origin = point if origin is None else origin
        start = search.scan(trials, run, cost, origin, axes, evenly=True)
        if (start != point).any():
            others = axes & (start == origin)
            found.append(refine(search.scan(trials, run, Trial.delay, start, others, evenly=False)))
    return search.best(run, lambda trial: trial.misfit, found)


def _fit_filter(trials: Trials, starts: list[np.ndarray], axes: np.ndarray) -> np.ndarray:
    """Maximise the likelihood of the filter's innovations."""
    run = trials.filtered
    point = search.best(run, Trial.deviance, starts + search.scattered(starts[0], axes))
    start = point = search.scan(trials, run, Trial.deviance, point, axes, evenly=False)
    unit = axes * search.units(run, point, axes)
    for _ in range(3):
        terms = functools.partial(Trial.likelihood, slack=(slack := run(point).slack))
        point = _settle(run, terms, point, trials.guess, unit, tolerance=1e-4)
        if 0.7 < run(point).slack / slack < 1.4:
            break
    return search.best(run, Trial.deviance, [point, start])


def _settle(
    run: search.Run,
    residuals: Callable[[Trial], np.ndarray],
    point: np.ndarray,
    guess: np.ndarray,
    unit: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Descend, and again with finer steps for as long as the place that is reached needs them."""
    for _ in range(_ROUNDS):
        point = search.descend(run, residuals, point, guess, unit, tolerance)
        if (unit <= (finer := search.units(run, point, unit > 0))).all():
            break
        unit = np.minimum(unit, finer)
    return point


def _information(
    run: search.Run, point: np.ndarray, axes: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Return Fisher's information about these axes."""
    best, scores = run(point), []
    # Innovations larger than expected say that the readings are worth less than stated.
    worth = 1 / np.sqrt(max(np.mean(best.tamed() ** 2), 1))
    for step in np.diag(np.copysign(search.STEP, 0.5 - point) * unit)[axes]:
        moved = run(point + step)
        of_mean = worth * (moved.innovations - best.innovations) / best.expected
        of_width = np.sqrt(2) * np.log(moved.expected / best.expected)
        scores.append(np.append(of_mean, of_width) / step.sum())
    return np.inner(scores, scores)


def _determine(information: np.ndarray, names: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    """Return standard errors in ranges, and why some are large."""
    information = information + np.eye(len(names))
    sizes = np.outer(*[np.sqrt(information.diagonal())] * 2)
    covariance = np.linalg.inv(information / sizes + 1e-12 * np.eye(len(names))) / sizes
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
