"""The quality flags of a NetCDF variable."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_minimax.formats.netcdf import named_in, text, unpack
from dolfinx_minimax.formats.tables.companions import find_companions
from dolfinx_minimax.formats.tables.verdicts import of_flag

_FLAG = re.compile(r"(^|[_ ])(qc|qartod|flags?|quality_control)($|[_ ])", re.IGNORECASE)


def is_numeric(variable: Any) -> bool:
    """Return whether a variable holds numbers."""
    return np.dtype(variable.dtype).kind in "iuf"


def is_flag(variable: Any) -> bool:
    """Return whether a variable holds flags, by its name or by its attributes."""
    return _is_called_flag(variable) or bool(text(variable, "flag_meanings"))


def flags_of(variable: Any, coordinates: Sequence[Any]) -> list[tuple[str, Any]]:
    """Return the flags of a variable and of its coordinates, each with a name for its column."""
    own = _linked(variable)
    linked = {each.name: each for owner in coordinates for each in _linked(owner)}
    linked |= {each.name: each for each in own}
    found = [(f"{variable.name} qc", each) for each in linked.values()]
    if own:
        return found
    variables = variable.group().variables
    names = list(variables)
    free = [i for i, name in enumerate(names) if name not in linked and name != variable.name]
    beside = find_companions(names, free, names.index(variable.name))
    unlinked = [names[i] for kind, each in beside.items() if kind != "limit" for i in each]
    return found + [(name, variables[name]) for name in unlinked]


def meanings(flags: Any) -> np.ndarray:
    """Return each flag, followed by what the file says it means."""
    if not is_numeric(flags):
        return np.asarray(flags[...]).astype(str)
    codes, masks = (
        [int(float(each)) for each in re.findall(r"-?\d+\.?\d*", text(flags, key))]
        for key in ("flag_values", "flag_masks")
    )
    said = text(flags, "flag_meanings").split()

    def label(code: float) -> str:
        if np.isnan(code):
            return ""
        if not masks:
            return f"{code:g} {dict(zip(codes, said, strict=False)).get(int(code), '')}".strip()
        tests = zip(masks, codes or masks, said, strict=False)
        held = [word for mask, wanted, word in tests if int(code) & mask == wanted]
        return f"{code:.0f} {' '.join(held) or 'as bits'}" if code or held else ""

    values, place = np.unique(unpack(flags), return_inverse=True)
    return np.array(list(map(label, values)))[place].reshape(flags.shape)


def _is_called_flag(variable: Any) -> bool:
    return bool(_FLAG.search(f"{variable.name} {text(variable, 'standard_name')}"))


def _linked(variable: Any) -> list[Any]:
    everything = variable.group().variables.values()
    beside = [each for each in everything if each.name.lower() == f"{variable.name}_qc".lower()]
    # IOOS packs the result of every test into the digits of one number.
    flags = [
        each
        for each in named_in(variable, "ancillary_variables") + beside
        if is_flag(each) and not each.name.endswith("_tests")
    ]
    # Other flags tell such things as the mode of processing.
    of_quality = [
        each
        for each in flags
        if _is_called_flag(each) or any(map(of_flag, text(each, "flag_meanings").split()))
    ]
    return of_quality or list(filter(is_numeric, flags))
