"""Looks for the best point of the unit cube, in which the answer may fill only a sliver."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy  # which loads its parts only once they are used

from dolfinx_minimax.calibration.trials import Trial, Trials
from dolfinx_minimax.errors import ConvergenceError, InputError

Run = Callable[[np.ndarray], Trial]
Cost = Callable[[Trial], float]

STEP = 1e-4  # of finite differences, in an axis's unit
_PULL = 0.3  # towards the first guess: enough to hold a parameter that has no effect
_RUNG, _MOST_RUNGS = 4.0, 25  # the ratio of a ladder's values, and how many it has
_EVEN, _IN_PERIOD = 16, 6  # values across a range, and across the time of the run
_BENT = 0.02  # how far from a straight line two finite differences may be
_FINE = 0.1  # the share of the residuals by which one of them may change those


def best(run: Run, cost: Cost, points: list[np.ndarray]) -> np.ndarray:
    """Return the cheapest point, and the first among equals."""
    return min(points, key=lambda point: np.float32(cost(run(point))))


def scattered(guess: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """Return points that cover these axes evenly, and keep the guess on the others."""
    power = min(2 + int(axes.sum()), 5)
    points = np.tile(guess, (2**power, 1))
    sample = scipy.stats.qmc.Sobol(int(axes.sum()), scramble=False).random_base2(power)
    points[:, axes] = sample + 0.5 / 2**power
    return list(points)


def along(
    trials: Trials, run: Run, point: np.ndarray, axis: int, *, evenly: bool
) -> Iterator[tuple[np.ndarray, Trial]]:
    """Yield runs along an axis at the places that an even sample would miss, or at all.

    Those are every order of magnitude down to zero, and, in case it is a time, the run's own.
    """

    def attempt(place: float) -> Iterator[tuple[np.ndarray, Trial]]:
        moved = np.where(np.arange(len(point)) == axis, place, point)
        # Nobody has said that so extreme a value makes sense.
        with contextlib.suppress(InputError, ConvergenceError):
            trial = run(moved) if 0 <= place <= 1 else None
            yield from [(moved, trial)] if trial else []

    first, last = np.clip([trials.place(axis, t) for t in trials.period], 0, 1)
    places = [*np.linspace(first, last, _IN_PERIOD, endpoint=False)] * bool(0 < last - first < 0.25)
    for place in [*places, *((np.arange(_EVEN * evenly) + 0.5) / _EVEN)]:
        yield from attempt(place)
    if 0 <= (zero := trials.place(axis, 0.0)) <= 1:
        yield from (at_zero := list(attempt(zero)))
        for end in {0.0, 1.0} - {zero}:
            for rung in range(1, _MOST_RUNGS):
                yield from (found := list(attempt(zero + (end - zero) / _RUNG**rung)))
                # Two values that the readings cannot tell apart may also both be far too large.
                if found and at_zero and found[0][1].is_like(at_zero[0][1]):
                    break


def scan(
    trials: Trials, run: Run, cost: Cost, point: np.ndarray, axes: np.ndarray, *, evenly: bool
) -> np.ndarray:
    """Move to the cheapest of those places along each of these axes in turn."""
    least = np.float32(cost(run(point)))
    for axis in np.flatnonzero(axes).tolist():
        for moved, trial in along(trials, run, point, axis, evenly=evenly):
            if np.float32(cost(trial)) < least:
                point, least = moved, np.float32(cost(trial))
    return point


def units(run: Run, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return for each axis a length, up to 1, in which :data:`STEP` is small, with a true slope."""
    found, here = np.ones(len(point)), run(point).scaled()
    for axis in np.flatnonzero(axes):
        step = np.where(np.arange(len(point)) == axis, math.copysign(STEP, 0.5 - point[axis]), 0)
        while found[axis] > 1e-11:
            near, far = (run(point + k * found[axis] * step).scaled() - here for k in (1, 2))
            size, bend = np.linalg.norm([near, far - 2 * near], axis=1)
            # A linear parameter never bends, but a descent stops at a tenth of this step.
            if bend <= _BENT * size + 1e-6 and size <= 1 + _FINE * np.linalg.norm(here):
                break
            found[axis] /= 30
    return found


def descend(
    run: Run,
    residuals: Callable[[Trial], np.ndarray],
    start: np.ndarray,
    guess: np.ndarray,
    unit: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Return the nearby least-squares point, moving along the axes whose ``unit`` is not 0."""
    axes = unit > 0

    def whole(shifted: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[axes] += (shifted - 1) * unit[axes]
        return point.clip(0, 1)

    def terms(shifted: np.ndarray) -> np.ndarray:
        point = whole(shifted)
        return np.append(residuals(run(point)), _PULL * (point - guess)[axes])

    # SciPy's steps are relative to the variables, which therefore start at 1.
    low, high = 1 - start[axes] / unit[axes], 1 + (1 - start[axes]) / unit[axes]

    def slopes(shifted: np.ndarray) -> np.ndarray:
        steps = np.where(shifted + STEP < high, STEP, -STEP)
        return scipy.optimize.approx_fprime(shifted, terms, steps).reshape(-1, len(shifted))

    first = np.clip(1, low + 1e-3, high - 1e-3)
    options = {"bounds": (low, high), "ftol": tolerance, "xtol": 1e-5, "max_nfev": 40}
    return whole(scipy.optimize.least_squares(terms, first, slopes, **options).x)
