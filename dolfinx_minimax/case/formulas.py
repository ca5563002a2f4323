"""A case's fields, as the callables that the library takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_minimax.case.expressions import Expression
from dolfinx_minimax.case.sections import Section
from dolfinx_minimax.case.spans import Span, apply
from dolfinx_minimax.formats.geography import Projection


class Formula:
    """An expression as a field.

    Attributes:
        label: Where in the case it comes from, for messages.
        steady: Whether it does without the time.
    """

    def __init__(
        self,
        label: str,
        expression: Expression,
        parameters: Mapping[str, float],
        projection: Projection | None,
    ):
        self.label, self.steady = label, "t" not in expression.uses
        self._expression, self._parameters = expression, parameters
        self._projection = projection if expression.uses & {"lon", "lat"} else None

    def __call__(self, x: np.ndarray, t: float = 0.0) -> Any:
        """Evaluate at points and a time."""
        values = {**self._parameters, "x": x[0], "y": x[1], "z": x[2], "t": t}
        if self._projection:
            values["lon"], values["lat"] = self._projection.to_lonlat(x[0], x[1])
        return self._expression(values)

    def breaks(self, start: float, end: float) -> np.ndarray:
        """Return the times at which a condition on the time alone changes."""
        return self._expression.switches(self._parameters, start, end)

    def bounds(self, low: np.ndarray, high: np.ndarray, start: Any, end: Any) -> tuple[Any, Any]:
        """Return the least and the greatest values between corners, and between times."""
        values: dict[str, Any] = {axis: Span(low[i], high[i]) for i, axis in enumerate("xyz")}
        if self._projection:
            x, y = np.array([low[0], high[0]] * 2), np.array([low[1]] * 2 + [high[1]] * 2)
            for name, corners in zip(("lon", "lat"), self._projection.to_lonlat(x, y), strict=True):
                values[name] = Span(corners.min(axis=0), corners.max(axis=0))
        values["t"] = start if start is end else Span(start, end)
        found = Span.of(self._expression({**self._parameters, **values}))
        return found.low, found.high


class Scaled:
    """A series, a flow or a depth from files, times a formula.

    Attributes:
        label: Where in the case it comes from, for messages.
        times: The records between which it is linear, if the scale is steady.
    """

    steady = False

    def __init__(self, table: Section, field: Any, scale: Formula):
        self._table, self._field, self._scale = table, field, scale
        self.label = table.label()
        self.times = getattr(field, "times", None) if scale.steady else None

    def __call__(self, x: np.ndarray, t: float = 0.0) -> Any:
        """Evaluate at points and a time."""
        with self._table.blame():
            return self._scale(x, t) * self._field(x, t)

    def breaks(self, start: float, end: float) -> np.ndarray:
        """Return the times at which a series or its scale jumps or bends."""
        return np.append(self._field.breaks(start, end), self._scale.breaks(start, end))

    def bounds(self, low: np.ndarray, high: np.ndarray, start: Any, end: Any) -> tuple[Any, Any]:
        """Return the least and the greatest values of a series, in spans without a break."""
        ends = [self._field.nearest(t) for t in (start, end)]
        scale = Span(*self._scale.bounds(low, high, start, end))
        found = apply(np.multiply, scale, Span(np.minimum(*ends), np.maximum(*ends)))
        return found.low, found.high


class Components:
    """A vector with a formula for each axis."""

    def __init__(self, label: str, parts: list[Formula]):
        self.label, self._parts = label, parts
        self.steady = all(part.steady for part in parts)

    def __call__(self, x: np.ndarray, t: float = 0.0) -> list[Any]:
        """Evaluate at points and a time."""
        return [part(x, t) for part in self._parts]
