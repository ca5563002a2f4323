"""The errors that users meet, and the checks that raise them."""

import importlib
import math
import numbers
from types import ModuleType


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the mend."""


class ConvergenceError(RuntimeError):
    """The Schwarz iteration or the filter failed on valid input."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise InputError(
            f"this needs {module}, which could not be loaded ({error}). Install the extra "
            f"'{extra}': in the dolfinx_minimax checkout, run  pip install '.[{extra}]'"
        ) from error


def check_number(
    name: str, value: object, *, above: float = -math.inf, least: float = -math.inf
) -> float:
    """Return ``value`` as a finite float, larger than ``above`` and no less than ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")
    if number < least:
        raise InputError(f"{name} must be {least:g} or more, not {number:g}")
    return number


def check_count(name: str, value: object) -> int:
    """Return ``value`` as a whole number of 1 or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}")
    return int(value)
