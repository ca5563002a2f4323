"""The interface of all adapters for tables: lines of text, as a plain export would have them."""

import csv
import dataclasses
import io
from collections.abc import Iterable, Sequence


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One table.

    Attributes:
        lines: In the places that they have in the file, where it has lines or rows.
        name: In a workbook.
        titles: What the file says apart from the table, which may give the time zone.
        value: The column of the values, where the adapter has chosen it.
        kinds: Further columns that tell one quantity from another.
        zone: The time zone that the adapter has applied, in words.
    """

    lines: list[str]
    name: str = ""
    titles: Sequence[str] = ()
    value: str | None = None
    kinds: Sequence[str] = ()
    zone: str | None = None


def as_lines(rows: Iterable[Iterable[object]]) -> list[str]:
    """Return one line of CSV for each row."""
    text = io.StringIO()
    flat = ([" ".join(str(cell).splitlines()) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(flat)
    return text.getvalue().split("\n")[:-1]
