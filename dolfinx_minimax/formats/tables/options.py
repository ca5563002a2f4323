"""The options that every table takes."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from datetime import tzinfo
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.formats.tables.names import ROLES
from dolfinx_minimax.formats.tables.zones import parse_zone


@dataclass(frozen=True)
class TableOptions:
    """What a file cannot say for itself.

    Attributes:
        columns: For each role, the name of its column; several names for a split date.
        where: For some columns, the cells of the rows to take.
        sheet: The sheet of a workbook.
        good_flags: The quality flags of the readings to use.
        detection_limit: That of a reading below it, whose row gives none.
        station: The name of the file's one station, or the one to take from several.
        timezone: The zone of dates for which the file gives none.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        date_format: A ``strptime`` format, or units such as ``"seconds since 1970-01-01"``.
        missing: Further words and numbers that mark a missing value.
        decimal: The decimal mark in a number such as 1.234 or 1,234.
        encoding: The encoding of a file with no byte-order mark.
    """

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    where: Mapping[str, Sequence[str | float]] = field(default_factory=dict)
    sheet: str | None = None
    good_flags: Sequence[str] | None = None
    detection_limit: float | None = None
    station: str | None = None
    timezone: tzinfo | None = None
    date_order: str | None = None
    date_format: str | None = None
    missing: Sequence[str | float] = ()
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any], others: Sequence[str]) -> Self:
        """Build from a user's keywords. ``others`` are the caller's own, for the message."""
        known = [*others, *(option.name for option in fields(cls))]
        for name in options:
            _check_known("option", name, known)
        given = {name: value for name, value in options.items() if value is not None}
        for name in ("station", "sheet", "date_format", "encoding"):
            if not isinstance(given.get(name, ""), str):
                raise InputError(f"{name} must be text in quotes, not {given[name]!r}")
        for name, choices in (("date_order", ("dmy", "mdy", "ymd")), ("decimal", (".", ","))):
            if name in given and given[name] not in choices:
                raise InputError(f"{name} must be one of {quoted(choices)}, not {given[name]!r}")
        if "timezone" in given:
            given["timezone"] = parse_zone(given["timezone"])
        given["columns"] = _checked_columns(given.get("columns", {}))
        given["missing"] = _marks("missing", given.get("missing", ()), '[99, "bad"]')
        if "good_flags" in given:
            given["good_flags"] = _marks("good_flags", given["good_flags"], '[1, 2] or ["ok"]')
        if "detection_limit" in given:
            check_number("detection_limit", given["detection_limit"], above=0)
        if not isinstance(where := given.get("where", {}), Mapping):
            raise InputError(f'where must be a table such as {{ unit = "mg/L" }}, not {where!r}')
        given["where"] = {
            str(name): _marks(f"where.{name}", cells, '["mg/L"], or one such cell')
            for name, cells in where.items()
        }
        return cls(**given)


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Put the file's name before the message of any bad input that lacks it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}:", f"{path}, line")):
            raise
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{joint}{error}") from None


def quoted(names: Sequence[str]) -> str:
    """List names as they would be typed in a case file."""
    return ", ".join(f'"{name}"' for name in names[:40]) + (", ..." if len(names) > 40 else "")


def _check_known(kind: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        hint = "".join(f' Did you mean "{near}"?' for near in get_close_matches(name, known, 1))
        raise InputError(f'unknown {kind} "{name}"; use one of {quoted(known)}.{hint}')


def _checked_columns(columns: object) -> dict[str, list[str]]:
    if not isinstance(columns, Mapping):
        raise InputError(f'columns must be a table such as {{ value = "Temp" }}, not {columns!r}')
    checked = {}
    for role, given in columns.items():
        _check_known("key of columns", str(role), list(ROLES))
        names = list(given) if isinstance(given, list | tuple) else [given]
        most = 6 if role == "time" else 1
        if not 1 <= len(names) <= most or not all(isinstance(n, str) and n.strip() for n in names):
            several = ", or a list of up to six" if role == "time" else ""
            raise InputError(f"columns.{role} must be a name in quotes{several}, not {given!r}")
        checked[role] = names
    return checked


def _marks(name: str, given: Any, example: str) -> list[Any]:
    marks = list(given) if isinstance(given, list | tuple | set) else [given]
    if any(isinstance(mark, bool) or not isinstance(mark, str | numbers.Real) for mark in marks):
        raise InputError(f"{name} must be a list such as {example}, not {given!r}")
    return marks
