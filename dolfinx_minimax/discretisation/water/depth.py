"""One depth for each cell, and the ground that is dry."""

from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.cells import over_rows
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
        given: The user's depth at each cell's nodes, which may be negative.
        version: Tells it from the other levels of a run.
    """

    depth: np.ndarray
    dry: np.ndarray
    given: np.ndarray
    version: int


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
        self._records = getattr(self._field and self._field.source, "times", None)
        self.film, self.record, self._between = 0.0, 0, np.empty(0)
        ones = np.broadcast_to(1.0, self._nodes.of_cells.shape)
        self._level = Level(ones[:, 0], np.zeros(len(ones), dtype=bool), ones, 0)
        self._start = self._first_known = start
        if self._field is not None:
            self._choose_film(self._field, transport.dry_depth)

    def at(self, t: float) -> Level:
        """Return the level."""
        if (field := self._field) is not None:
            field.update(self._first_known if t == self._start else t)
            if field.version != self._level.version:
                self._level = self._as_level(field.cellwise(), field.version)
        return self._level

    def check_start(self) -> None:
        """Raise if the files do not reach back to the start, as a resumed run's need not."""
        if self._field is not None and self._first_known != self._start:
            self._field.update(self._start)

    def between_records(self, t: float) -> np.ndarray | None:
        """Return the mean depth of a file's two records around ``t``, if there are such."""
        if (times := self._records) is None or not times[0] < t < times[-1]:
            self.record = 0
            return None
        if (after := int(np.searchsorted(times, t))) != self.record:
            levels = [self.at(float(time)).depth for time in times[after - 1 : after + 1]]
            self.record, self._between = after, (levels[0] + levels[1]) / 2
        return self._between

    def _choose_film(self, field: Field, given: float | None) -> None:
        try:
            field.update(self._start)
        except InputError:
            if self._records is None or self._records[0] <= self._start:
                raise
            self._first_known = float(self._records[0])
            field.update(self._first_known)
        comm, volumes, t = self._nodes.comm, self._nodes.cells.volumes, self._first_known
        means = self._means(field.cellwise().clip(0))
        water, area = total(comm, [volumes @ means, volumes @ (means > 0)]).tolist()
        if not water:
            raise InputError(
                f"{field.name} is 0 or negative everywhere at t = {t:g}, so there is no water. "
                "Give the height of the water column, which is positive: level minus bed"
            )
        # Files may be renewed as a run goes on, so the film must not depend on what they hold.
        usual = _FILM_SHARE * water / area if self._records is None else _THICKEST_FILM
        self.film = given or min(usual, _THICKEST_FILM)
        if not largest(comm, (means > self.film).any()):
            raise InputError(
                f"dry_depth is {self.film:g}, which leaves no cell wet at t = {t:g}; lower it"
            )

    def _means(self, given: np.ndarray) -> np.ndarray:
        integrals = self._nodes.integrals
        return np.einsum("cn,cn->c", integrals, given) / over_rows(np.add, integrals)

    def _as_level(self, given: np.ndarray, version: int) -> Level:
        dry = over_rows(np.maximum, given) <= self.film
        depth = np.where(dry, self.film, np.maximum(self._means(given.clip(0)), self.film))
        return Level(depth, dry, given, version)
