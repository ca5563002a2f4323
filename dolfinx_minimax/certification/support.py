"""The most that errors within their limits can add to a sum ``a·e``."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.parallel import joined, largest, total

_MOST_KEPT = 2_000_000  # weights; more are put into bins, which costs at most 1%
_BINS, _BINS_IN_OCTAVE = 8192, 64


class Box(NamedTuple):
    """The errors of one kind in one step, at this rank's nodes.

    Attributes:
        kind: "initial", "model" or "inflow".
        step: The step's number.
        low: Their least values.
        high: Their largest.
        masses: The mass that a unit of each adds, or None if the total is not limited.
    """

    kind: str
    step: int
    low: np.ndarray
    high: np.ndarray
    masses: np.ndarray | None

    @property
    def least_mass(self) -> float:
        """This rank's part of the least mass that they can add."""
        masses = 0 if self.masses is None else self.masses
        return float(np.minimum(masses * self.low, masses * self.high).sum())


class Support:
    """Finds the largest ``a·e`` and ``−a·e`` of some columns, as the steps' weights come in.

    Without a total, that is a sum. With one, errors start from their least mass, and the ``room``
    that is left goes to those which gain most for their mass. The methods are collective.

    Attributes:
        half_widths: This rank's part of half the range of ``a·e``, if the total is left aside.
    """

    def __init__(self, comm: MPI.Comm, columns: int, room: float | None):
        self._comm, self._room = comm, room
        self._sums, self.half_widths = np.zeros((2, columns)), np.zeros(columns)
        self._offers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._kept, self._bins = 0.0, np.empty((3, 0))

    def add(self, box: Box, weights: np.ndarray, columns: np.ndarray) -> None:
        """Take in the weights that these columns put on a box."""
        low, high = box.low, box.high
        spread = (high - low) / 2 @ np.abs(weights)
        self.half_widths[columns] += spread
        if box.masses is not None and self._room is not None:
            ranked = (box.masses > 0) & (high > low)
            rates = weights[ranked] / box.masses[ranked, None]
            places = columns + (rates < 0) * self._sums.shape[1]
            capacities = np.repeat((box.masses * (high - low))[ranked], len(columns))
            self._offers.append((places.ravel(), np.abs(rates).ravel(), capacities))
            self._kept += float(total(self._comm, rates.size))
            if self._kept > _MOST_KEPT:
                self._fill_bins()
            high = np.where(ranked, low, high)
            spread = (high - low) / 2 @ np.abs(weights)
        middle = (high + low) / 2 @ weights
        self._sums[:, columns] += [spread + middle, spread - middle]

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the largest values, and the gains of a further unit of mass, a row a sign."""
        sums, prices = total(self._comm, self._sums), np.zeros(self._sums.shape)
        if self._room is not None and (self._offers or self._bins.size):
            for place, (rates, capacities, gains) in enumerate(self._ranked()):
                gain, prices.flat[place] = _best_use(rates, capacities, gains, self._room)
                sums.flat[place] += gain
        return sums, prices

    def _fill_bins(self) -> None:
        if not self._bins.size:
            self._bins = np.zeros((3, self._sums.size * _BINS))
        while self._offers:
            places, rates, capacities = self._offers.pop()
            # No edge is at a round rate, where rounding would decide the bin of many.
            bins = _BINS_IN_OCTAVE * np.log2(rates.clip(1e-300)) + _BINS / 2 + 0.9
            bins = places * _BINS + bins.clip(0, _BINS - 1).astype(int)
            np.maximum.at(self._bins[0], bins, rates)
            np.add.at(self._bins[1], bins, capacities)
            np.add.at(self._bins[2], bins, capacities * rates)

    def _ranked(self) -> list[np.ndarray]:
        """Return for each sign and column the offers' rates, capacities and gains, best first."""
        comm, count = self._comm, self._sums.size
        if self._bins.size:
            bins = np.vstack([largest(comm, self._bins[:1]), total(comm, self._bins[1:])])
            return list(bins.reshape(3, count, _BINS)[..., ::-1].swapaxes(0, 1))
        places, rates, capacities = (
            joined(comm, np.concatenate(parts)) for parts in zip(*self._offers, strict=True)
        )
        order = np.lexsort((-rates, places))
        offers = np.array([rates, capacities, rates * capacities])[:, order]
        return np.split(offers, np.searchsorted(places[order], np.arange(1, count)), axis=1)


def _best_use(
    rates: np.ndarray, capacities: np.ndarray, gains: np.ndarray, room: float
) -> tuple[float, float]:
    """Take offers in turn while there is room. Return the gain, and the rate of the last."""
    whole = int(np.searchsorted(np.cumsum(capacities), room, side="right"))
    price = float(rates[whole]) if whole < len(rates) else 0.0
    return gains[:whole].sum() + price * (room - capacities[:whole].sum()), price


def extremes(
    comm: MPI.Comm, boxes: list[tuple[Box, np.ndarray]], room: float | None, price: float
) -> list[np.ndarray]:
    """Return the errors of one kind that make ``a·e`` largest, given its price. Collective."""
    if room is None:
        return [(b.high + b.low + np.sign(a) * (b.high - b.low)) / 2 for b, a in boxes]
    shares, masses = [], np.zeros(2)
    for box, weights in boxes:
        assert box.masses is not None
        cost = price * box.masses.clip(0)
        is_tied = (cost > 0) & (np.abs(weights - cost) <= 1e-12 * cost)
        shares.append(np.array([(weights > cost) & ~is_tied, is_tied]) * (box.high - box.low))
        masses += shares[-1] @ box.masses.clip(0)
    taken, tied = total(comm, masses)
    part = np.clip((room - taken) / tied, 0, 1) if tied else 0
    return [box.low + s[0] + part * s[1] for (box, _), s in zip(boxes, shares, strict=True)]
