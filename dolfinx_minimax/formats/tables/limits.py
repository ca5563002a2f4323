"""Detection limits from a column, in the unit of the values."""

import re
from collections.abc import Sequence

import numpy as np

from dolfinx_minimax.formats.tables.cells import Column
from dolfinx_minimax.formats.tables.names import fold
from dolfinx_minimax.formats.tables.numbers import NumberStyle

_UNIT = re.compile(r"(?<![a-z])(?:([mμunp]?)(g|mol)(?: n| p)?[ /]?(l|ml|m3|kg)|pp([mbt]))(?![a-z])")
_POWERS = {"": 0, "m": -3, "μ": -6, "u": -6, "n": -9, "p": -12}
# A litre of water weighs a kilogram.
_PER = {"l": 0, "kg": 0, "ml": 3, "m3": -3}
_PARTS = {"m": -3, "b": -6, "t": -9}


def read_limits(
    limits: Column, rows: np.ndarray, value: Column, units: Sequence[Column], style: NumberStyle
) -> np.ndarray:
    """Return the limits of some rows, converted if their heading has a unit of its own."""
    numbers = style.parse(limits.where(rows))
    stated = [value.heading, *(cell for each in units for cell in dict.fromkeys(each.cells))]
    own, wanted = _unit(limits.heading), next(filter(None, map(_unit, stated)), None)
    if own is None or wanted is None:
        return numbers
    if own[0] != wanted[0]:
        limits.where(rows).refuse(
            numbers > 0, "is not in the unit of the values; convert the limit"
        )
    return numbers * 10.0 ** (own[1] - wanted[1])


def _unit(text: str) -> tuple[str, int] | None:
    """Return "g" or "mol", and the power of ten of those in a litre."""
    if (match := _UNIT.search(fold(text))) is None:
        return None
    return ("g", _PARTS[match[4]]) if match[4] else (match[2], _POWERS[match[1]] + _PER[match[3]])
