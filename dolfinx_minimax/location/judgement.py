"""From the fits to a verdict, the best release, and the ranges that the readings allow."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.location.evidence import Groups
from dolfinx_minimax.location.fits import Fits, Scan
from dolfinx_minimax.location.places import Places
from dolfinx_minimax.location.source import Suspect
from dolfinx_minimax.parallel import joined, largest
from dolfinx_minimax.problem.cells import SKEW

_QUANTILE = 9.5  # of χ² at 95%, for four unknowns
_BY_CHANCE = 30.0  # the most that noise alone gains, at the best of very many places and starts
_NOISY = 4.0  # standard deviations of the misfit of noise alone
_ERRORS_OF_STATION, _FEWEST_ERRORS = 3.0, 4.0  # independent errors of the model
_TOO_LARGE = 2.0  # times the stated model error
_NEARLY_ALL = 0.9  # of the signal


class Judgement:
    """Weighs the fits of a finished scan. Collective, as are its methods.

    The model's error, the mesh's included, is what the best fit leaves beyond the noise, and at
    least the stated share of the signal. Unlike noise it does not average out: it counts as a few
    independent errors for each station that sees the plume.

    Attributes:
        least_gain: The gain of the worst release that is still plausible.
        left: The share of the signal that the best fit leaves beyond the noise.
        verdict: As in a ``Source``.
        helps: Whether the best release explains more than chance would.
    """

    def __init__(self, comm: MPI.Comm, places: Places, groups: Groups, scan: Scan, share: float):
        self._comm, self._places, self._groups, self._scan = comm, places, groups, scan
        self._whole, self._gain, self._share = groups.misfit, self.most(scan.is_possible), share
        self._count = max(len(groups) - groups.levels.shape[1], 1)
        by_station = np.bincount(groups.stations, groups.signal**2)
        seeing = np.sqrt(by_station).sum() ** 2 / max(by_station.sum(), 1e-300)
        self._errors = max(_ERRORS_OF_STATION * seeing, _FEWEST_ERRORS)

        self.least_gain, beyond_noise = self._least(self._gain), self._beyond_noise(self._gain)
        self.left = math.sqrt(beyond_noise / max(self._gain + beyond_noise, 1e-300))
        # Noise that is larger than was said gains more by chance.
        variance = 1 + beyond_noise / self._count if self.left > _NEARLY_ALL else 1
        self.helps = self._gain > _BY_CHANCE * variance
        self.verdict = "found" if self.helps else "no release"
        if self.left > (min(_TOO_LARGE * share, _NEARLY_ALL) if self.helps else 0):
            self.verdict = "unexplained"

    def most(self, among: np.ndarray) -> float:
        """Return the largest gain among some places."""
        return float(largest(self._comm, self._scan.by_place.gain[among].max(initial=0)))

    def fits_better(self, among: np.ndarray) -> bool:
        """Return whether any of these places fits clearly better than the possible ones."""
        most = self.most(among)
        return most > _BY_CHANCE and self._least(most) > self._gain

    def misfit(self, gain: np.typing.ArrayLike) -> np.ndarray:
        """Return the root-mean-square residual after a gain, as a share of that before."""
        return np.sqrt(np.clip(1 - np.divide(gain, self._whole or 1), 0, 1))

    def best(self, among: np.ndarray) -> Suspect:
        """Return the best of some places. Of equal ones it is the same on any number of ranks."""
        is_tied = among & (self._scan.by_place.gain >= (1 - 1e-9) * self.most(among))
        positions = self._places.positions[tied := np.flatnonzero(is_tied)]
        first = tied[np.argsort(positions @ SKEW[: positions.shape[1]], kind="stable")[:1]]
        found = [
            each for mine in self._comm.allgather([*map(self.suspect, first)]) for each in mine
        ]
        return min(found, key=lambda each: each.at @ SKEW[: len(each.at)])

    def suspect(self, place: int) -> Suspect:
        """Return the best fit at one of this rank's places. Not collective."""
        places, fit = self._places, self._scan.by_place.where(np.array([place]))
        return Suspect(
            places.names[place - len(places)] if places.is_candidate[place] else None,
            tuple(places.positions[place].tolist()),
            float(fit.start[0]) if fit.gain[0] else None,
            float(self._strengths(fit, fit.strength)[0]),
            float(self.misfit(fit.gain[0])),
            bool(self.helps and fit.gain[0] > max(self.least_gain, 0)),
        )

    def ranges(self) -> np.ndarray:
        """Return the ends of the plausible coordinates, start and strength, as rows."""
        scan, places, least = self._scan, self._places, max(self.least_gain, 0)
        chosen = scan.is_possible & (scan.by_place.gain > least)
        fits = Fits(*map(np.append, scan.by_place.where(chosen), scan.by_start()))
        fits = fits.where(fits.gain > least)
        leeway = np.sqrt((fits.gain - self.least_gain) / fits.curvature)
        ends = []
        for sign in (-1, 1):
            positions = places.positions[chosen] + sign * places.margins[chosen]
            strengths = self._strengths(fits, (fits.strength + sign * leeway).clip(0))
            # An error of the model that only scales the plume leaves no trace in the misfit.
            strengths *= (1 + max(self._share, self.left)) ** sign
            columns = *positions.T, fits.start, strengths
            ends.append(
                sign * largest(self._comm, [(sign * c).max(initial=-np.inf) for c in columns])
            )
        return np.column_stack(ends)

    def is_at_opening(self, suspect: Suspect) -> bool:
        """Return whether a place lies in a cell on an open boundary."""
        places = self._places
        is_there = (np.abs(places.positions - suspect.at) <= 1e-6 * places.margins).all(axis=1)
        return bool(joined(self._comm, places.is_at_opening[is_there]).any())

    def _beyond_noise(self, gain: float) -> float:
        return max(self._whole - gain - self._count - _NOISY * math.sqrt(2 * self._count), 0)

    def _least(self, gain: float) -> float:
        """Return the gain of the worst release that is plausible beside a best one with this."""
        wrong = max(self._beyond_noise(gain), self._share**2 * gain)
        return gain - _QUANTILE * (1 + wrong / self._errors)

    def _strengths(self, fits: Fits, fitted: np.ndarray) -> np.ndarray:
        if not self._groups.takes_roots:
            return fitted
        # Gusts lower the mean of square roots, so the strength is scaled to the readings' own sum.
        return fitted**2 * self._whole / fits.gain.clip(1e-300)
