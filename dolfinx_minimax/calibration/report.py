"""A fit in words."""

import math
from collections.abc import Iterator

from dolfinx_minimax.calibration.fit import Fit


def describe(fit: Fit) -> Iterator[str]:
    """Yield a line for each parameter and each misfit, with enough digits to show what changed."""
    for name, value in fit.values.items():
        error = fit.standard_errors[name]
        remark = f" ± {error:.2g}"
        if name in fit.undetermined:
            remark = f" is not determined by the data: {fit.undetermined[name]}"
        if name in fit.not_found:
            remark = " is only where the search ended: it found no value that explains the readings"
        if name in fit.at_limit:
            remark += ", at an end of its range"
        yield f"{name} = {value:.{_digits(value, error, 6)}g}{remark}"
    for label, kind in (("model alone:", "free_run"), ("forecasts:  ", "forecast")):
        before, after = getattr(fit.before, kind), getattr(fit.after, kind)
        digits = _digits(before, after - before, 3)
        yield f"rms misfit of the {label} {before:.{digits}g} before, {after:.{digits}g} after"


def _digits(value: float, change: float, least: int) -> int:
    """Return how many show the first two of a change."""
    if not (value and change):
        return least
    return min(max(math.ceil(math.log10(abs(value / change))) + 2, least), 15)
