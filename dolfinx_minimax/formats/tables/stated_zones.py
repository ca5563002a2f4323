"""Where a table states its time zone: in cells, in a heading, or in the lines beside it."""

import re
from collections.abc import Sequence
from datetime import UTC, tzinfo

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import Column
from dolfinx_minimax.formats.tables.zones import HOURS_EAST, parse_zone

_MEND = 'set e.g. timezone = "Europe/Dublin" or timezone = "-05:00"'
_REGION = (
    r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific"
    r"|US|Canada|Brazil|Chile|Mexico|Etc)/[\w/+-]+"
)
_BESIDE_UTC = r"(?:UTC|GMT)[ _]?(?:[-+−–] ?)?\d[\d:.,]*(?<![.,])"
_SPELT_OUT = r"(?:[a-z]+ ){1,3}(?:standard|daylight(?: savings?)?|summer|mean|european) time"
_ZONE = re.compile(
    rf"(?<![a-z])({_BESIDE_UTC}|(?<![\d.])[-+−]\d\d:?\d\d(?::00)?(?!\d)|{_REGION}|{_SPELT_OUT}"
    rf"|{'|'.join(HOURS_EAST)})(?![a-z])",
    re.IGNORECASE,
)
# What can be nothing but a zone, wherever it stands.
_WORDS = {"Z", "UT", "WET", "WEST"}
_PLAINLY = re.compile(
    rf"(?<![A-Za-z])({_BESIDE_UTC}|{_REGION}|{'|'.join(HOURS_EAST.keys() - _WORDS)})(?![A-Za-z])"
)
_REGIONAL = (
    "lo[ck]ale?|eastern|central|mountain|pacific|atlantic|alaska|hawaii|beijing|summer|winter"
)
_TIMES = r"(times?|time ?stamps?|dates?|clock)"
# Zones go by up to four letters, of which the last is a T. So do some words.
_NOT_ZONES = (
    "at|it|dt|tt|out|get|set|not|int|lat|alt|dat|fmt|cnt|oct|unit|test|text|next|cast|east|last"
    "|list|post|plot|slot|shot|spot|part|port|sent|edit|exit|init|zeit|strt|sept"
)
_SHORT = rf"(?!(?:{_NOT_ZONES})(?![a-z]))[a-z]{{1,3}}t"
# What may be a zone that is not understood: in the heading of the times, and in a line about them.
_SEEMS = re.compile(
    rf"(?<![a-z])({_REGIONAL}|lt|msk|orts ?zeit|standard|daylight"
    r"|(?!east|last|list|cast|post|test)[a-z]{1,2}[sd]t"
    rf"|(date|time|stamp|datum|zeit)[\W_]+{_SHORT}|(?<=[(\[])[-+−]\d\d?(\.\d+)? ?h?(?=[)\]])"
    r"|(?-i:(?<=[(\[])[A-Z]{1,3}T(?=[)\]])|[A-Z]{2}T$))(?![a-z])",
    re.IGNORECASE,
)
_SEEMS_IN_TITLE = re.compile(
    rf"(?i:\b(locale?\b|ortszeit|(standard|daylight|{_REGIONAL})( saving| time|\W*$)))"
    r"|\b[A-Z]{1,2}[SD]T\b|(?<![\d.])[-+−]\d\d:\d\d"
    rf"|(?i:\b{_TIMES}\b[^\d,;:=]*?(\b(in|are|is) |[:=(,]) *)(?=[A-Z]+\b(?! *[:=]))(?i:{_SHORT})\b"
)
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[\d.]+ ?([-+]\d\d:?\d\d)")
_KEY = re.compile(
    r"(time[ _-]?zone([ _]?offset)?|(?<![a-z])(tz(one|[ _]?offset)?|zeitzone|fuseau horaire"
    r"|zona horaria|time[ _]?offset|(utc|gmt)[ _]?offset"
    r"|(offset|hours|difference)[ _](from|to)[ _](utc|gmt)))(?![a-z])"
    # These two may be about other things, so their value has to look like a zone.
    r"|^\W*zone(?=[\s:=,;]+([-+−]\d|(utc|gmt|[a-z]{1,2}[sd]t)\b(?<!east)(?<!west)))"
    r"|^\W*offset(?=[\s:=,;]+[-+−]\d\d?(:\d\d|(\.\d+)? ?h(ou)?r?s?\b))",
    re.IGNORECASE,
)
_OF_TIMES = re.compile(
    rf"\b{_TIMES}\b[^\d]*?(\b(in|are|is)\b|[:=(,;\t])"
    r"|\b(local|standard|daylight|summer|eastern|central|mountain|pacific) time\b"
    r"|\b(heure|hora) local|\bortszeit",
    re.IGNORECASE,
)
_OF_ALL_TIMES = re.compile(r"\b(times|time ?stamps|dates|data)( are| in)\b[^,;]*", re.IGNORECASE)
_OF_THE_FILE = re.compile(
    r"retriev|export|download|upload|creat|generat|print|modif", re.IGNORECASE
)


class Zones:
    """Decides the zone of each date in a table, and remembers why.

    Args:
        home: The zone that the user gave.
        titles: The lines above the header, and any remarks below it.
    """

    def __init__(self, home: tzinfo | None, titles: Sequence[str] = ()) -> None:
        self._home, self._titles = home, titles
        self._taken: dict[str, dict[str, None]] = {}

    def named(self, name: str, column: Column, row: int, *, is_of_all: bool = False) -> tzinfo:
        """Return the zone that a row names. The user's stands in for a column of one unknown."""
        try:
            zone = parse_zone(_zone_in_cell(name, self._home), self._home)
        except InputError:
            if is_of_all and self._home is not None:
                return self._take(self._home, "as set by timezone")
            raise column.error(row, f'has the unknown time zone "{name}"; {_MEND}') from None
        return self._take(zone, "from its rows")

    def unnamed(self, column: Column, row: int, *, others_have_one: bool = False) -> tzinfo:
        """Return the zone of the rows that name none."""
        if zone := _heading_zone(column.heading, self._home):
            return self._take(zone, "from its heading")
        if self._home is not None:
            return self._take(self._home, "as set by timezone")
        if _ZONE.search(heading := _spaced(column.heading)) or _SEEMS.search(heading.strip()):
            raise InputError(
                f'column "{column.heading}" does not give one clear time zone; {_MEND}'
            )
        if zone := _title_zone(self._titles):
            return self._take(zone, "from a line beside its table")
        if others_have_one:
            raise column.error(row, f"has no time zone, though other rows do; add it, or {_MEND}")
        return self._take(UTC, "since it names no zone")

    def describe(self) -> str | None:
        """Say which zones were taken, and why; None if there were no dates."""
        return (
            "; ".join(f"{' and '.join(zones)}, {why}" for why, zones in self._taken.items()) or None
        )

    def _take(self, zone: tzinfo, why: str) -> tzinfo:
        self._taken.setdefault(why, {})[str(zone)] = None
        return zone


def is_zone(cell: str, heading: str, follows_time: bool) -> bool:
    """Return whether a cell is a zone, though its heading does not say so plainly."""
    if _PLAINLY.fullmatch(cell) or re.fullmatch(rf"[-+−]\d\d:\d\d(:00)?|(?i:{_SPELT_OUT})", cell):
        return True
    is_hours = re.fullmatch(r"[-+−]\d\d?(\.0|\.5|[03]0)?", cell)
    if is_hours and (heading in ("utc", "gmt", "zone") or (heading == "offset" and follows_time)):
        return True
    if "time" in heading and re.fullmatch("L[SD]?T|(?i:local.*)", cell):
        return True
    return heading == "zone" and follows_time and bool(_SEEMS.fullmatch(cell))


def is_in_utc(heading: str) -> bool:
    """Return whether the heading of some times says that they are in UTC."""
    return _heading_zone(heading, None) == UTC and not _KEY.search(heading)


def is_about_times(line: str) -> bool:
    """Return whether a line speaks of the times, or of their zone."""
    return bool(_KEY.search(line) or _OF_TIMES.search(line))


def is_about_zones(text: str) -> bool:
    """Return whether a line or a heading speaks of the time zone."""
    return bool(_KEY.search(text))


def _spaced(heading: str) -> str:
    """Part a zone from the words that it is joined to, as in ``DateTimeEST``."""
    return re.sub(r"(?i)date|time|stamp|datum|zeit", r" \g<0> ", heading)


def _heading_zone(heading: str, home: tzinfo | None) -> tzinfo | None:
    return _only_zone(heading if _ZONE.search(heading) else _spaced(heading), home)


def _title_zone(titles: Sequence[str]) -> tzinfo | None:
    zones: dict[tzinfo | None, str] = {}
    for title in (title.strip(' \t,;"#*%/!') for title in titles):
        if key := _KEY.search(title):
            if value := title[key.end() :].strip(' \t,;:="'):
                # Without a sign, a "TimezoneOffset" may count westwards, as JavaScript's does.
                is_offset = "offset" in key[0].lower() and "zone" not in key[0].lower()
                zones[_zone_of_key(value, is_offset)] = title
        elif _OF_THE_FILE.search(title) and re.search(r"\d:\d\d", title):
            # When the file was made is by the clock of another machine, but more may follow.
            clause = rest[0] if (rest := _OF_ALL_TIMES.search(title)) else ""
            if _PLAINLY.search(clause) or _SEEMS_IN_TITLE.search(clause):
                zones[_only_zone(clause, None)] = title
        elif stamp := _STAMP.search(title):
            zones[_only_zone(stamp[1], None)] = title
        elif _OF_TIMES.search(title):
            if _PLAINLY.search(title) or _SEEMS_IN_TITLE.search(title):
                zones[_only_zone(title, None)] = title
        elif _PLAINLY.search(title):
            is_certain = re.search(rf"UTC|GMT|{_REGION}", title)
            zones[_only_zone(title, None) if is_certain else None] = title
    if None in zones or len(zones) > 1:
        lines = [zones[None]] if None in zones else list(zones.values())
        shown = " and ".join(f'"{line[:80]}"' for line in lines[:2])
        raise InputError(f"{shown} does not give one clear time zone; {_MEND}")
    return next(iter(zones), None)


def _zone_of_key(value: str, is_offset: bool) -> tzinfo | None:
    """Read what follows a key such as ``Time zone:``, where a bare number is hours."""
    hours = re.fullmatch(r"(?:\(h\w*\)[\s,;:=]*)?([-+−]?)([\d:.]+) ?(?:h|hrs?|hours?)?", value)
    if hours is None:
        return _only_zone(value, None)
    if re.fullmatch(r"\d{3}", hours[2]):  # which may be minutes
        return None
    try:
        return parse_zone((hours[1] or "+" * (is_offset or not hours[2].strip("0:."))) + hours[2])
    except InputError:
        return None


def _only_zone(text: str, home: tzinfo | None) -> tzinfo | None:
    """Return the zone in a text, unless it has none, an unknown one, or several as in EST/EDT."""
    # "(UTC-05:00) Eastern Time" names a zone's winter, and "UTC+1 with DST" does too.
    if re.search(r"(?i)\b(DST|(eastern|central|mountain|pacific) time|daylight saving)\b", text):
        return None
    try:
        zones = {_spelt(name, home) for name in _ZONE.findall(text)}
    except InputError:
        return None
    if zones == {UTC} and re.search(r"(?i)local|behind|ahead|minus|plus|\d ?h(ou)?r?s?\b", text):
        return None
    return zones.pop() if len(zones) == 1 else None


def _spelt(name: str, home: tzinfo | None) -> tzinfo:
    """Return a zone, which may be spelt out after other words: "in Pacific Standard Time"."""
    if not name.lower().endswith(" time"):
        return parse_zone(name, home)
    known = re.search(
        r"(?:^|\b(?:in|are|is) )((eastern|central|mountain|pacific|atlantic) (standard|daylight)"
        r"|(central|eastern|western) european( summer)?|british summer|greenwich mean) time$",
        name.lower(),
    )
    return parse_zone("".join(word[0] for word in known[1].split()) + "t" if known else name, home)


def _zone_in_cell(name: str, home: tzinfo | None) -> str | tzinfo:
    """Of "+01:00 CET" or "+01:00[Europe/Paris]", which say it twice, take the offset."""
    twice = re.fullmatch(r"(.*\d) ?[ (\[]([A-Za-z][^)\]]*)[)\]]?", name)
    if twice is None:
        return _spelt(name, home) if name.lower().endswith(" time") else name
    # Letters such as CST or IST stand for several zones, so the offset decides.
    is_a_name = re.fullmatch(rf"(?![AP]M$|DST$)[A-Z]{{2,5}}|{_REGION}|.* Time", twice[2])
    return twice[1] if is_a_name else name
