"""How wrong the model may be."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.cells import Cells
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.ranges import Limit, Range, as_limit, ends_of, room_in
from dolfinx_minimax.problem.transport import Transport

Length = float | Sequence[float] | None

_LENGTHS_IN_MESH = 20, 10, 5  # by dimension
_FLAT, _LENGTHS_ACROSS = (
    3,
    5,
)  # an axis that would hold fewer lengths than the first gets the second


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """Limits on the errors of the model.

    Each of the first three is a field (see :class:`Transport`) that limits the error's size, or
    a :class:`Limit`, or a dictionary of its arguments.

    Args:
        initial: ``q₀``, the largest error of the first estimate, in concentration.
        model: ``q``, the largest missing source or sink, in concentration per unit time.
        inflow: The largest error of the values on the boundary, in concentration.
        length: The distance through the water over which errors are alike, and so the reach of
            a sensor: one number, or one for each axis. It defaults to 1/20, 1/10 or 1/5 of the
            mesh's size in 1D, 2D or 3D. A flat mesh gets 1/5 of its thickness across, and more
            along.
        time: The time over which model errors are alike. It defaults to the time that the
            flow, diffusion and decay take to renew a patch of that length.
        velocity: The root-mean-square size of the flow's error, which the filter then learns.
        velocity_length: The distance over which that error is alike, as for ``length``. It
            defaults to half the mesh's extent along each axis.
    """

    initial: Any = 0.0
    model: Any = 0.0
    inflow: Any = 0.0
    length: Length = None
    time: float | None = None
    velocity: float = 0.0
    velocity_length: Length = None

    def __post_init__(self) -> None:
        for name in ("initial", "model", "inflow"):
            value = as_limit(f"the {name} uncertainty", getattr(self, name))
            object.__setattr__(self, name, value)
            if isinstance(value, numbers.Real):
                check_number(f"the {name} uncertainty", value, least=0)
        check_number("the velocity uncertainty", self.velocity, least=0)
        if self.time is not None:
            check_number("the correlation time", self.time, above=0)
        _lengths("the correlation length", self.length)
        _lengths("velocity_length", self.velocity_length)
        if self.velocity_length is not None and not self.velocity:
            raise InputError("velocity_length needs a velocity uncertainty above 0; give one")


class Limits:
    """An :class:`Uncertainty` sampled on a model's nodes. Collective.

    Attributes:
        initial: The size of that error, for the gains; likewise ``model`` and ``inflow``.
        ranges: By name, those of the three that were given as a :class:`Limit`.
        length: The correlation length along each axis.
        velocity_length: Likewise that of the flow's error.
    """

    def __init__(self, uncertainty: Uncertainty, transport: Transport):
        cells, self._comm = transport.nodes.cells, transport.nodes.comm
        self.length = _by_axis("the correlation length", uncertainty.length, _default_length(cells))
        patch = float(np.minimum(math.sqrt(2 * math.pi) * self.length, cells.extent).prod())
        self.ranges: dict[str, Range] = {}

        def sample(kind: str) -> Field:
            name, given = f"the {kind} uncertainty", getattr(uncertainty, kind)
            if not isinstance(given, Limit):
                return transport.field(name, given, signed=False)
            self.ranges[kind] = Range(name, given, transport, patch if kind == "initial" else None)
            return self.ranges[kind]

        self.initial, self.model, self.inflow = map(sample, ("initial", "model", "inflow"))
        self.velocity_length = _by_axis(
            "velocity_length", uncertainty.velocity_length, cells.extent / 2
        )
        self.dimension, self.time = cells.dimension, uncertainty.time
        self.velocity = float(uncertainty.velocity)
        limits = uncertainty.initial, uncertainty.model, uncertainty.inflow
        self.vanish = all(isinstance(limit, numbers.Real) and limit == 0 for limit in limits)

    def update(self, t: float) -> None:
        """Sample the limits that depend on time. Collective."""
        self.model.update(t)
        self.inflow.update(t)

    def has_total(self, kind: str) -> bool:
        """Return whether the mass of the initial, the model or the inflow error is limited."""
        return kind in self.ranges and self.ranges[kind].total is not None

    def initial_room(self, volumes: np.ndarray) -> float | None:
        """Return what the initial total leaves over the least mass, or raise. Collective."""
        low, high = ends_of(self.initial)
        least = total(self._comm, np.minimum(volumes * low, volumes * high).sum())
        return room_in(self.initial, float(least))


def as_stated(lengths: np.ndarray) -> float | list[float]:
    """Return lengths by axis as a user would give them: as one number if they are equal."""
    return lengths.tolist() if np.ptp(lengths) else float(lengths[0])


def _default_length(cells: Cells) -> np.ndarray:
    """Divide the mesh's volume into a fixed number of boxes, as near to cubes as it allows."""
    box = cells.volume / _LENGTHS_IN_MESH[cells.dimension - 1] ** cells.dimension
    lengths = np.empty(cells.dimension)
    for done, axis in enumerate(np.argsort(cells.extent)):
        even, extent = box ** (1 / (cells.dimension - done)), cells.extent[axis]
        if extent > _FLAT * (1 - 1e-5) * even or done == cells.dimension - 1:
            lengths[np.argsort(cells.extent)[done:]] = even
            break
        lengths[axis] = extent / _LENGTHS_ACROSS
        box /= lengths[axis]
    return lengths


def _lengths(name: str, given: Any) -> list[float]:
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
    parts = given if is_list else () if given is None else (given,)
    return [check_number(name, part, above=0) for part in parts]


def _by_axis(name: str, given: Length, default: np.ndarray) -> np.ndarray:
    if given is None:
        return default
    lengths = _lengths(name, given)
    if np.ndim(given) and len(lengths) != len(default):
        raise InputError(
            f"{name} has {len(lengths)} entries; give one number, or one for each of the mesh's "
            f"{len(default)} axes"
        )
    return np.full(len(default), lengths)
