"""What the headings of a meter's table say: which column is which, and in what unit."""

import re

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.variables import speed_in
from dolfinx_minimax.formats.tables.layout import TableLayout
from dolfinx_minimax.formats.tables.names import bare, fold, stem
from dolfinx_minimax.formats.tables.options import quoted
from dolfinx_minimax.formats.tables.roles import column_error
from dolfinx_minimax.formats.units import METRES_IN, SECONDS_IN, SPEEDS

NAMES = {
    "u": ("u", "east", "eastward", "vx"),
    "v": ("v", "north", "northward", "vy"),
    "w": ("w", "up", "upward", "vz"),
    "speed": ("speed", "windspeed", "currentspeed", "wspd", "ws", "spd"),
    "direction": ("direction", "dir", "winddirection", "winddir", "currentdirection", "wdir", "wd"),
}
_SHORT = {"ms": "m/s", "cms": "cm/s", "mms": "mm/s", "fts": "ft/s"}
# The longest first, or mms-1 would be metres a millisecond.
_LENGTH, _TIME = "|".join(sorted(METRES_IN, key=len, reverse=True)), "|".join(SECONDS_IN)
_UNIT = re.compile(
    rf"(?<![a-z])(?:(?P<length>{_LENGTH})(?: ?/ ?| per |[ .*]*(?=[a-z]+[*^]*-1)| (?=[sh]\b))"
    rf"(?P<time>{_TIME})(?:[*^]*-1)?|(?P<word>{'|'.join([*SPEEDS, *_SHORT])}))(?![a-z\d/^-])"
    r"|(?P<glued>knots|kts|mph|kmh|kph)\b"
)
# A remark or a quotient may be a unit that is not known.
_DOUBTFUL = re.compile(r"[(\[{,]\s*([^)\]}]+)|([a-z]+ ?/ ?[a-z]+|\bbft\b|beaufort)")
_MEAN = re.compile(r"avg|ave|average|mean")
_EXTREME = re.compile(r"\b(max(imum)?|(?<!\d[ -])min(imum)?|gusts?|peak|lull)\b")
_SPREAD = re.compile(r"\b(std|sd|st?d?dev|deviation|sigma|variance|err(or)?|qc|flag|quality)\b")


def choose_columns(
    layout: TableLayout, named: dict[str, str], direction: str | None, dimension: int, own: bool
) -> dict[str, str]:
    """Return the name of the column of each role that is needed.

    ``own`` says that the headings' own units count, since the user has given none.
    """
    found = {role: _called(usual, layout.names, own) for role, usual in NAMES.items()}
    found |= {role: [name] for role, name in named.items()}
    needed = ["speed", "direction"] if direction else [*"uv"[:dimension]]
    if not direction and not found["u"] and found["direction"]:
        raise InputError(
            'say what its directions mean: direction = "from" where the flow comes from, as is '
            'usual for wind, or direction = "towards" where it goes, as is usual for currents'
        )
    needed += ["w"] * (dimension == 3 and bool(found["w"]))
    for role in needed:
        if len(found[role]) != 1:
            problem = (
                f"{quoted(found[role])} could each give {role}"
                if found[role]
                else f"no column is called {role}. A meter's table has u and v, or speed and "
                "direction together with the option direction"
            )
            mend = f'name the column with columns = {{ {role} = "..." }}'
            raise column_error(layout, f"{problem}; {mend}")
    return {role: found[role][0] for role in needed}


def speed_scale(heading: str) -> float:
    """Return the metres a second in the unit that a heading states, or 1 if it states none."""
    scales = _scales(heading)
    if len(scales) > 1:
        raise InputError(f"'{heading}' states several units. Set units to that of its numbers")
    if scales:
        return scales.pop()
    for remark, word in _DOUBTFUL.findall(_plain(heading)):
        if not _MEAN.fullmatch(unit := (remark or word).strip()):
            return speed_in(unit, heading)
    return 1.0


def check_degrees(heading: str) -> None:
    """Refuse directions in another unit."""
    if other := re.search(r"\b(rad(ians?|s)?|gon|mils?)\b", fold(heading)):
        unit = "radians" if other[0].startswith("rad") else other[0]
        raise InputError(f'column "{heading}" is in {unit}; give directions in degrees')


def _called(usual: tuple[str, ...], names: list[str], own: bool) -> list[str]:
    """Return the columns that may hold a quantity itself, and not its spread or its extremes."""
    names = [name for name in names if not _SPREAD.search(fold(name))]
    found = [n for n in names if bare(re.sub(r" (ms|m s|mps|m s-1)$", "", stem(n))) in usual]
    found = found or [name for name in names if bare(_without_unit(name)) in usual]
    found = [name for name in found if not _EXTREME.search(_without_unit(name))] or found
    words = {re.sub(r"\W", "", _without_unit(name)) for name in found}
    units = {max(_scales(name), default=0) for name in found} - {0}
    is_one_in_several_units = own and len(words) == 1 and len(units) == len(found)
    return found[-1:] if is_one_in_several_units else found


def _plain(heading: str) -> str:
    return fold(heading).replace("−", "-").replace("·", " ")


def _without_unit(heading: str) -> str:
    return _UNIT.sub("", _plain(heading))


def _scales(heading: str) -> set[float]:
    units = (
        match["word"] or match["glued"] or f"{match['length']}/{match['time']}"
        for match in _UNIT.finditer(_plain(heading))
    )
    return {speed_in(_SHORT.get(unit, unit), heading) for unit in units}
