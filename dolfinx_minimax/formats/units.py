"""Units of length and of time, as files spell them in lower case, and as users name theirs."""

from collections.abc import Mapping

from dolfinx_minimax.errors import InputError

METRES_IN = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimeters", "centimetre", "centimetres"], 1e-2),
    **dict.fromkeys(["mm", "millimeter", "millimeters", "millimetre", "millimetres"], 1e-3),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    "us_survey_foot": 1200 / 3937,
}
SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["ms", "millisecond", "milliseconds"], 1e-3),
    "microseconds": 1e-6,
    "nanoseconds": 1e-9,
}
# In metres a second: the speeds that are not spelt as one of those lengths over a time.
SPEEDS = {
    **dict.fromkeys(["knot", "knots", "kt", "kts", "kn"], 1852 / 3600),
    **dict.fromkeys(["mph", "mi/h", "mi/hr", "miles/hour", "miles per hour"], 0.44704),
    **dict.fromkeys(["kph", "kmh", "kmph"], 1e3 / 3600),
    "mps": 1.0,
    "cmps": 1e-2,
    "fps": 0.3048,
}


def check_units(units: object) -> dict[str, str]:
    """Return the names that a user has given to some units."""
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(
        key in ("value", "length", "time", "mass") and isinstance(name, str)
        for key, name in units.items()
    ):
        raise InputError(
            'units must name those of value, length, time or mass, as in { value = "mg/L" }, '
            f"not {units!r}"
        )
    return dict(units)
