"""The most that errors within their limits can add to a sum ``a·e``."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.parallel import joined, largest, total

_MOST_KEPT = 2_000_000  # weights; more are put into bins, which costs at most 1%
_BINS, _BINS_IN_OCTAVE = 8192, 64
_OCTAVES = _BINS // _BINS_IN_OCTAVE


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

    Args:
        comm: The ranks.
        columns: How many there are.
        room: What the total, if any, leaves over the least mass.
        is_summed: Whether :meth:`finish` is needed.
        is_gauged: Whether :meth:`half_widths` is.
    """

    def __init__(
        self, comm: MPI.Comm, columns: int, room: float | None, *, is_summed: bool, is_gauged: bool
    ):
        self._comm, self._room, self._is_summed = comm, room, is_summed
        self._sums = np.zeros((2, columns))
        self._octaves = np.zeros(
            (2, 0 if room is None or not is_gauged else self._sums.size * _OCTAVES)
        )
        self._offers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._kept, self._bins = 0.0, np.empty((3, 0))

    def add(self, box: Box, weights: np.ndarray, columns: np.ndarray) -> None:
        """Take in the weights that these columns put on a box."""
        low, high = box.low, box.high
        if box.masses is not None and self._room is not None:
            ranked = (box.masses > 0) & (high > low)
            rates = weights[ranked] / box.masses[ranked, None]
            places = columns + (rates < 0) * self._sums.shape[1]
            capacities = np.repeat((box.masses * (high - low))[ranked], len(columns))
            self._offer(places.ravel(), np.abs(rates).ravel(), capacities)
            high = np.where(ranked, low, high)
        spread, middle = (high - low) / 2 @ np.abs(weights), (high + low) / 2 @ weights
        self._sums[:, columns] += [spread + middle, spread - middle]

    def half_widths(self, columns: np.ndarray) -> np.ndarray:
        """Return half the range of ``a·e`` so far. With a total, it may be up to half too low."""
        sums = total(self._comm, self._sums[:, columns])
        if self._room is not None:
            octaves = self._octaves.reshape(2, 2, -1, _OCTAVES)[:, :, columns, ::-1]
            capacities, gains = total(self._comm, octaves)
            before = np.cumsum(np.insert(capacities, 0, 0, axis=2), axis=2)[..., :-1]
            taken = np.clip(self._room - before, 0, capacities)
            sums += (gains * (taken / capacities.clip(1e-300))).sum(axis=2)
        return sums.mean(axis=0)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the largest values, and the gains of a further unit of mass, a row a sign."""
        sums, prices = total(self._comm, self._sums), np.zeros(self._sums.shape)
        if self._room is not None and (self._offers or self._bins.size):
            for place, (rates, capacities, gains) in enumerate(self._ranked()):
                gain, prices.flat[place] = _best_use(rates, capacities, gains, self._room)
                sums.flat[place] += gain
        return sums, prices

    def _offer(self, places: np.ndarray, rates: np.ndarray, capacities: np.ndarray) -> None:
        if self._octaves.size:
            octaves = places * _OCTAVES + _bins_of(rates) // _BINS_IN_OCTAVE
            np.add.at(self._octaves[0], octaves, capacities)
            np.add.at(self._octaves[1], octaves, capacities * rates)
        if self._is_summed:
            self._offers.append((places, rates, capacities))
            self._kept += float(total(self._comm, rates.size))
            if self._kept > _MOST_KEPT:
                self._fill_bins()

    def _fill_bins(self) -> None:
        if not self._bins.size:
            self._bins = np.zeros((3, self._sums.size * _BINS))
        while self._offers:
            places, rates, capacities = self._offers.pop()
            bins = places * _BINS + _bins_of(rates)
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


def _bins_of(rates: np.ndarray) -> np.ndarray:
    # No edge is at a round rate, where rounding would decide the bin of many.
    bins = _BINS_IN_OCTAVE * np.log2(rates.clip(1e-300)) + _BINS / 2 + 0.9
    return bins.clip(0, _BINS - 1).astype(int)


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
