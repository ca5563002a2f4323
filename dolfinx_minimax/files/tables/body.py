"""The rows below the header."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.files.tables.cells import Column, is_data
from dolfinx_minimax.files.tables.layout import COMMENT, SPACES, Layout, Row, split_words


def read_columns(
    lines: Sequence[str], layout: Layout, wanted: Sequence[int], *, station_first: bool
) -> dict[int, Column]:
    """Return the wanted columns by their index. The others are never held in memory."""
    width = len(layout.names)
    cells: dict[int, list[str]] = {index: [] for index in wanted}
    numbers = array("q")
    for number, row in _rows(_data_lines(lines, layout, station_first), layout):
        if len(row) != width:
            if len(row) == 1 and not is_data(row[0]):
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


def _data_lines(
    lines: Sequence[str], layout: Layout, station_first: bool
) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not empty, comments, or the header again, with their numbers."""
    headings = set(lines[: layout.body])
    # "#1" names a station, unless the rows of stations "1", "2", ... show it to be commented out.
    hashed_names = station_first and not any(row and is_data(row[0]) for row in layout.sample)
    hashed_name = re.compile(rf'"?#\d+"?{re.escape(layout.separator)}')
    for number, line in enumerate(islice(lines, layout.body, None), layout.body + 1):
        if line in headings or not line.strip(' \t\xa0,;|"'):
            continue
        if not COMMENT.match(line) or (hashed_names and hashed_name.match(line)):
            yield number, line


def _rows(lines: Iterator[tuple[int, str]], layout: Layout) -> Iterator[Row]:
    separator, width = layout.separator, len(layout.names)
    for number, line in lines:
        if separator == SPACES:
            yield number, split_words(line, width)
        elif '"' not in line:
            yield number, line.split(separator)
        else:
            yield number, _quoted_row(number, line, lines, separator)


def _quoted_row(
    number: int, line: str, following: Iterator[tuple[int, str]], separator: str
) -> list[str]:
    # A quoted cell may run over several lines. Being strict then keeps a stray quote from
    # swallowing rows.
    unclosed = line.count('"') % 2 == 1
    source = chain([line], (f" {text}" for _, text in following)) if unclosed else [line]
    try:
        return next(csv.reader(source, delimiter=separator, skipinitialspace=True, strict=unclosed))
    except csv.Error:
        raise InputError(f'line {number}: a cell opens with " but is not closed by one') from None


def _fitted(number: int, row: list[str], layout: Layout) -> list[str]:
    """Drop or add empty cells at the end of a row, as spreadsheets and loggers add or drop them."""
    width = len(layout.names)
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
