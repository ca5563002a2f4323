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


def joined_tables(tables: Sequence[Columns]) -> Columns:
    """Return the rows of all, with the columns of the first."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def numbered(column: np.ndarray, known: Sequence[str] = ()) -> tuple[list[str], np.ndarray]:
    """Return the known names and then a column's new ones, and each row's place among them."""
    cells, names = column.tolist(), {name: number for number, name in enumerate(known)}
    numbers = {cell: names.setdefault(str(cell), len(names)) for cell in dict.fromkeys(cells)}
    return list(names), np.fromiter(map(numbers.get, cells), int, len(cells))


def fingerprints(*columns: np.ndarray) -> np.ndarray:
    """Return 64 bits that tell each row of these numbers from the others."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for numbers in (each for column in columns for each in np.atleast_2d(column.T)):
        keys ^= numbers.astype(float).view(np.uint64)
        for _ in range(2):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys


def places_in(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return where each key is among the known ones, or −1. Equal ones pair off in their order."""
    # Most often both begin alike, and only the rest needs sorting.
    both = min(len(known), len(keys))
    alike = int(np.argmin(np.append(known[:both] == keys[:both], False)))
    known, keys, places = known[alike:], keys[alike:], np.full(len(keys) - alike, -1)
    order, turn = np.argsort(known, kind="stable"), np.argsort(keys, kind="stable")
    known, keys = known[order], keys[turn]
    found = np.searchsorted(known, keys) + np.arange(len(keys)) - np.searchsorted(keys, keys)
    is_known = found < np.searchsorted(known, keys, side="right")
    places[turn[is_known]] = alike + order[found[is_known]]
    return np.append(np.arange(alike), places)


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
