"""Spreadsheets, and the DataFrames of pandas."""

import datetime
from pathlib import Path
from typing import Any

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.tables.sheet import Sheet, as_lines


def workbook_sheets(path: Path) -> list[Sheet]:
    """Return the sheets of an xlsx, xls, xlsb or ods file."""
    calamine = require("python_calamine", "workbook")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        tables = {name: _rows(book.get_sheet_by_name(name)) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise InputError(
            f"it is an archive, or a workbook that is damaged, cut off or locked ({error}); "
            "unpack it, or save the sheet as CSV"
        ) from None
    if not tables:
        raise InputError("the workbook has no sheets")
    return [Sheet(as_lines(map(_text, row) for row in rows), name) for name, rows in tables.items()]


def is_dataframe(given: object) -> bool:
    """Return whether this is a DataFrame or a Series of pandas, without loading pandas."""
    return hasattr(given, "reset_index") and hasattr(given, "to_csv")


def dataframe_sheet(frame: Any) -> Sheet:
    """Return the columns, and an index that has a name or holds times."""
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    if hasattr(frame.index, "to_timestamp"):  # periods, which count from their start
        frame = frame.to_timestamp()
    if frame.index.dtype.kind in "Mm" and frame.index.name is None:
        frame = frame.rename_axis("time")
    is_wanted = [name is not None and name not in frame.columns for name in frame.index.names]
    frame = frame.reset_index(drop=not any(is_wanted), allow_duplicates=True)
    columns = [
        (column.dt.total_seconds() if column.dtype.kind == "m" else column)
        .astype(str)
        .where(column.notna(), "")
        for _, column in frame.items()
    ]
    # After an empty first cell, no row can be taken for a comment or a total.
    return Sheet(as_lines(("", *row) for row in [frame.columns, *zip(*columns, strict=True)]))


def _rows(sheet: Any) -> list[list[Any]]:
    """Return the cells of a sheet. One that is merged over several rows stands in each."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]
    return rows


def _text(cell: Any) -> object:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, datetime.timedelta):  # a time of day in a format such as [h]:mm
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return cell
