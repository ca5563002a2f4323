"""What the sensors reported."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_minimax.errors import InputError, check_number

Kernel = Callable[[np.ndarray], np.ndarray]


class Readings:
    """Readings of point sensors, fixed or moving, at any times and in any order.

    Give every rank the same readings. The arrays are read-only copies.

    Args:
        times: When each reading was taken, or one time for all.
        points: Where, one row of coordinates for each reading, or one position for all.
        values: What was read. A NaN marks a missing reading, which is skipped.
        noise: The largest root-mean-square error of each reading, or one for all.
        stations: The name of each reading's sensor, or one name for all.
        flagged: Which of the missing readings a quality flag has ruled out.
        below_limit: Which readings stand for one below a detection limit.
        zone: The time zone that was taken for a file's dates, in words.
        kernel: A function ``h`` of offsets, with shape ``(3, n)``. With it, a sensor at ``x``
            reads ``∫ h(x − z) u(z) dz`` in place of ``u(x)``.
        held_out: Stations whose readings are compared with the forecast but never assimilated,
            or True for all.
        offset: The largest constant error of each station, which the filter then learns.
    """

    def __init__(
        self,
        times: ArrayLike,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        *,
        stations: str | Sequence[str] | np.ndarray | None = None,
        flagged: ArrayLike = False,
        below_limit: ArrayLike = False,
        zone: str | None = None,
        kernel: Kernel | None = None,
        held_out: bool | str | Sequence[str] = False,
        offset: float = 0.0,
    ):
        self.values = _column("values", values, np.size(values))
        count = len(self.values)
        self.times = _column("times", times, count)
        self.noise = _column("noise", noise, count)
        self.stations = _column("stations", "" if stations is None else stations, count, object)
        self.flagged = _column("flagged", flagged, count, bool)
        self.below_limit, self.zone = _column("below_limit", below_limit, count, bool), zone
        self.points = _floats("points", points)
        if self.points.ndim > 2:
            raise InputError("points must have one row of coordinates for each reading")
        self.kernel, self.offset = kernel, check_number("offset", offset, least=0)
        self.held_out = _column("held_out", _among(self.stations, held_out), count, bool)

        present = ~np.isnan(self.values)
        if (present & self.flagged).any():
            raise InputError("a flagged reading is not used, so its value must be NaN")
        for name, valid, demand in (
            ("values", np.isfinite(self.values), "finite"),
            ("times", np.isfinite(self.times), "finite"),
            ("noise", np.isfinite(self.noise) & (self.noise > 0), "above 0"),
        ):
            if (bad := np.flatnonzero(present & ~valid)).size:
                value = getattr(self, name)[bad[0]]
                raise InputError(f"{name} must be {demand}, but reading {bad[0]} has {value:g}")

    def __len__(self) -> int:
        return len(self.values)

    def positions(self, dimension: int) -> np.ndarray:
        """Return one row of three coordinates for each reading, in a mesh of this dimension."""
        points = self.points
        if dimension == 1 and points.shape == (len(self),):
            points = points[:, None]
        points = pad_points(points, dimension)
        if len(points) not in (1, len(self)):
            raise InputError(f"there are {len(points)} points for {len(self)} values")
        return np.broadcast_to(points, (len(self), 3))


@dataclass(frozen=True, eq=False)
class RegionReadings:
    """A reading at every node of a region, once in each time step, as from a camera.

    Args:
        region: Takes cell midpoints, with shape ``(3, n)``, and says which cells are observed.
        values: What is read, as a field: see :class:`Transport`. NaN marks a missing reading.
        noise: The largest root-mean-square error of one reading, as a field: ``r^(−1/2)`` in
            the paper's terms.
        kernel: As for :class:`Readings`.
    """

    region: Callable[[np.ndarray], np.ndarray]
    values: Any
    noise: Any
    _: KW_ONLY
    kernel: Kernel | None = None


AnyReadings = Readings | RegionReadings | Sequence[Readings | RegionReadings] | None


def as_sets(readings: AnyReadings) -> tuple[Readings | RegionReadings, ...]:
    """Return one set of readings, several or none as a tuple."""
    sets = readings if isinstance(readings, Sequence) else () if readings is None else (readings,)
    for given in sets:
        if not isinstance(given, Readings | RegionReadings):
            raise InputError(f"expected Readings or RegionReadings, not {type(given).__name__}")
    return tuple(sets)


def pad_points(points: ArrayLike, dimension: int) -> np.ndarray:
    """Return points as rows of three coordinates, as DOLFINx wants them."""
    rows = np.atleast_2d(_floats("points", points))
    padded = np.zeros((len(rows) if rows.size else 0, 3))
    if rows.size:
        if not dimension <= rows.shape[1] <= 3 or rows[:, dimension:].any():
            raise InputError(
                f"a position has {rows.shape[1]} coordinate(s), but the mesh has {dimension}"
            )
        padded[:, : rows.shape[1]] = rows
    return padded


def _among(stations: np.ndarray, names: bool | str | Sequence[str]) -> bool | list[bool]:
    if isinstance(names, bool):
        return names
    wanted = {names} if isinstance(names, str) else set(names)
    if unknown := wanted - set(stations):
        known = ", ".join(repr(name) for name in list(dict.fromkeys(stations))[:20])
        raise InputError(f"held_out names {unknown.pop()!r}, but the stations are {known}")
    return [station in wanted for station in stations]


def _floats(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    array.flags.writeable = False
    return array


def _column(name: str, values: Any, count: int, dtype: type = float) -> np.ndarray:
    array = _floats(name, values) if dtype is float else np.array(values, dtype=dtype)
    if array.ndim > 1 or array.size not in (1, count):
        raise InputError(f"{name} has shape {array.shape}; give one entry, or one for each value")
    return np.broadcast_to(array, (count,))
