"""Quality flags, and readings below a detection limit."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from dolfinx_minimax.formats.tables import verdicts
from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, Column, is_data
from dolfinx_minimax.formats.tables.limits import read_limits
from dolfinx_minimax.formats.tables.names import bare, fold
from dolfinx_minimax.formats.tables.numbers import NumberStyle
from dolfinx_minimax.formats.tables.options import TableOptions, quoted
from dolfinx_minimax.formats.tables.verdicts import BAD, BELOW, GOOD, code_of

# What yes and no mean in each kind of column that asks a question.
_QUESTIONS = {"detected": (GOOD, BELOW), "censored": (BELOW, GOOD), "valid": (GOOD, BAD)}


@dataclasses.dataclass(frozen=True)
class Values:
    """The values of a table.

    Attributes:
        numbers: NaN where missing or flagged, and half the limit where below it.
        flagged: Which rows a flag rules out.
        below: Which rows lie between zero and a detection limit.
    """

    numbers: np.ndarray
    flagged: np.ndarray
    below: np.ndarray


def read_values(
    columns: Mapping[str, Sequence[Column]],
    style: NumberStyle,
    options: TableOptions,
    missing: Sequence[str | float],
) -> Values:
    """Read the column "value", heeding those that :func:`find_companions` has found."""
    column = columns["value"][0]
    gaps = MISSING_WORDS | {mark.strip().lower() for mark in missing if isinstance(mark, str)}
    # Values repeat, so each spelling is looked at once.
    kinds = {
        cell: None if cell.lower() in gaps else verdicts.is_not_detected(cell)
        for cell in set(column.cells)
    }
    is_filled = np.array([kinds[cell] is not None for cell in column.cells], bool)
    says_below = np.array([bool(kinds[cell]) for cell in column.cells], bool)
    verdict = np.max([says_below * BELOW, *_judge(columns, is_filled, options.good_flags)], axis=0)
    below, flagged = verdict == BELOW, verdict == BAD

    cells = list(column.cells)
    for row in np.flatnonzero(says_below | flagged):
        limit = re.fullmatch(r"[<≤]=? *([\d.,].*)", cells[row])
        cells[row] = limit[1] if limit and below[row] else ""
    numbers = style.measurements(dataclasses.replace(column, cells=cells), missing)
    if below.any():
        candidates = [np.where(says_below, numbers, np.nan)[below]]
        units = [each.where(is_filled | below) for each in columns.get("unit", ())]
        for limits in columns.get("limit", ()):
            candidates.append(read_limits(limits, below, column, units, style))
        candidates += [numbers[below], np.full(below.sum(), options.detection_limit or np.nan)]
        stacked = np.array(candidates)
        numbers[below] = stacked[(stacked > 0).argmax(axis=0), np.arange(below.sum())] / 2
        column.refuse(
            below & ~(numbers > 0),
            "is below a detection limit that the file does not give; set e.g. detection_limit = "
            '0.05, or list it in missing = ["..."] to skip it',
        )
    return Values(numbers, flagged, below)


def _judge(
    columns: Mapping[str, Sequence[Column]], is_filled: np.ndarray, good: Sequence[str] | None
) -> list[np.ndarray]:
    """Return what each column beside the values says of each row."""
    flags = list(columns.get("flag", ()))
    remarks = [*columns.get("remark", ()), *columns.get("status", ())]
    found = [_each(each, verdicts.of_sign) for each in columns.get("sign", ())]
    for kind, (yes, no) in _QUESTIONS.items():
        answer = partial(verdicts.of_answer, yes=yes, no=no)
        for column in columns.get(kind, ()):
            numbers = {code for code in _codes(column) if is_data(code.lstrip("< "))}
            if numbers <= {"0", "1"}:
                found.append(_each(column, answer))
            elif not re.search("[.,]", "".join(numbers)):  # else it is measured, as neodymium is
                flags.append(column)
    allowed = None if good is None else {code_of(str(flag)) for flag in good}
    listed: list[Column] = []
    if allowed is not None and not flags:
        listed = [each for each in remarks if allowed & _codes(each)] or remarks
        if not listed:
            _warn("good_flags has no effect, since no column of flags was found; set")
    for column in remarks:
        if column in listed:
            found.append(_listed(column, _remark_in(column), allowed or set()))
        elif _is_numbered(column):
            found.append(_flags(column, is_filled, is_remark=True))
        else:
            found.append(_each(column, _remark_in(column)))
    for column in flags:
        if allowed is None:
            found.append(_flags(column, is_filled, is_remark=False))
        else:
            found.append(_listed(column, _flag_in(column), allowed) * is_filled)
    for column in columns.get("unsure", ()):
        if any(verdicts.of_flag(cell) != GOOD for cell in set(column.where(is_filled).cells)):
            _warn(f'column "{column.name}" is ignored; if it flags the values, set', column.name)
    return found


def _warn(problem: str, name: str = "...") -> None:
    warnings.warn(f'{problem} columns = {{ flag = "{name}" }}', stacklevel=2)


def _each(column: Column, judge: Callable[[str], int | None]) -> np.ndarray:
    found = {cell: judge(cell) or GOOD for cell in set(column.cells)}
    return np.array([found[cell] for cell in column.cells], int)


def _codes(column: Column) -> set[str]:
    return {code_of(cell) for cell in set(column.cells) if cell.lower() not in MISSING_WORDS}


def _is_numbered(remarks: Column) -> bool:
    """Return whether a status or a qualifier is a numeric flag. The USGS's numbers are none."""
    codes = _codes(remarks)
    return all(code.lstrip("-").isdigit() for code in codes) and not _is_of_usgs(remarks)


def _is_of_usgs(column: Column) -> bool:
    return bare(column.name).endswith("cd")


def _remark_in(column: Column) -> Callable[[str], int]:
    is_status, of_usgs = "status" in bare(column.name), _is_of_usgs(column)

    def judge(cell: str) -> int:
        if is_status and cell == "below limit":  # in readings.csv, which has halved it already
            return GOOD
        return verdicts.of_remark(cell, of_usgs=of_usgs)

    return judge


def _flag_in(column: Column) -> Callable[[str], int | None]:
    """U is "undetected" beside a laboratory's J, but elsewhere it may be "unchecked"."""
    codes = _codes(column)
    is_of_lab = codes & {"j", "uj"} and all(re.fullmatch("[<>ubjr]+|nd", code) for code in codes)
    return verdicts.of_remark if is_of_lab else verdicts.of_flag


def _listed(column: Column, judge: Callable[[str], int | None], allowed: set[str]) -> np.ndarray:
    def by_list(cell: str) -> int:
        if cell.lower() in MISSING_WORDS - {"missing"}:
            return GOOD
        if judge(cell) == BELOW:
            return BELOW
        return GOOD if allowed & {code_of(cell), cell.lower()} else BAD

    return _each(column, by_list)


def _flags(column: Column, is_filled: np.ndarray, *, is_remark: bool) -> np.ndarray:
    used, judge = column.where(is_filled), _flag_in(column)
    found, codes = {cell: judge(cell) for cell in set(used.cells)}, _codes(used)
    # A 1 may mean "flagged" and not "good", and a status may count anything.
    is_boolean = codes == {"0", "1"} and not re.search("qc|qartod|^f ", fold(column.name))
    if None in found.values() or is_boolean or (is_remark and not codes <= {*"012349"}):
        # Words keep their meaning on an unknown scale, but numbers do not.
        found = {cell: each for cell, each in found.items() if re.search("[A-Za-z<]{2}|<", cell)}
        if any(found.values()):
            codes -= {code_of(cell) for cell, each in found.items() if each is not None}
        warnings.warn(
            f'column "{column.name}" has the quality flags {quoted(sorted(codes))}, whose meaning '
            f"is not certain, so {'their' if any(found.values()) else 'all'} readings are used; "
            "list the good ones in good_flags = [...]",
            stacklevel=2,
        )
    return _each(column, found.get) * is_filled
