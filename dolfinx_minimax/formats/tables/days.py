"""Calendar days, and the order of their day, month and year."""

import re
from datetime import date, datetime

import numpy as np

from dolfinx_minimax.formats.tables.cells import Column
from dolfinx_minimax.formats.tables.zones import DAY, EPOCH

NOT_A_DATE = (
    'is not a date that can be read; write it as 2024-03-31 14:30, or set e.g. date_format = "%d'
    '.%m.%Y %H.%M"'
)

_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_PATTERN_IN_HEADING = re.compile(r"(d+|m+|y+)[-/.](d+|m+)[-/.](d+|y+)")


def midnights(
    column: Column, days: dict[str, int], order: str | None, origin: datetime | None
) -> dict[str, float]:
    """Return the start of each day, in local seconds since 1970, under one order for all.

    Args:
        column: The dates, for its heading and for messages.
        days: The text of each day, and the first row that has it.
        order: The order of day, month and year, if the user gave it.
        origin: The start of the run, which tells whether a year of two digits can come first.
    """
    if order is None and (pattern := _PATTERN_IN_HEADING.search(column.heading.lower())):
        order = "".join(part[0] for part in pattern.groups())
    orders = [order] if order in _ORDERS else _ORDERS
    readings = {
        order: np.array([_midnight(day, order, forced=len(orders) == 1) for day in days])
        for order in orders
    }
    rows = list(days.values())
    valid = {order: starts for order, starts in readings.items() if not np.isnan(starts).any()}
    if not valid:
        unreadable = np.isnan(list(readings.values()))
        if unreadable.all(axis=0).any() and len(orders) > 1:
            raise column.error(rows[unreadable.all(axis=0).argmax()], NOT_A_DATE)
        best = unreadable.argmax(axis=1).argmax()
        raise column.error(
            rows[unreadable[best].argmax()],
            f'is not a date in the order "{orders[best]}"; correct it, or check date_order',
        )

    if "dmy" in valid and all(re.fullmatch(r"\d+\. ?\d+\. ?\d+", day) for day in days):
        valid.pop("mdy", None)  # Where dates have dots, the day comes before the month.
    if "ymd" in valid and len(valid) > 1 and origin is not None and days:
        distance = {order: np.abs(valid[order] - origin.timestamp()).max() for order in valid}
        if distance["ymd"] > min(distance.values()) + 300 * DAY:
            del valid["ymd"]
    chosen, *rivals = valid.values()
    for rival in rivals:
        if (differs := rival != chosen).any():
            day = differs.argmax()
            choices = " or ".join(
                f'"{order}" for {np.datetime64(int(starts[day]), "s").item():%d %B %Y}'
                for order, starts in valid.items()
            )
            raise column.error(rows[day], f"is ambiguous; set date_order = {choices}")
    return dict(zip(days, chosen.tolist(), strict=True))


def _midnight(text: str, order: str, *, forced: bool) -> float:
    """Return the start of a day read in this order, or NaN. A full year or a name overrules it."""
    text = _WEEKDAY.sub("", text.lower())
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[a-z]+", text)
    # Anything else, such as 下午 for the afternoon, would be dropped.
    if len(parts) != 3 or re.search(r"[^\da-z\s.,/_年月日–-]", text):
        return np.nan
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and not (forced and order == "ymd"):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        full_year = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
        start = date(full_year, _MONTH_NUMBERS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return float((start - EPOCH.date()).days * DAY) if 1000 < full_year < 9000 else np.nan
