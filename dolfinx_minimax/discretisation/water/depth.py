"""One depth for each cell, and the ground that is dry."""

from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport

_FILM_SHARE = 1e-3  # of the mean depth, so that any unit of length will do
_THICKEST_FILM = 0.01


@dataclass(frozen=True, eq=False)
class Level:
    """The water at one time, on this rank's part of the user's mesh.

    Attributes:
        depth: That of each cell, which is at least the film.
        dry: Whether none of each cell's nodes is deeper than the film.
        given: The user's depth at each cell's nodes, or 0 where that is negative.
    """

    depth: np.ndarray
    dry: np.ndarray
    given: np.ndarray


class Depth:
    """The level at any time; that of a model without a depth is 1. Collective, as are its methods.

    Attributes:
        film: The depth that dry ground keeps.
        is_steady: Whether the level is known never to change.
        record: The later of the two that :meth:`between_records` last used, or 0.
    """

    def __init__(self, transport: Transport, start: float):
        self._field, self._nodes = transport.depth, transport.nodes
        self.is_steady = self._field is None or self._field.steady
        self.film, self._version = 0.0, 0
        count = self._nodes.cells.owned
        ones = np.broadcast_to(1.0, self._nodes.of_cells.shape)
        self._level = Level(ones[:, 0], np.zeros(count, dtype=bool), ones)
        self.record, self._between = 0, np.empty(0)
        if self._field is not None:
            means = self._means(self._given(self._field, start))
            volumes = self._nodes.cells.volumes
            water, area = total(self._nodes.comm, [volumes @ means, volumes @ (means > 0)])
            self.film = transport.dry_depth or min(_FILM_SHARE * water / area, _THICKEST_FILM)
            if not largest(self._nodes.comm, (means > self.film).any()):
                raise InputError(
                    f"dry_depth is {self.film:g}, which leaves no cell wet at t = {start:g}; "
                    "lower it"
                )

    def at(self, t: float) -> Level:
        """Return the level, as the same object for as long as it is the same."""
        if (field := self._field) is not None:
            field.update(t)
            if field.version != self._version:
                self._version, self._level = field.version, self._as_level(field.cellwise())
        return self._level

    def between_records(self, t: float) -> np.ndarray | None:
        """Return the mean depth of a file's two records around ``t``, if there are such."""
        times = getattr(self._field.source, "times", None) if self._field else None
        if not isinstance(times, np.ndarray) or not times[0] < t < times[-1]:
            self.record = 0
            return None
        if (after := int(np.searchsorted(times, t))) != self.record:
            levels = [self.at(float(time)).depth for time in times[after - 1 : after + 1]]
            self.record, self._between = after, (levels[0] + levels[1]) / 2
        return self._between

    def _given(self, field: Field, t: float) -> np.ndarray:
        field.update(t)
        given = np.maximum(field.cellwise(), 0)
        if not largest(self._nodes.comm, (self._means(given) > 0).any()):
            raise InputError(
                f"{field.name} is 0 or negative everywhere at t = {t:g}, so there is no water. "
                "Give the height of the water column, which is positive: level minus bed"
            )
        return given

    def _means(self, given: np.ndarray) -> np.ndarray:
        integrals = self._nodes.integrals
        return np.einsum("cn,cn->c", integrals, given) / integrals.sum(axis=1)

    def _as_level(self, given: np.ndarray) -> Level:
        given = np.maximum(given, 0)
        dry = (given <= self.film).all(axis=1)
        depth = np.where(dry, self.film, np.maximum(self._means(given), self.film))
        return Level(depth, dry, given)
