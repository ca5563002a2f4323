"""Limits with two ends and a total, and the one size that the gains make of them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.parallel import collectively, total
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport

KEYS = "low", "high", "total"


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit:
    """The range of an error, which is the truth less the model.

    Args:
        high: Its largest value at each point, as a field.
        low: Its least value; ``-high`` if left out.
        total: The most mass that it adds, with what it takes away counted as negative. For the
            errors of the source and the inflow, that is from the start up to any time; of the
            inflow's, only what the entering water carries counts.
    """

    high: Any
    low: Any = None
    total: float | None = None

    def __post_init__(self) -> None:
        if self.total is not None:
            check_number("total", self.total)
        ends = [end for end in (self.low, self.high) if isinstance(end, numbers.Real)]
        if len(ends) == 2 and check_number("low", ends[0]) > check_number("high", ends[1]):
            raise InputError(f"low = {self.low:g} is above high = {self.high:g}")


def as_limit(name: str, given: Any) -> Any:
    """Return a mapping as a :class:`Limit`, and anything else as it is."""
    if not isinstance(given, Mapping):
        return given
    if "high" not in given or set(given) - set(KEYS):
        raise InputError(f"{name} takes high, and optionally low and total, not {list(given)}")
    try:
        return Limit(**given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class Range(Field):
    """A :class:`Limit` on the nodes. As a field, it is the error's largest size. Collective.

    Args:
        name: What messages call it.
        limit: What the user gave.
        transport: The model.
        patch: The volume, for a depth of 1, over which errors are alike. If it is given, the size
            is no more than that of the whole total in one such patch.
    """

    low: np.ndarray
    high: np.ndarray
    _sizes: np.ndarray

    def __init__(self, name: str, limit: Limit, transport: Transport, patch: float | None = None):
        super().__init__(name, lambda x, t: self._sizes, transport.nodes)
        self.total, self._patch, self._depth = limit.total, patch, transport.depth
        self._parts = [transport.field(f"high of {name}", limit.high, signed=limit.low is not None)]
        if limit.low is not None:
            self._parts.append(transport.field(f"low of {name}", limit.low))
        self.steady = all(part.steady for part in self._parts)
        self.follows_time = any(part.follows_time for part in self._parts)
        self.is_set_by_hand = any(part.is_set_by_hand for part in self._parts)

    def update(self, t: float) -> None:
        """Sample both ends at time ``t``, and raise if they cross."""
        versions, nodes = [part.version for part in self._parts], self._nodes
        for part in self._parts:
            part.update(t)
        if versions == [part.version for part in self._parts]:
            return
        self.high = high = self._parts[0].nodal()
        self.low = low = self._parts[1].nodal() if len(self._parts) > 1 else -high
        with collectively(nodes.comm):
            for node in np.flatnonzero(low > high)[:1]:
                raise InputError(
                    f"{self.name}: low = {low[node]:g} is above high = {high[node]:g} at "
                    f"{nodes.cells.describe(nodes.coordinates[node])}, t = {t:g}"
                )
        if self.total is not None and self._patch is not None:
            most = self._most_in_patch(self.total, self._patch, t)
            high = np.minimum(high, np.maximum(low, most))
        self._sizes = nodes.with_ghosts(np.maximum(np.abs(low), np.abs(high)))
        super().update(t)
        self.version += 1  # an end may have moved though the size has not

    def _most_in_patch(self, mass: float, patch: float, t: float) -> float:
        nodes, depth = self._nodes, np.ones(1)
        with collectively(nodes.comm):
            if self._depth is not None:
                depth = self._depth.cellwise(self._depth.sample(t)).mean(axis=1).clip(0)
        volumes, lacking = depth * nodes.cells.volumes, nodes.with_ghosts((-self.low).clip(0))
        water, spare = total(nodes.comm, [volumes.sum(), volumes @ lacking[nodes.of_cells].mean(1)])
        return (mass + spare) / max(water * min(patch / nodes.cells.volume, 1), 1e-300)


def ends_of(limit: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the latest least and largest error at the owned nodes. Collective."""
    if isinstance(limit, Range):
        return limit.low, limit.high
    size = limit.nodal()
    return -size, size


def room_in(limit: Field, least: float) -> float | None:
    """Return what a limit's total, if any, leaves over the ``least`` mass that its ends allow."""
    if not isinstance(limit, Range) or limit.total is None:
        return None
    if limit.total < least - 1e-9 * abs(least):
        raise InputError(
            f"{limit.name}: total = {limit.total:g} contradicts low, which alone adds a mass of "
            f"{least:g}; raise total, or lower low"
        )
    return max(limit.total - least, 0.0)
