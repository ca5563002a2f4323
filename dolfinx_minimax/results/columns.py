"""Tables of results, in memory and as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.results.folder import replacing

Columns = dict[str, np.ndarray]  # a table, by the names in its header

_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file."""
    with replacing(path) as file:
        file.write(csv_lines(rows))


def csv_lines(rows: Iterable[Sequence[Any]]) -> bytes:
    """Return rows as CSV, with numbers in full precision, and None and NaN as empty cells."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def select(table: Columns, chosen: Any) -> Columns:
    """Return these rows of a table."""
    return {name: column[chosen] for name, column in table.items()}


def unquoted(cell: str) -> str:
    """Return a name as it was before :func:`csv_lines` kept it from passing for a formula."""
    return cell.removeprefix("'") if cell[1:].startswith(_FORMULA_STARTS) else cell


def date_of(origin: datetime, t: float) -> str | None:
    """Return the date of a time in ISO 8601, or None if it has none."""
    try:
        return (origin + timedelta(seconds=t)).isoformat()
    except (ValueError, OverflowError):
        return None


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such a name as a formula.
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    return value if value == value else None
