"""Tells what kind of table a source is, and finds the sheet and the columns to read."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import opening
from dolfinx_minimax.formats.models.joined import is_xarray, view_xarray
from dolfinx_minimax.formats.tables.body import find_signs
from dolfinx_minimax.formats.tables.exports import text_sheet
from dolfinx_minimax.formats.tables.layout import (
    COMMENT,
    SPACES,
    TableLayout,
    find_layout,
    split_lines,
)
from dolfinx_minimax.formats.tables.options import TableOptions, quoted
from dolfinx_minimax.formats.tables.roles import find_roles
from dolfinx_minimax.formats.tables.sheet import Sheet
from dolfinx_minimax.formats.tables.stated_zones import is_about_times
from dolfinx_minimax.formats.tables.stations import station_sheet
from dolfinx_minimax.formats.tables.text import WORKBOOKS, decode
from dolfinx_minimax.formats.tables.workbooks import dataframe_sheet, is_dataframe, workbook_sheets

Found = tuple[Sheet, TableLayout, dict[str, list[int]]]


def name_of(source: Any) -> str:
    """Return what messages call a source."""
    return str(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


def find_table(source: Any, options: TableOptions, *, dated: bool) -> Found:
    """Return the one sheet that holds readings, its layout, and the columns of each role."""
    sheets = _sheets(source, options)
    names = [sheet.name for sheet in sheets]
    if options.sheet is not None and options.sheet not in names:
        known = f"one of {quoted(names)}" if any(names) else "for this file, which is no workbook"
        raise InputError(f'sheet = "{options.sheet}" is not {known}')
    found: list[Found] = []
    errors: list[tuple[int, InputError]] = []
    notes: list[str] = []
    for sheet in sheets:
        columns = {**options.columns, **({"value": [sheet.value]} if sheet.value else {})}
        try:
            layout = find_layout(sheet.lines, columns)
            if len(sheets) > 1 and (layout.separator == SPACES or not layout.sample):
                raise InputError("it holds no table")
            roles = find_roles(layout, columns, find_signs(sheet.lines, layout), dated=dated)
            found.append((sheet, layout, roles))
        except InputError as error:
            notes += filter(is_about_times, sheet.lines if len(sheets) > 1 else ())
            if options.sheet in (None, sheet.name):
                named = InputError(f'sheet "{sheet.name}", {error}') if sheet.name else error
                errors.append((len(sheet.lines), named))
    found = [each for each in found if options.sheet in (None, each[0].name)]
    if len(found) > 1:
        fitting = [sheet.name for sheet, _, _ in found]
        raise InputError(
            f'the sheets {quoted(fitting)} all hold readings; choose with sheet = "{fitting[0]}"'
        )
    if not found:
        raise max(errors, key=lambda each: each[0])[1]  # that of the longest sheet
    sheet, layout, roles = found[0]
    titles = [*sheet.titles, *sheet.lines[: layout.header], *notes, *_remarks(sheet, layout)]
    return dataclasses.replace(sheet, titles=titles), layout, roles


def find_header(source: Any, options: TableOptions) -> TableLayout:
    """Return the layout of the chosen sheet, or else of the longest, whatever its columns are."""
    sheets = _sheets(source, options)
    sheet = max(sheets, key=lambda sheet: (sheet.name == options.sheet, len(sheet.lines)))
    return find_layout(sheet.lines, options.columns)


def _remarks(sheet: Sheet, layout: TableLayout) -> list[str]:
    """Return what comments and closing lines below the header say of the times."""
    body = sheet.lines[layout.body :]
    closing = [line for line in body[-5:] if layout.separator not in line.strip(layout.separator)]
    return list(filter(is_about_times, [*filter(COMMENT.match, body), *closing]))


def _sheets(source: Any, options: TableOptions) -> list[Sheet]:
    wanted = options.columns.get("value", ())
    others = [*options.where, *(name for names in options.columns.values() for name in names)]
    if is_xarray(source):
        return [station_sheet(view_xarray(source), wanted, others, options.timezone)]
    if is_dataframe(source):
        return [dataframe_sheet(source)]
    if not isinstance(source, str | os.PathLike):
        raise InputError("give the name of a file, a pandas DataFrame or an xarray Dataset")
    path, head = Path(source), b""
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:  # decode reports those
        head = file.read(8)
    if head.startswith(WORKBOOKS):
        return workbook_sheets(path)
    if head.startswith(opening.NETCDF_BEGINNINGS):
        with opening.open_dataset(path) as dataset:
            return [station_sheet(dataset, wanted, others, options.timezone)]
    return [text_sheet(split_lines(decode(os.fspath(source), options.encoding)))]
