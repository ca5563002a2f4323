"""The rows below the header."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import Column, is_data
from dolfinx_minimax.formats.tables.layout import COMMENT, SPACES, TableLayout, split_words

_EMPTY = ' \t\xa0,;|"'
_SIGN = re.compile(r'[<≤]=?["\s,;|]|[<≤]=?$')
_SUMMARY = re.compile(r'"?(grand total|totals?|sum|summe|average|mean)\b:?"?[,;|\t]', re.IGNORECASE)


def read_columns(
    lines: Sequence[str], layout: TableLayout, wanted: Sequence[int], *, station_first: bool
) -> dict[int, Column]:
    """Return the wanted columns by their index. The others are never held in memory."""
    width = len(layout.names)
    cells: dict[int, list[str]] = {index: [] for index in wanted}
    numbers = array("q")
    for number, line in _data_lines(lines, layout, station_first):
        row = _split(number, line, layout)
        if len(row) != width:
            if len(row) == 1 and not any(map(is_data, re.split(r"[,;|\t]", row[0]))):
                continue  # A remark, such as "End of data".
            row = _fitted(number, row, layout)
        numbers.append(number)
        for index, column in cells.items():
            column.append(row[index].strip())
    line_numbers = np.array(numbers)
    return {
        index: Column(layout.names[index], layout.units[index], column, line_numbers)
        for index, column in cells.items()
    }


def find_signs(lines: Sequence[str], layout: TableLayout) -> set[int]:
    """Return the columns in which some row has a lone ``<``, and the first rows have no number."""
    found: set[int] = set()
    for number, line in enumerate(islice(lines, layout.body, None), layout.body + 1):
        if ("<" in line or "≤" in line) and _SIGN.search(line) and not COMMENT.match(line):
            cells = _split(number, line, layout)[: len(layout.names)]
            found.update(i for i, cell in enumerate(cells) if cell.strip() in ("<", "<=", "≤"))
    return {index for index in found if not is_data(layout.first_cell(index))}


def _data_lines(
    lines: Sequence[str], layout: TableLayout, station_first: bool
) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not empty, comments, or the header again, with their numbers."""
    headings = set(lines[: layout.body])
    # "#1" names a station, unless the rows of stations "1", "2", ... show it to be commented out.
    hashed_names = station_first and not any(row and is_data(row[0]) for row in layout.sample)
    hashed_name = re.compile(rf'"?#\d+"?{re.escape(layout.separator)}')
    for number, line in enumerate(islice(lines, layout.body, _end(lines)), layout.body + 1):
        if line in headings or not line.strip(_EMPTY):
            continue
        if not COMMENT.match(line) or (hashed_names and hashed_name.match(line)):
            yield number, line


def _end(lines: Sequence[str]) -> int:
    """Return where the data end: before a spreadsheet's closing rows of totals and means."""
    end = len(lines)
    for index in reversed(range(len(lines))):
        if label := _SUMMARY.match(lines[index]):
            if any(line.startswith(label[0]) for line in islice(lines, index)):
                break  # A station of that name.
            end = index
        elif lines[index].strip(_EMPTY):
            break
    return end


def _split(number: int, line: str, layout: TableLayout) -> list[str]:
    if layout.separator == SPACES:
        return split_words(line, len(layout.names))
    if '"' not in line:
        return line.split(layout.separator)
    unpaired = line.count('"') % 2 == 1
    try:
        return next(
            csv.reader([line], delimiter=layout.separator, skipinitialspace=True, strict=unpaired)
        )
    except csv.Error:
        raise InputError(f'line {number}: a cell opens with " but does not end with one') from None


def _fitted(number: int, row: list[str], layout: TableLayout) -> list[str]:
    """Drop or add empty cells at the end of a row, as spreadsheets and loggers add or drop them."""
    width = len(layout.names)
    if len(row) == 1 and re.search(r"[;|\t]|,.*,", row[0]):
        raise InputError(f"line {number}: separate its cells as line {layout.header + 1} does")
    surplus = "".join(row[width:]).strip()
    if (surplus and not surplus.startswith("#")) or layout.separator == SPACES:
        mend = {
            ",": "put quotes around cells that hold a comma",
            SPACES: "write NaN in empty cells and put quotes around cells that hold a space",
        }.get(layout.separator, "give every column a name")
        raise InputError(
            f"line {number}: {len(row)} cells, but line {layout.header + 1} names {width} "
            f"columns; {mend}"
        )
    return row[:width] + [""] * (width - len(row))
