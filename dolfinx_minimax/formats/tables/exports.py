"""Text exports whose names do not stand above their columns: of loggers, and of the USGS."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.dates import parse_date
from dolfinx_minimax.formats.tables.sheet import Sheet, as_lines

_Y2K, _UNIX = datetime(2000, 1, 1), datetime(1970, 1, 1)
# Sea-Bird's clocks, the best first, with their seconds and their zero. None is the start time.
_SEABIRD_CLOCKS = {
    **{"timeQ": (1, _Y2K), "timeN": (1, _UNIX), "timeY": (1, _UNIX), "timeK": (1, _Y2K)},
    **{"timeS": (1, None), "timeM": (60, None), "timeH": (3600, None)},
    **dict.fromkeys(["timeJV2", "timeJ", "timeSCP"], (86400, None)),
}
_SEABIRD_WIDTH = 11
_RDB_FORMATS = re.compile(r"\d*[sdn](\t\d*[sdn])+\s*")


def text_sheet(lines: list[str]) -> Sheet:
    """Return the table in the lines of a text file."""
    first = lines[0].strip()
    if first.startswith("* Sea-Bird") or _find(lines[:2000], r"# name 0 =") is not None:
        return _seabird(lines)
    if (
        first.startswith("#")
        and _find(lines[:99], r"#\w+\s+(Version\s+Sea|Date def\.)") is not None
    ):
        return _star_oddi(lines)
    if first.startswith("Data file for DataLogger") and _find(lines, r"\[Data\]") is not None:
        return _van_essen(lines)
    return Sheet(_one_header(lines) if first.startswith("#") else lines)


def _seabird(lines: list[str]) -> Sheet:
    end = _find(lines, r"\*END\*")
    head = "\n".join(lines[:end])
    names = [name.strip() for name in re.findall(r"(?m)^# name \d+ = (.*)", head)]
    if end is None or not names:
        raise InputError("it is a Sea-Bird file that is cut off, or not converted. Give the .cnv")
    if _stated(head, "# file_type = (.*)") == "binary":
        raise InputError("its data are binary. Convert them with the output format ASCII")
    keys = [name.partition(":")[0] for name in names]
    bad = float(_stated(head, "# bad_flag = (.*)") or "nan")
    rows = [_seabird_row(line, len(names)) for line in lines[end + 1 :]]
    _check_rows(rows, len(names), _stated(head, r"# nvalues = (\d+)"), end + 2)
    start = _stated(head, r"# start_time = (.*)")
    clock = next((key for key in _SEABIRD_CLOCKS if key in keys), None)
    if clock is None:
        raise InputError("it has no column of times. Convert it again, with timeS or timeK")
    try:
        counts = [float(row[keys.index(clock)]) for row in rows if row]
        cells = [["" if float(cell) == bad else cell for cell in row] for row in rows]
        dates = iter(_seabird_dates(clock, [None if n == bad else n for n in counts], start))
    except (ValueError, OverflowError) as error:
        raise InputError(f"its data are damaged ({error}). Convert it again") from None
    for row in filter(None, cells):
        row[keys.index(clock)] = next(dates)
        if "flag" in keys:
            row[keys.index("flag")] = "good" if row[keys.index("flag")] else "bad"
    plain = {clock: "time", "flag": "flag", "latitude": "latitude", "longitude": "longitude"}
    header = [plain.get(key, name) for key, name in zip(keys, names, strict=True)]
    in_utc = clock in ("timeQ", "timeN", "timeY") or (
        clock != "timeK" and re.search("UTC|NMEA", start)
    )
    titles = ["Time zone: UTC"] if in_utc else [line for line in lines[:end] if line[:2] == "**"]
    return Sheet([""] * end + as_lines([header, *cells]), titles=titles)


def _seabird_row(line: str, count: int) -> list[str]:
    if len(cells := line.split()) < count and len(line.rstrip()) == count * _SEABIRD_WIDTH:
        return [cell.strip() for cell in re.findall("." * _SEABIRD_WIDTH, line.rstrip())]
    return cells


def _seabird_dates(clock: str, counts: list[float | None], start: str) -> list[str]:
    scale, zero = _SEABIRD_CLOCKS[clock]
    zero = zero or parse_date(start.partition("[")[0]).replace(tzinfo=None)
    dates, last = [], (zero.timetuple().tm_yday if scale == 86400 else 0.0)
    for count in counts:
        if count is not None and scale == 86400:  # 1 is the first of January, and may come again
            zero = datetime(zero.year + (count < last - 300), 1, 1)
            last, count = count, count - 1
        date = None if count is None else zero + timedelta(seconds=round(scale * count, 3))
        dates.append("" if date is None else date.isoformat())
    return dates


def _star_oddi(lines: list[str]) -> Sheet:
    body = _find(lines, r"[^#]") or len(lines)
    head = "\n".join(lines[:body])
    names = re.findall(r"(?m)^#\w*#?\t(?:Series\t\d+|Channel \d+:)\t([^\t\n]+)", head)
    if not names:
        raise InputError("it is a Star-Oddi file that names no series. Export it again")
    rows = [line.replace(";", " ").split() for line in lines[body:]]
    rows = [row[1:] if row and row[0].isdigit() else row for row in rows]
    _check_rows(rows, len(names) + 2, _stated(head, r"\tData:\t(\d+)"), body + 1)
    for row in filter(None, rows):
        clock = re.sub(r"^(\d+)\D(\d+)\D", r"\1:\2:", row[1])
        row[:] = [f"{row[0]} {clock}", *(cell.replace(",", ".").strip("_") for cell in row[2:])]
    order = _stated(head, r"Date def\.:\t([dmy][^\t\n]*)")
    return Sheet(
        [""] * (body - 1) + as_lines([[f"time ({order})", *names], *rows]), "", lines[:body]
    )


def _van_essen(lines: list[str]) -> Sheet:
    start = _find(lines, r"\[Data\]") or 0
    head = "\n".join(lines[:start])
    channels = dict(re.findall(r"\[Channel (\d+)[^]]*\]\s*Identification\s*=(?:\d+: ?)?(.*)", head))
    rows = [line.split() for line in lines[start + 2 : _find(lines, "END OF DATA")]]
    _check_rows(rows, len(channels) + 2, "".join(lines[start + 1 : start + 2]).strip(), start + 3)
    for row in filter(None, rows):
        row[:] = [" ".join(row[:2]), *(cell.replace(",", ".") for cell in row[2:])]
    header = ["time", *(name.strip() for name in channels.values())]
    return Sheet([""] * (start + 1) + as_lines([header, *rows]), titles=lines[:start])


def _one_header(lines: list[str]) -> list[str]:
    """Give the sites of an RDB file, which each have their own columns, the same ones."""
    starts = [n - 1 for n, line in enumerate(lines) if n and _RDB_FORMATS.fullmatch(line)]
    if len({lines[start] for start in starts}) < 2:
        return lines
    names = list(dict.fromkeys(name for start in starts for name in lines[start].split("\t")))
    joined = [*lines[: starts[0]], "\t".join(names), *[""] * (len(lines) - starts[0] - 1)]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        own = lines[start].split("\t")
        for number in range(start + 2, end):
            if lines[number].strip() and not lines[number].startswith("#"):
                cells = dict(zip(own, lines[number].split("\t"), strict=False))
                joined[number] = "\t".join(cells.get(name, "") for name in names)
    return joined


def _check_rows(rows: Sequence[Sequence[str]], width: int, promised: str, first_line: int) -> None:
    for number, row in enumerate(rows, first_line):
        if row and len(row) != width:
            raise InputError(
                f"line {number}: it is damaged or cut off. Mend it, or export it again"
            )
    if (count := sum(map(bool, rows))) < int(promised if promised.isdigit() else 0):
        raise InputError(
            f"it has {count} rows, but its header says {promised}, so it is cut off. Export it "
            "again, or correct the header"
        )


def _find(lines: Sequence[str], start: str) -> int | None:
    return next((number for number, line in enumerate(lines) if re.match(start, line)), None)


def _stated(head: str, pattern: str) -> str:
    return match[1].strip() if (match := re.search(pattern, head)) else ""
