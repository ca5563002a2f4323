"""What the name of a column means."""

import re
import unicodedata
from collections.abc import Sequence

# The names of each role, without spaces. Where a table has several, the earliest is taken.
ROLES = {
    "time": [
        *("time", "datetime", "timestamp", "datetimestamp", "dateandtime", "date", "t"),
        *("datum", "zeit", "fecha", "activitystartdate"),
    ],
    "x": ["x", "easting"],
    "y": ["y", "northing"],
    "z": ["z"],
    "lon": [
        "lon",
        "longitude",
        "long",
        "lng",
        "locationlongitude",
        "activitylocationlongitudemeasure",
    ],
    "lat": ["lat", "latitude", "locationlatitude", "activitylocationlatitudemeasure"],
    "value": [
        *("value", "values", "concentration", "conc", "reading", "measurement", "observation", "c"),
        *("resultmeasurevalue", "resultmeasure", "result"),
    ],
    "noise": ["noise", "uncertainty"],
    "station": [
        *("station", "stationid", "stationname", "site", "siteid", "siteno", "sitename"),
        *("sensor", "sensorid", "buoy", "buoyid", "logger", "name"),
        *("stationcode", "monitoringlocationidentifier", "locationidentifier"),
    ],
    # These are found by what stands beside them, unless the user names them.
    "timezone": [],
    "flag": [],
    "limit": [],
}
DATE_NAMES = ("date", "datum", "fecha", "activitystartdate")
CLOCK_NAMES = ("time", "timeofday", "uhrzeit", "zeit", "heure", "hora", "hour", "hr", "hhmm")
DATE_PARTS = (
    ("year", "yyyy", "yy", "yr"),
    ("month", "mm", "mo", "mon"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute", "mm", "mn", "min"),
    ("second", "ss", "sec"),
)

_REMARK = re.compile(r"[(\[{,].*|\s/.*|\s[-+]\d\d:?\d\d$|(?<=.)(utc|gmt)(?![a-z]).*", re.DOTALL)
_UNIT_SUFFIX = re.compile(
    r"[ /](s|seconds|min|minutes|h|hours|d|days|local|[ck]?m|deg|pp[mbt]|[mμun]?g[ /]?(l|m3)) ?$"
)
_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z\d])(?=[A-Z][a-z]{2})")


def fold(name: str) -> str:
    """Return a name without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def stem(name: str) -> str:
    """Return the words of a name before its units: ``Water_Temp (°C)`` gives ``water temp``."""
    return _REMARK.sub("", fold(name)).strip()


def bare(name: str) -> str:
    """Return a name without its units and punctuation: ``Date/Time (UTC)`` gives ``datetime``."""
    return re.sub(r"[\W_]", "", _UNIT_SUFFIX.sub("", stem(name)))


def words(name: str) -> list[str]:
    """Return the words of a name but for its units: ``waterTemp (°C) QC`` gives three."""
    name = re.sub(r"(?i)[(\[](?!(qc|flag)[)\]])[^)\]]*[)\]]", " ", name).replace("(", " ")
    name = _UNIT_SUFFIX.sub("", stem(_HUMP.sub(" ", name)))
    return re.findall(r"[^\W_]+", re.sub(r"(qaqc|qc|flags?)\b", r" \1", name))


def matching(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns that a user may mean by ``wanted``, by the strictest rule that has any."""
    start = fold(wanted).lstrip("# ") or wanted
    for rule in (
        lambda name: name == wanted,
        lambda name: fold(name) == start,
        lambda name: bare(name) == start.replace(" ", ""),
        lambda name: fold(name).startswith(start),
        lambda name: fold(name).partition(": ")[2].startswith(start),  # Sea-Bird's long names
    ):
        if found := [index for index, name in enumerate(names) if rule(name)]:
            return found
    return []


def date_parts(names: Sequence[str]) -> list[int]:
    """Return the columns of the year, month, day and so on, or none if a date is not split so."""
    unused = {index: bare(name) for index, name in enumerate(names)}
    parts = []
    for spellings in DATE_PARTS:
        # MM is the month and then the minute, so each column is taken once.
        index = next((index for index, name in unused.items() if name in spellings), None)
        if index is None:
            break
        parts.append(index)
        del unused[index]
    return parts if len(parts) >= 3 else []
