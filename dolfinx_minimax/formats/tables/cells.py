"""The text of a column, and what can be told about a cell at a glance."""

import re
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from dolfinx_minimax.errors import InputError

# In lower case. The last line holds the USGS's reasons for a gap.
MISSING_WORDS = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "null", "none", "nil", "missing", "mm"}
    | {"-", "--", "---", "–", "—", ".", "?", "\\n", "<na>", "nat", "no data", "nodata"}
    | {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
    | {"***", "bkw", "dis", "dry", "eqp", "fld", "ice", "mnt", "rat", "ssn"}
)
QUOTES = " '\"=‘’“”"  # with the = that keeps a spreadsheet from reading a date
MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")  # which spreadsheets add to a bare date
_NUMBER_OR_DATE = re.compile(
    r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?$|\d+[-/.]\w+[-/.]\d|\d+:\d\d|.*\d:\d\d:\d\d"
    r"|(\d\d? [a-z]{3,9}\.?|[a-z]{3,9}\.? \d\d?),? \d{4}\b",
    re.IGNORECASE,
)


def is_data(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a name or a unit."""
    return _NUMBER_OR_DATE.match(cell.strip(QUOTES)) is not None


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, each with its line in the file."""

    name: str
    unit: str
    cells: list[str]
    lines: np.ndarray

    @property
    def heading(self) -> str:
        """The name and the unit, either of which may give a time zone or a date format."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def where(self, keep: np.ndarray) -> Self:
        """Return the rows that a mask keeps."""
        if keep.all():
            return self
        return replace(
            self, cells=list(compress(self.cells, keep.tolist())), lines=self.lines[keep]
        )

    def error(self, row: int | np.integer, problem: str) -> InputError:
        """Return the error for one cell. ``problem`` goes on from the cell's text."""
        cell = f'"{self.cells[row][:80]}"' if self.cells[row] else "the empty cell"
        return InputError(f'line {self.lines[row]}: {cell} in column "{self.name}" {problem}')

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise the error for the first row of a mask, if it has any."""
        if bad.any():
            raise self.error(bad.argmax(), problem)
