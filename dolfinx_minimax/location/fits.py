"""The best strength for each place and start, by least squares in closed form."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.location.evidence import Groups
from dolfinx_minimax.location.footprints import Footprints
from dolfinx_minimax.location.places import Places
from dolfinx_minimax.parallel import total

_UNSEEN = 1e-6  # of the mean square response; below it, a place's response is numerical ripple


class Fits(NamedTuple):
    """Releases whose misfit at the strength ``q`` is ``χ₀² − gain + curvature (q − strength)²``."""

    gain: np.ndarray
    strength: np.ndarray
    curvature: np.ndarray
    start: np.ndarray

    def where(self, chosen: np.ndarray) -> "Fits":
        """Return some of them."""
        return Fits(*(column[chosen] for column in self))


class Scan:
    """Takes the footprints of each step, and keeps the best fits. Collective throughout.

    Args:
        comm: The ranks.
        places: Those to try.
        groups: What to fit.
        is_lasting: Whether a release goes on, so that groups keep their last response.

    Attributes:
        by_place: The best fit at each place.
        is_possible: Whether each place may be the answer.
    """

    def __init__(self, comm: MPI.Comm, places: Places, groups: Groups, *, is_lasting: bool):
        self._comm, self._places, self._groups, self._is_lasting = comm, places, groups, is_lasting
        self.is_possible = places.is_within & (places.is_candidate == bool(places.names))
        self.by_place = Fits(*np.zeros((4, len(places))))
        self._by_start: list[list[float]] = []
        self._finished: list[np.ndarray | float] = [0.0] * 3
        self._usual, self._was_reached = np.zeros(2), np.zeros(len(places), dtype=bool)

    def try_start(self, footprints: Footprints, start: float) -> None:
        """Fit a release that begins at this time, within the footprints' step, at every place."""
        products, squares, levels = self._sums(footprints.responses, footprints.groups)
        curvature = squares - self._places.squares(levels)
        is_seen = curvature > self._ripple(squares, 0)
        if footprints.undecayed is not None:  # a response that decay has made small is no ripple
            fitted = self._groups.fitted(footprints.undecayed, footprints.groups)
            undecayed = self._places.squares(fitted)
            self._was_reached &= self._is_lasting
            self._was_reached |= undecayed > self._ripple(undecayed, 1)
            is_seen |= self._was_reached & (curvature > _UNSEEN * squares)
        is_seen &= products > 0
        strength = np.divide(products, curvature, out=np.zeros(len(products)), where=is_seen)
        fits = Fits(strength * products, strength, curvature, np.broadcast_to(start, len(products)))

        # Of two starts that fit alike the earlier is kept, and rounding does not decide.
        better = np.flatnonzero(fits.gain > (1 - 1e-9) * self.by_place.gain)
        for kept, found in zip(self.by_place, fits, strict=True):
            kept[better] = found[better]
        if self.is_possible.any():
            best = np.argmax(np.where(self.is_possible, fits.gain, -1))
            self._by_start.append([column[best] for column in fits])
        else:
            self._by_start.append([0, 0, 0, start])

    def finish(self, footprints: Footprints) -> None:
        """Take note of the groups that are traced no further."""
        if self._is_lasting and (last := footprints.is_last).any():
            self._finished = [*self._sums(footprints.responses[:, last], footprints.groups[last])]

    def by_start(self) -> Fits:
        """Return the best fit for each start, among the possible places of all ranks."""
        rows = np.array(self._comm.allgather(self._by_start))
        return Fits(*rows[rows[..., 0].argmax(axis=0), np.arange(rows.shape[1])].T)

    def _ripple(self, squares: np.ndarray, kind: int) -> float:
        """Return the square below which a response of this kind is numerical ripple."""
        inner = squares[~self._places.is_candidate]
        amount, count = total(self._comm, [inner.sum(), len(inner)])
        self._usual[kind] = max(self._usual[kind], amount / count)
        return _UNSEEN * self._usual[kind]

    def _sums(self, responses: np.ndarray, traced: np.ndarray) -> list[np.ndarray]:
        """Return ``a·y`` and ``a·a`` at the places and ``Uᵀa`` at the nodes, for responses a."""
        groups, places = self._groups, self._places
        fitted = groups.fitted(responses, traced)
        sums = [places.values(fitted @ groups.signal[traced]), places.squares(fitted)]
        sums.append(fitted @ groups.levels[traced].toarray())
        return [new + old for new, old in zip(sums, self._finished, strict=True)]
