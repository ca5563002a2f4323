"""Quality flags, and readings below a detection limit."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, Column
from dolfinx_minimax.formats.tables.names import bare, fold, stem
from dolfinx_minimax.formats.tables.numbers import NumberStyle
from dolfinx_minimax.formats.tables.options import TableOptions, quoted

GOOD, BELOW, BAD = range(3)

_FLAG = r"(qc|qa ?qc|qf|quality( control)?)( ?(flags?|agg|code))?|flags?|qartod.*"
# Remarks are mostly about other things, so only those that are understood count.
_REMARK = (
    r"cd|(result)?(measure)?qualifiers?(code|notation)?"
    r"|remark(code|cd)|(result)*detectioncondition(text)?|(result)?(measure)?status(identifier)?"
)
_LIMIT = re.compile(
    r"(method)?detectionlimit(measurea)?|detectionquantitationlimitmeasuremeasurevalue"
    r"|(reporting|quantitation|quantification)limit|limitofdetection|lod|loq|mdl"
)
_NOT_DETECTED = re.compile(
    r"<.*|[<≤]? ?(n\.?d\.?|b[dqr]l|lo[dq]|mdl)|no[nt][ -]?(detect(ed)?|present)|.*below.*"
    r"|detected not quantified"
)
_FAILED = re.compile(
    r"bad|fail|suspect|missing|invalid|reject|question|doubt|erroneous|not.?(ok|good)"
)
_PASSED = re.compile(
    r"good|pass|\bok\b|valid|accept|approved|provisional|not.evaluated|unknown|no.qc|nominal"
    r"|interpolated|changed"
)
# The scales of QARTOD and Copernicus agree this far.
_CODES = {**dict.fromkeys("012578", GOOD), **dict.fromkeys("349", BAD), "6": BELOW}
_NERRS = re.compile(r"<(-?\d)>(.*)")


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


def is_about_quality(name: str) -> bool:
    """Return whether a column holds flags, remarks or limits, of whatever quantity."""
    ending = re.search(rf"(^| )({_FLAG}|{_REMARK})$|^f ", stem(name))
    return bool(ending or re.fullmatch(_REMARK, bare(name)) or _LIMIT.fullmatch(bare(name)))


def find_quality(names: Sequence[str], free: Sequence[str], value: int) -> dict[str, list[int]]:
    """Return the "flag", "remark" and "limit" columns that go with the column of the values."""
    own = re.escape(stem(names[value]))

    def find(kind: str, prefix: str = "") -> list[int]:
        attached = re.compile(rf"{own} ({kind})|({prefix or kind}) {own}")
        found = [index for index, name in enumerate(free) if attached.fullmatch(stem(name))]
        general = [index for index, name in enumerate(free) if re.fullmatch(kind, bare(name))]
        # Where each quantity is followed by a column of the same name, only the next one counts.
        is_repeated = len({fold(free[index]) for index in general}) < len(general)
        return found or [index for index in general if index == value + 1 or not is_repeated]

    limits = find(_LIMIT.pattern)[:1]
    return {"flag": find(_FLAG, f"f|q|{_FLAG}"), "remark": find(_REMARK), "limit": limits}


def read_values(
    columns: Mapping[str, Sequence[Column]],
    style: NumberStyle,
    options: TableOptions,
    missing: Sequence[str | float],
) -> Values:
    """Read the column "value", heeding those that :func:`find_quality` has found."""
    column = columns["value"][0]
    gaps = MISSING_WORDS | {mark.strip().lower() for mark in missing if isinstance(mark, str)}
    # Values repeat, so each spelling is looked at once.
    kinds = {
        cell: None
        if cell.lower() in gaps
        else bool(_NOT_DETECTED.fullmatch(cell.lower().replace("≤", "<")))
        for cell in set(column.cells)
    }
    is_filled = np.array([kinds[cell] is not None for cell in column.cells], bool)
    says_below = np.array([bool(kinds[cell]) for cell in column.cells], bool)
    verdicts = [says_below * BELOW, *map(_remarks, columns.get("remark", ()))]
    verdicts += [_flags(each, is_filled, options.good_flags) for each in columns.get("flag", ())]
    verdict = np.max(verdicts, axis=0)
    below, flagged = verdict == BELOW, verdict == BAD

    cells = list(column.cells)
    for row in np.flatnonzero(says_below | flagged):
        limit = re.fullmatch(r"[<≤]=? *([\d.,].*)", cells[row])
        cells[row] = limit[1] if limit and below[row] else ""
    numbers = style.measurements(dataclasses.replace(column, cells=cells), missing)
    if below.any():
        candidates = [np.where(says_below, numbers, np.nan)[below]]
        candidates += [style.parse(each.where(below)) for each in columns.get("limit", ())]
        candidates += [numbers[below], np.full(below.sum(), options.detection_limit or np.nan)]
        stacked = np.array(candidates)
        numbers[below] = stacked[(stacked > 0).argmax(axis=0), np.arange(below.sum())] / 2
        column.refuse(
            below & ~(numbers > 0),
            "is below a detection limit that the file does not give; set e.g. detection_limit = "
            '0.05, or list it in missing = ["..."] to skip it',
        )
    return Values(numbers, flagged, below)


def _remarks(column: Column) -> np.ndarray:
    def verdict(cell: str) -> int:
        if cell.lower() in MISSING_WORDS:
            return GOOD
        words = re.split(r"[\s:;,]+", cell)
        # R is "rejected" from a laboratory, but "revised" from the USGS.
        is_rejected = "R" in words and not bare(column.name).endswith("cd")
        if is_rejected or re.search(">|above|reject|bad|fail|invalid", cell.lower()):
            return BAD
        if "status" in bare(column.name):  # in readings.csv, a limit is halved already
            return GOOD
        return (
            BELOW if {"<", "U", "UJ"} & {*words} or _NOT_DETECTED.fullmatch(cell.lower()) else GOOD
        )

    verdicts = {cell: verdict(cell) for cell in set(column.cells)}
    return np.array([verdicts[cell] for cell in column.cells], int)


def _flags(column: Column, is_filled: np.ndarray, good: Sequence[str] | None) -> np.ndarray:
    used = dict.fromkeys(column.where(is_filled).cells)
    verdicts = {cell: _verdict(cell) for cell in used}
    codes = {_code(cell) for cell in used if cell.lower() not in MISSING_WORDS}
    if good is not None:
        allowed = {_code(str(flag)) for flag in good}
        for cell, verdict in verdicts.items():
            if verdict != BELOW and cell.lower() not in MISSING_WORDS:
                verdicts[cell] = GOOD if allowed & {_code(cell), cell.lower()} else BAD
    elif None in verdicts.values() or (codes == {"0", "1"} and _may_be_boolean(column)):
        warnings.warn(
            f'column "{column.name}" has the quality flags {quoted(sorted(codes))}, whose meaning '
            "is not certain, so all readings are used; list the good ones in good_flags = [...]",
            stacklevel=2,
        )
        verdicts = {}
    return np.array([verdicts.get(cell) or GOOD for cell in column.cells], int) * is_filled


def _may_be_boolean(column: Column) -> bool:
    """Return whether 1 may mean "flagged", and not "good"."""
    return not re.search("qc|qartod|^f ", fold(column.name))


def _code(cell: str) -> str:
    """Return the number in "1.0", "<1> [SCC]" or "1 good_data", and anything else as it is."""
    number = re.fullmatch(r"<?(-?\d+)(\.0*)?(e\+0+)?(>.*| .*)?", cell)
    return number[1] if number else cell.lower()


def _verdict(cell: str) -> int | None:
    words = cell.lower()
    if words in MISSING_WORDS - {"missing"}:
        return GOOD
    if nerrs := _NERRS.fullmatch(cell):
        return BELOW if "SBL" in nerrs[2] else BAD if int(nerrs[1]) < 0 else GOOD
    if _NOT_DETECTED.fullmatch(words):
        return BELOW
    if _FAILED.search(words) or _PASSED.search(words):
        return BAD if _FAILED.search(words) else GOOD
    return None if re.search(" [a-z]", words) else _CODES.get(_code(cell))
