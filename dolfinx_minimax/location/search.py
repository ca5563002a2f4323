"""What to look for, and what to make of the readings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.errors import InputError, check_number

_USUAL_ERROR, _INTERMITTENT_ERROR = 0.1, 0.45


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """The options of :func:`locate`.

    Args:
        kind: ``"leak"``, which is steady from an unknown start, or ``"spill"``, all at once.
        within: Takes points, with shape ``(3, n)``, and says which of them are possible places.
        between: The earliest and the latest start.
        candidates: Points by name. The source is then taken to be one of them.
        background: Whether each station reads an unknown constant besides the plume.
        intermittent: Whether the plume comes in gusts that the model only has the mean of.
        model_error: The share of the plume's readings that the model gets wrong, as a root mean
            square: by default 0.1, or 0.45 of their square roots if it is intermittent.
        window: The time over which a station's readings are averaged. Shorter ones cost more.
    """

    kind: str = "leak"
    within: Callable[[np.ndarray], np.ndarray] | None = None
    between: Sequence[float] | None = None
    candidates: Mapping[str, float | Sequence[float]] | None = None
    background: bool = False
    intermittent: bool = False
    model_error: float | None = None
    window: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("leak", "spill"):
            raise InputError(f'kind must be "leak" or "spill", not {self.kind!r}')
        if self.within is not None and not callable(self.within):
            raise InputError("within must be a function of the points, as lambda x: x[0] < 300")
        if self.between is not None:
            if np.shape(self.between) != (2,):
                raise InputError("between must be two times: the earliest and the latest start")
            first, last = (check_number("each time of between", t) for t in self.between)
            check_number("the latest start in between", last, least=first)
        if self.candidates is not None and not (
            isinstance(self.candidates, Mapping) and self.candidates
        ):
            raise InputError("candidates must give one point or more, each under its name")
        for name in ("background", "intermittent"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be true or false, not {value!r}")
        if (
            self.model_error is not None
            and check_number("model_error", self.model_error, above=0) >= 1
        ):
            raise InputError(f"model_error is a share below 1, not {self.model_error:g}")
        if self.window is not None:
            check_number("window", self.window, above=0)

    @property
    def error_share(self) -> float:
        """``model_error``, or its default."""
        return self.model_error or (_INTERMITTENT_ERROR if self.intermittent else _USUAL_ERROR)

    def starts(self, start: float, end: float) -> tuple[float, float]:
        """Return the earliest and the latest start in a run, or raise if there is none."""
        first, last = (-math.inf, math.inf) if self.between is None else self.between
        if first >= end or last < start:
            raise InputError(
                f"between allows starts from t = {first:.10g} to {last:.10g}, but the run goes "
                f"from {start:.10g} to {end:.10g}; correct one of them"
            )
        return float(max(first, start)), float(min(last, end))
