"""Rows of one time and place, which are replicates unless some column shows several series."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, Column, is_data
from dolfinx_minimax.formats.tables.companions import is_about_quality
from dolfinx_minimax.formats.tables.names import words
from dolfinx_minimax.formats.tables.options import quoted

_REPLICATE = re.compile(r"(?<![a-z])(reps?|dupe?s?|\w*plicates?|repeat|split)(?![a-z])")
# A name of these words alone counts samples, or tells who took them.
_OF_SAMPLES = {
    *("sample", "subsample", "bottle", "vial", "aliquot", "run", "trial", "injection", "batch"),
    *("lab", "field", "activity", "result", "record", "row", "index", "scan", "analyst"),
    *("id", "identifier", "no", "nr", "num", "number", "code", "fract", "time", "sec", "second"),
}
_PROSE = {"comment", "comments", "note", "notes"}
# One quantity at several depths or by several instruments may well be meant to count together.
_OF_ONE_QUANTITY = {"depth", "height", "layer", "z", "instrument", "serial", "logger", "sonde"}
_RARE = 0.1  # as a share of the rows


def may_label(name: str) -> bool:
    """Return whether a column's name leaves open that it tells one series from another."""
    parts = words(name)
    is_of_samples = {*parts} <= _OF_SAMPLES and parts not in (["field"], ["code"], ["id"])
    is_replicate = _REPLICATE.search(" ".join(parts))
    return not (is_of_samples or is_replicate or _PROSE & {*parts} or is_about_quality(name))


def find_repeats(keys: Sequence[np.ndarray], values: np.ndarray) -> list[np.ndarray]:
    """Return the groups of rows that agree in all keys, but not in their values."""
    if len(values) < 2:
        return []
    order = np.lexsort([values, *keys])
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    starts = np.flatnonzero(np.r_[True, is_new])
    ends = np.r_[starts[1:], len(order)]
    differ = values[order[starts]] != values[order[ends - 1]]
    return [order[start:end] for start, end in zip(starts[differ], ends[differ], strict=True)]


def check_one_series(groups: list[np.ndarray], columns: Iterable[Column]) -> None:
    """Refuse repeated rows that a column of few labels tells apart. Warn if that may be meant."""
    for column in columns:
        if labels := _labels(groups, column.cells):
            name = column.name
            problem = (
                f'rows of one time and place differ in column "{name}", which has '
                f'{quoted(labels)}; choose one with where = {{ "{name}" = "{labels[0]}" }}, list '
                f'all there if they are replicates, or set columns = {{ station = "{name}" }}'
            )
            is_rare = sum(map(len, groups)) < _RARE * len(column.cells)
            if not (is_rare or _OF_ONE_QUANTITY & {*words(name)}):
                raise InputError(f"it mixes several series: {problem}")
            warnings.warn(f"a table may mix several series: {problem}", stacklevel=2)
            return


def _labels(groups: list[np.ndarray], cells: list[str]) -> list[str]:
    """Return the labels in a column, if they are those of several series."""
    labels = sorted(cell for cell in set(cells) if cell.lower() not in MISSING_WORDS)
    # Sample numbers do not come again, though at a single time nothing does.
    is_few = len(labels) <= len(cells) / 2 or len(groups[0]) == len(cells)
    if len(labels) < 2 or not is_few or any(_REPLICATE.search(each.lower()) for each in labels):
        return []
    known = set(labels)
    patterns = Counter(tuple(sorted(cells[row] for row in group.tolist())) for group in groups)
    telling = [count for pattern, count in patterns.items() if len(known & {*pattern}) > 1]
    if all(is_data(each) and not re.fullmatch(r"0\d+|\d+-\d\d-\d", each) for each in labels):
        # Other measurements differ as well, but not in the same way each time.
        if len(labels) > 2 * max(map(len, groups)):
            return []
        telling = [count for count in sorted(telling)[-len(labels) :] if count > 1]
    return labels if 2 * sum(telling) > len(groups) else []
