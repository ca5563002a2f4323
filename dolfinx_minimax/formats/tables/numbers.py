"""Numbers, with either decimal mark, and the marks of missing ones."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, Column

_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_AMBIGUOUS = re.compile(r"[-+−–]?[1-9]\d{0,2}([.,])\d{3}")
_TYPOGRAPHY = str.maketrans("−–．\xa0\u202f\u2009", "--.   ")
_NINES = [10.0**digits - gap for digits in range(3, 10) for gap in (1, 0.1, 0.01, 0.001)]


@dataclass(frozen=True)
class NumberStyle:
    """How one table writes its numbers.

    Attributes:
        separator: What stands between its cells.
        sample: Some of its cells, from all columns.
        decimal: The decimal mark, if the user gave it.
    """

    separator: str
    sample: Sequence[str]
    decimal: str | None

    def parse(self, column: Column, missing: Iterable[str] = (), mend: str = "") -> np.ndarray:
        """Return a column's numbers, with NaN for the usual words for a gap and for ``missing``."""
        gaps = MISSING_WORDS | {word.strip().lower() for word in missing}
        decimal = self.decimal or self._decimal_mark(column)
        # Positions and rounded values repeat, so each spelling is read once.
        numbers: dict[str, float | None] = dict.fromkeys(column.cells)
        for cell in numbers:
            numbers[cell] = math.nan if cell.lower() in gaps else to_number(cell, decimal)
            if numbers[cell] is None:
                raise column.error(column.cells.index(cell), f"is not a number; correct it{mend}")
        return np.fromiter(map(numbers.get, column.cells), float, len(column.cells))

    def measurements(self, column: Column, missing: Sequence[str | float]) -> np.ndarray:
        """Return a column's numbers, with NaN also for sentinels such as -9999."""
        words = [mark for mark in missing if isinstance(mark, str)]
        values = self.parse(column, words, ', or list it in missing = ["..."] to skip it')
        marks = [to_number(mark, ".") if isinstance(mark, str) else mark for mark in missing]
        values[np.isin(values, [mark for mark in marks if mark is not None])] = np.nan
        values[np.isin(-values, _NINES) | (np.abs(values) >= 1e30)] = np.nan
        # 999 can be a true reading, but not among others that are all far smaller.
        nines = np.isin(values, _NINES)
        largest = np.nanmax(np.abs(values[~nines]), initial=0.0)
        values[nines & (values > 10 * largest)] = np.nan
        return values

    def _decimal_mark(self, column: Column) -> str:
        """Decide whether 1.234 and 1,234 are fractions or thousands."""
        spellings = dict.fromkeys(column.cells)
        doubtful = {
            match[1]: match[0] for match in map(_AMBIGUOUS.fullmatch, reversed(spellings)) if match
        }
        if not doubtful:
            return "."
        own = _decimal_marks(spellings)
        if len(own) == 1:
            return own.pop()
        shown = own or _decimal_marks(self.sample)
        usual = {";": ",", ",": "."}.get(self.separator)
        if len(doubtful) == 1:
            (mark,) = doubtful
            if shown == {mark} or (not shown and mark == (usual or ".")):
                return mark
            if shown == {"."} and usual == ".":
                return "."
        row = min(map(column.cells.index, doubtful.values()))
        raise column.error(
            row, 'may hold a decimal mark or a thousands mark; set decimal = "." or decimal = ","'
        )


def to_number(cell: str, decimal: str) -> float | None:
    """Return the finite number in a cell, or None. ``decimal`` decides only 1.234 and 1,234."""
    if decimal == "." and "_" not in cell:
        try:
            return number if math.isfinite(number := float(cell)) else None
        except ValueError:
            pass
    text = cell.partition(" #")[0].translate(_TYPOGRAPHY).strip()
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (grouped[1] == decimal and _AMBIGUOUS.fullmatch(text)):
        text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text):
        return None
    number = float(text.replace(",", ".").lower().replace("d", "e"))
    return number if math.isfinite(number) else None


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell shows, beyond doubt, to be decimal."""
    marks = set()
    for cell in cells:
        if _AMBIGUOUS.fullmatch(cell):
            continue
        if plain := _PLAIN.fullmatch(cell):
            marks.add((plain[2] or plain[1])[0])
        elif grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped[2] or {".": ",", ",": "."}.get(grouped[1], ""))
    return marks & {".", ","}
