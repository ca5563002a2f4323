"""Where a table lies in its file: the separator, the header and the rows of units."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, QUOTES, is_data
from dolfinx_minimax.formats.tables.names import ROLES, bare, date_parts, matching

SPACES = " "
# A cell that is only "#" heads a column of row numbers.
COMMENT = re.compile(r'\s*"?(#(?!N/A|"?[,;\t]"?\w)|//|%|!)')

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_SEARCHED_ROWS = 200
_MOST_UNIT_ROWS = 3
_MOST_LINES_IN_CELL = 20
_OPEN_CELL = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')
_CLOSED_CELL = re.compile(r'([^"]|"")*" *($|[,;|\t])')
_TIME_UNIT = re.compile(r"[(\[].*[)\]]|s|sec|seconds|min|minutes|h|hours|d|days|UTC|.* since .*")
_DATE = re.compile(r"\d+([-/.])\w+\1\d\d")
_RDB_FORMAT = re.compile(r"\d*[sdn]")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_WORD_OR_DATE = re.compile(
    r'"([^"]*)"|(\'?\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M\b)?(?: UTC\b| GMT\b| [-+]\d\d:\d\d)?|\S+)'
)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class TableLayout:
    """One way to see a file as a table.

    Attributes:
        separator: What stands between cells.
        header: The index of the line of names.
        body: The index of the first line after the names and units.
        names: The name of each column.
        units: The unit of each column, or an empty string.
        sample: The first rows of data.
    """

    separator: str
    header: int
    body: int
    names: list[str]
    units: list[str]
    sample: list[list[str]]

    def first_cell(self, column: int) -> str:
        """Return the first cell of a column that holds something."""
        cells = (row[column] for row in self.sample if column < len(row))
        return next((c.strip(QUOTES) for c in cells if c.lower() not in MISSING_WORDS), "")


def split_lines(text: str) -> list[str]:
    """Split a text into lines, moving the rest of a wrapped cell up so that numbers are kept."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_CELL.search(line) and not COMMENT.match(line):
            for end in range(index + 1, min(index + _MOST_LINES_IN_CELL, len(lines))):
                joined = " ".join(lines[index : end + 1])
                if joined.count('"') % 2 == 0:
                    if _CLOSED_CELL.match(lines[end]):
                        lines[index : end + 1] = [joined] + [""] * (end - index)
                    break
    return lines


def find_layout(lines: Sequence[str], columns: Mapping[str, Sequence[str]]) -> TableLayout:
    """Return the likeliest layout, given the names of columns that the user expects."""
    head = _head(lines)
    layouts = [layout for mark in _SEPARATORS for layout in _layouts(lines, head, mark, columns)]
    if not layouts:
        raise InputError(
            "found no row that names two or more columns; start the table with one such as "
            "time,x,y,value"
        )
    return max(layouts, key=lambda layout: _merit(layout, lines, columns))


def split_words(line: str, width: int | None = None) -> list[str]:
    """Split at spaces, but keep a unit with its name and, to fit ``width``, a date whole."""
    words = line.split()
    if len(words) == width and '"' not in line:
        return words
    words = [within or word for within, word in _WORD.findall(line)]
    if width is None or len(words) <= width:
        return words
    return [within or word for within, word in _WORD_OR_DATE.findall(line.partition(" #")[0])]


def _head(lines: Sequence[str]) -> list[int]:
    """Return the lines to search for the header. Comments, however many, do not count."""
    head, rows = [], 0
    for index, line in enumerate(lines):
        if line.strip(' \t,;|"') and not re.match(r'"?sep=.', line):
            head.append(index)
            rows += not COMMENT.match(line)
            if rows == _SEARCHED_ROWS:
                break
    return head


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return split_words(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _layouts(
    lines: Sequence[str], head: list[int], separator: str, columns: Mapping[str, Sequence[str]]
) -> Iterator[TableLayout]:
    """Yield a layout for each line that could be the header."""
    rows = [(index, _split(lines[index], separator)) for index in head]
    uncommented = [row for row in rows if not COMMENT.match(lines[row[0]])]
    for header, names in rows:
        if names and (mark := COMMENT.match(lines[header])):
            first = names[0].lstrip(mark[1] + " ")
            names = [first, *names[1:]] if first or separator != SPACES else names[1:]
        below = [row for row in uncommented if row[0] > header]
        if _has_unnamed_dates(names, below) and not _time_columns(names, columns):
            names = ["time", *names[1:]]
        times = _time_columns(names, columns)
        if len(names) < 2 or (not times and any(map(is_data, names))):
            continue
        unit_rows = _unit_rows(below, names, times)
        units = next((cells for _, cells in unit_rows if len(cells) <= len(names)), [])
        if all(map(_RDB_FORMAT.fullmatch, units)) and any(unit[0].isdigit() for unit in units):
            units = []
        sample = below[len(unit_rows) :]
        if separator == SPACES and times:
            sample = [(index, split_words(lines[index], len(names))) for index, _ in sample]
        layout = TableLayout(
            separator,
            header,
            body=(unit_rows[-1][0] if unit_rows else header) + 1,
            names=names,
            units=[unit.strip("()[]") for unit in units] + [""] * (len(names) - len(units)),
            sample=[cells for _, cells in sample],
        )
        yield layout
        is_plain = not COMMENT.match(lines[header]) and not any(map(is_data, names))
        if is_plain and times and sample and _starts_with_time(layout, times[0]):
            return  # The data have begun: taking a later header would drop them.


def _has_unnamed_dates(names: list[str], below: list[Row]) -> bool:
    """Return whether dates stand under an empty first heading, as pandas writes its index."""
    cells = [cells[0] for _, cells in below[:1] if cells]
    return names[:1] in ([""], ["Unnamed: 0"]) and any(map(_DATE.match, cells))


def _unit_rows(below: list[Row], names: list[str], times: list[int]) -> list[Row]:
    unit_rows = []
    for row in below[:_MOST_UNIT_ROWS]:
        cells = row[1]
        time = cells[times[0]] if times and times[0] < len(cells) else ""
        only_station = len(cells) == 1 and bare(names[0]) in ROLES["station"]
        lost_reading = only_station or time.lower() in ("nan", "na", "n/a", "null", "mm")
        has_data = any(map(is_data, cells)) or re.search(r"\d[,;\t]\d", " ".join(cells))
        # A unit may be a number, as 1 is for a ratio.
        if lost_reading or (has_data and not _TIME_UNIT.fullmatch(time)):
            break
        unit_rows.append(row)
    return unit_rows


def _time_columns(names: list[str], columns: Mapping[str, Sequence[str]]) -> list[int]:
    named = matching(columns["time"][0], names) if "time" in columns else []
    usual = [index for index, name in enumerate(names) if bare(name) in ROLES["time"]]
    return named or usual or date_parts(names)


def _starts_with_time(layout: TableLayout, time: int) -> bool:
    row = layout.sample[0]
    return max(time, 1) < len(row) <= len(layout.names) and is_data(row[time])


def _fits(layout: TableLayout) -> bool:
    return not layout.sample or len(layout.names) in map(len, layout.sample[:5])


def _merit(
    layout: TableLayout, lines: Sequence[str], columns: Mapping[str, Sequence[str]]
) -> tuple[int, ...]:
    """Rank a layout, by the weightiest evidence first."""
    names = layout.names
    times = _time_columns(names, columns)
    bare_names = set(map(bare, names))
    roles = sum(
        bool(matching(columns[role][0], names)) if role in columns else bool(bare_names & {*usual})
        for role, usual in ROLES.items()
    )
    rows = layout.sample[:5]
    splits_data = not rows or any(len(row) > 1 and any(map(is_data, row)) for row in rows)
    return (
        splits_data,
        bool(times),
        layout.separator != SPACES or _fits(layout),  # Any sentence splits at spaces.
        not any(map(is_data, names)),
        not COMMENT.match(lines[layout.header]),
        roles,
        -_SEPARATORS.index(layout.separator),
        _fits(layout),
        len(names),
        layout.header,
    )
