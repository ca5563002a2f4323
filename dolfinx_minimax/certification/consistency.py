"""Looks for readings that no errors within the stated limits can explain.

A sum of innovations is linear in the errors, like any probe, and so has a certified bound too.
The forward run picks the most suspicious sums, and the backward sweep bounds them.
"""

from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.certification.noise import IMPLAUSIBLE
from dolfinx_minimax.estimation.state import Innovations

_Scores = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Suspect:
    """The sum of a station's innovations, each over its noise, in steps ``first`` to ``last``."""

    station: str
    first: int
    last: int
    total: float
    weight: float
    surprise: float

    @property
    def key(self) -> tuple[str, int, int]:
        """Which readings it sums."""
        return self.station, self.first, self.last

    def weights(self, step: int, innovations: Innovations) -> np.ndarray:
        """Return the weights of a step's innovations in the sum."""
        if not self.first <= step <= self.last:
            return np.zeros(len(innovations.noise))
        return ((stations_of(innovations) == self.station) & _kept(innovations)) / innovations.noise

    def verdict(
        self, reach: np.ndarray, noise: float, start: float, end: float, against: str
    ) -> str | None:
        """Return what is wrong, if the sum lies beyond its reach upwards or downwards."""
        explicable = reach[int(self.total < 0)] + IMPLAUSIBLE * noise
        if abs(self.total) <= explicable:
            return None
        return (
            f"between t = {start:.10g} and {end:.10g}, {self.station} read "
            f"{abs(self.total) / self.weight:.3g} {'above' if self.total > 0 else 'below'} the "
            f"{against} on average, but the stated limits and noise explain at most "
            f"{explicable / self.weight:.3g}"
        )


class Watch:
    """Keeps each station's innovations, summed over each step."""

    def __init__(self) -> None:
        self._series: dict[str, array] = {}

    def add(self, step: int, innovations: Innovations) -> None:
        """Note a step's innovations."""
        kept = _kept(innovations)
        names, station = np.unique(stations_of(innovations)[kept], return_inverse=True)
        weights = 1 / innovations.noise[kept]
        terms = weights * (innovations.values - innovations.forecasts)[kept], weights
        variances = 1 + (weights * innovations.spreads[kept]) ** 2
        sums = [np.bincount(station, column) for column in (*terms, variances)]
        for name, *row in zip(names, *sums, strict=True):
            self._series.setdefault(name, array("d")).extend([step, *row])

    def suspects(self) -> list[Suspect]:
        """Return the most surprising step, short spell and long spell, and the largest sum."""

        def surprises(length: int, totals: np.ndarray, variances: np.ndarray) -> _Scores:
            spell = "step" if length == 1 else "short" if length < 16 else "long"
            # The last does without the spread, which the paper's method overstates.
            return {spell: abs(totals) / np.sqrt(variances), "largest": abs(totals) / length**0.5}

        return self._best(surprises)

    def extremes(self) -> list[Suspect]:
        """Return the highest and the lowest sum, since limits may differ between the two sides."""
        return self._best(lambda n, totals, _: {"up": totals / n**0.5, "down": -totals / n**0.5})

    def _best(self, score: Callable[[int, np.ndarray, np.ndarray], _Scores]) -> list[Suspect]:
        best: dict[str, Suspect] = {}
        for name, series in self._series.items():
            steps, *columns = np.reshape(series, (-1, 4)).T
            running = np.pad(np.cumsum(columns, axis=1), ((0, 0), (1, 0)))
            for length in {min(2**k, len(steps)) for k in range(len(steps).bit_length() + 1)}:
                totals, weights, variances = running[:, length:] - running[:, :-length]
                for kind, scores in score(length, totals, variances).items():
                    # Rounded, so that the number of ranks cannot decide between equals.
                    surprises = scores.astype(np.float32)
                    at = int(np.argmax(surprises))
                    if kind not in best or surprises[at] > best[kind].surprise:
                        span = int(steps[at]), int(steps[at + length - 1])
                        best[kind] = Suspect(name, *span, totals[at], weights[at], surprises[at])
        return list({s.key: s for _, s in sorted(best.items())}.values())


def _kept(innovations: Innovations) -> np.ndarray:
    return ~(innovations.rejected | innovations.dry)


def stations_of(innovations: Innovations) -> np.ndarray:
    """Return each reading's station, taking a whole region for one."""
    stations = innovations.stations.copy()
    in_region = stations == ""
    for source in np.unique(innovations.sources[in_region]):
        stations[in_region & (innovations.sources == source)] = f"region {source + 1}"
    return stations
