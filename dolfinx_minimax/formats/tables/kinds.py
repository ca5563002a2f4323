"""The rows of a long table that ``where`` picks, which have to be of one quantity."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import Column
from dolfinx_minimax.formats.tables.names import bare, fold, stem
from dolfinx_minimax.formats.tables.numbers import to_number
from dolfinx_minimax.formats.tables.options import quoted

_KINDS = {
    "substance": re.compile(
        r"(result|observed)?(par(a?m|ameter)|characteristic|analyte|substance|variable|determinan[dt]"
        r"|pollutant|contaminant|compound|constituent|chemical|species|quantity|property|tracer"
        r"|measurand|stoff|metric|gas|(measurement|sensor)type)"
        r"(name|code|cd|id|label|description)?"
    ),
    "unit": re.compile(
        r"(result|value|determinand)?(measure)*(units?|uom|einheit)(code|name|label|ofmeasure(ment)?)?"
    ),
    "form": re.compile(r"(result)?(method)?(speciation|(sample)?fraction)(name|text)?"),
    "unit of limit": re.compile(r"detection\w*limit(measure)+unit(a|code)|(lod|mdl)units?"),
}


def is_about_kinds(name: str) -> bool:
    """Return whether a column may tell one quantity from another."""
    return any(pattern.fullmatch(bare(name)) for pattern in _KINDS.values())


def find_kinds(free: Sequence[str], value: str) -> dict[str, list[int]]:
    """Return the columns that name the substance, its unit, and the form that it is given in."""
    names = [bare(name) for name in free]
    kinds = {
        kind: [index for index, name in enumerate(names) if pattern.fullmatch(name)]
        for kind, pattern in _KINDS.items()
    }
    own_units = re.compile(rf"{re.escape(stem(value))} ?(units?|uom)")
    kinds["unit"] = [i for i, name in enumerate(free) if own_units.fullmatch(stem(name))] or kinds[
        "unit"
    ]
    return kinds


def rows_with(column: Column, wanted: Sequence[str | float]) -> np.ndarray:
    """Return the rows that hold one of these texts or numbers. Letter case is ignored."""
    cells, chosen = list(dict.fromkeys(column.cells)), set()
    for each in wanted:
        if isinstance(each, str):
            equal = {cell for cell in cells if fold(cell) == fold(each)}
        else:
            equal = {cell for cell in cells if to_number(cell, ".") == each}
        chosen |= equal
        if not equal and cells:
            raise InputError(
                f'no row has {quoted([str(each)])} in column "{column.name}"; choose from '
                f"{quoted(sorted(cells))}"
            )
    warn_of_merged(column)
    return np.array([cell in chosen for cell in column.cells], bool)


def warn_of_merged(column: Column) -> None:
    """Warn if rows are picked by labels that each head a block, as merged cells do once saved."""
    labels = list(filter(None, column.cells))
    if labels and column.cells[0] and len(set(labels)) == len(labels) <= len(column.cells) / 2:
        warnings.warn(
            f'column "{column.name}" gives each label once, and the rows with an empty cell are '
            "left out; if they belong to the label above them, fill it in",
            stacklevel=2,
        )


def check_one_kind(
    columns: Mapping[str, Sequence[Column]], measured: np.ndarray, below: np.ndarray
) -> np.ndarray:
    """Refuse rows of several quantities. Return the detection limits that are for another form.

    The USGS gives each limit in every form, such as "as N" and "as NH4".
    """
    other_form, present = np.zeros_like(below), measured | below
    for column in columns.get("substance", ()):
        _check(column, present)
    for column in columns.get("form", ()):
        if measured.any():
            forms = {*column.where(measured).cells, ""}
            other_form |= below & np.array([cell not in forms for cell in column.cells], bool)
    units = columns.get("unit", ())
    for column in (*units, *columns.get("form", ())):
        _check(column, present & ~other_form)
    for limits in columns.get("unit of limit", ()):
        _check(limits, rows := below & ~other_form)
        if usual := {fold(cell) for each in units for cell in each.where(measured).cells} - {""}:
            is_foreign = np.array([fold(cell) not in {*usual, ""} for cell in limits.cells], bool)
            limits.refuse(rows & is_foreign, "is not the unit of the values; convert the limit")
    return other_form


def _check(column: Column, rows: np.ndarray) -> None:
    kinds = {fold(cell): cell for cell in dict.fromkeys(column.where(rows).cells) if cell}
    if len(kinds) > 1:
        names = sorted(kinds.values())
        raise InputError(
            f'it mixes several quantities: column "{column.name}" has {quoted(names)}; choose one '
            f'with where = {{ "{column.name}" = "{names[0]}" }}'
        )
