"""Interval arithmetic: what an expression can come to, if its variables lie within spans."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_PERIODIC = np.sin, np.cos, np.tan
# These are least and greatest at the ends of their arguments' spans.
_MONOTONE = (
    *(np.add, np.subtract, np.multiply, np.negative, np.exp, np.minimum, np.maximum),
    *(np.less, np.less_equal, np.greater, np.greater_equal),
)
_SPLITS, _ROUNDS = 32, 9  # which find a time to 3e-14 of its span
_MOST_SPANS = 4096


@dataclass(frozen=True, eq=False)
class Span:
    """The least and the greatest values, as numbers or arrays."""

    low: Any
    high: Any

    @classmethod
    def of(cls, value: Any) -> "Span":
        """Return a span as it is, and anything else as the span of itself alone."""
        return value if isinstance(value, Span) else cls(value, value)


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of an expression's functions, on spans if any argument is one."""
    if not any(isinstance(argument, Span) for argument in arguments):
        return np.asarray(function(*arguments), dtype=float)
    first, *others = arguments
    if function in (np.equal, np.not_equal):
        first, others = apply(np.subtract, *arguments), [0.0]
    choices = [_turning_points(first, function, others)]
    choices += [_turning_points(other, function, []) for other in others]
    results = [np.asarray(function(*choice), dtype=float) for choice in itertools.product(*choices)]
    return Span(functools.reduce(np.fmin, results), functools.reduce(np.fmax, results))


def switches(steps: Callable[[Span], Any], start: float, end: float) -> np.ndarray:
    """Return the times at which a function that is constant in pieces jumps."""
    lows, width = np.array([start]), end - start
    for _ in range(_ROUNDS):
        width /= _SPLITS
        edges = lows[:, None] + width * np.arange(_SPLITS + 1)
        # The pieces overlap a little, or rounding could hide a jump between two.
        pieces = Span(edges[:, :-1].ravel(), edges[:, 1:].ravel() + 2 * np.spacing(abs(end)))
        values = Span.of(steps(pieces))
        lows = pieces.low[np.broadcast_to(values.low < values.high, pieces.low.shape)]
        if not 0 < len(lows) <= _MOST_SPANS or width < 64 * np.spacing(abs(end)):
            break
    return lows[np.diff(lows, prepend=-np.inf) > 1.5 * width] + width / 2


def _turning_points(argument: Any, function: Any, others: list[Any]) -> list[Any]:
    """Return the values in a span at which a function can be at its least or greatest."""
    if not isinstance(argument, Span):
        return [argument]
    low, high, turns = argument.low, argument.high, [0.0, -1e-300]
    if function in _MONOTONE:
        turns = []
    elif function in _PERIODIC:
        turns = [(np.ceil(low / (np.pi / 2)) + quarter) * np.pi / 2 for quarter in range(4)]
        if function is np.tan:
            turns = [turn + side for turn in turns for side in (-1e-12, 1e-12)]
    elif function in (np.arcsin, np.arccos):
        turns = [-1.0, 1.0]
    elif function is np.mod and others:
        period = np.abs(Span.of(others[0]).high)
        wrap = (np.floor(low / period) + 1) * period
        turns = [wrap - 2 * np.spacing(np.abs(wrap)), wrap + 2 * np.spacing(np.abs(wrap))]
    return [low, high, *(np.minimum(np.maximum(turn, low), high) for turn in turns)]
