"""What the readings show beyond the model's own forecast, averaged into groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.location.search import Search
from dolfinx_minimax.problem.readings import Readings

_CLEAN = 0.2  # the quantile of an intermittent record that is its background
_FAINT = 3.0  # noises; a square root would make a plume of smaller readings
_SPIKE = 2.0  # how far a spike stands out of its neighbours, in their size


class Excess(NamedTuple):
    """The usable readings less the free run, in the order of the steps.

    Attributes:
        steps: The number of each one's step.
        rows: Its place among that step's readings.
        stations: The name of its station.
        positions: Where it was taken.
        values: What the model does not account for.
        noise: Its root-mean-square error.
        offsets: The limit of its station's offset.
        below: Whether it is below a detection limit. Its value is then how far the model is from
            that range.
    """

    steps: np.ndarray
    rows: np.ndarray
    stations: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    offsets: np.ndarray
    below: np.ndarray

    @classmethod
    def of(cls, steps: Sequence[Innovations], sets: Sequence[Readings], dimension: int) -> "Excess":
        """Take the innovations of all steps of a free run, or raise if none is of use."""

        def column(name: str) -> np.ndarray:
            return np.concatenate([getattr(step, name) for step in (Innovations.none(), *steps)])

        counts = [len(step.values) for step in steps]
        numbers = np.repeat(np.arange(1, len(steps) + 1), counts)
        given = np.cumsum([0, *map(len, sets)])[column("sources")] + column("indices")
        usable = ~(np.concatenate([each.held_out for each in sets])[given] | column("dry"))
        if not usable.any():
            raise InputError(
                "there are no readings to go by: all are missing, held out, dry, outside the mesh "
                "or outside the time of the run"
            )
        below = np.concatenate([each.below_limit for each in sets])[given]
        values, forecasts = column("values"), column("forecasts")
        values = np.where(below, forecasts.clip(0, 2 * values), values)
        found = cls(
            numbers,
            np.arange(len(numbers)) - numbers.searchsorted(numbers),
            column("stations").astype(str),
            np.vstack([each.positions(dimension) for each in sets])[given, :dimension],
            values - forecasts,
            column("noise"),
            np.array([each.offset for each in sets])[column("sources")],
            below,
        )
        return found._where(usable)

    def without_spikes(self, gate: float) -> "Excess":
        """Leave out each lone reading that is this many noises from its station's neighbours."""
        usual = self.values.copy()
        for rows in self.by_station():
            usual[rows] = scipy.ndimage.median_filter(self.values[rows], 3, mode="mirror")
        far = gate * np.sqrt(2) * self.noise + _SPIKE * np.abs(usual)
        return self._where(np.abs(self.values - usual) <= far)

    def by_station(self) -> list[np.ndarray]:
        """Return the rows of each station."""
        return [np.flatnonzero(self.stations == name) for name in np.unique(self.stations)]

    def _where(self, chosen: np.ndarray) -> "Excess":
        return Excess(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class Groups:
    """Means of each station's readings over windows of time, scaled so that their noise is 1.

    The misfit of residuals ``r`` is ``|r|² − |Uᵀr|²``, which is what the best offsets leave.

    Attributes:
        excess: The readings.
        of_readings: The group of each.
        shares: Its weight in that group's mean.
        takes_roots: Whether the square roots of the means are fitted.
        scales: One over the noise of what is fitted.
        values: What is fitted, times the scale.
        stations: The number of each group's station.
        levels: ``U``, with a column for each station that has an offset or a background.
    """

    excess: Excess
    of_readings: np.ndarray
    shares: np.ndarray
    takes_roots: bool
    scales: np.ndarray
    values: np.ndarray
    stations: np.ndarray
    levels: sparse.csr_array

    @classmethod
    def of(cls, excess: Excess, search: Search, steps_in_window: int) -> "Groups":
        """Average the readings, with the backgrounds and the gusts that the search names."""
        _, first, station = np.unique(excess.stations, return_index=True, return_inverse=True)
        keys = (excess.steps - 1) // steps_in_window * len(first) + station
        keys, group = np.unique(keys, return_inverse=True)
        # The errors of readings below a limit do not average out.
        alike = np.where(excess.below, np.bincount(group, excess.below)[group], 1)
        weights = excess.noise**-2.0 / alike
        stations, precisions = keys % len(first), np.bincount(group, weights)
        shares, scales = weights / precisions[group], np.sqrt(precisions)
        limits = np.where(search.background, np.inf, excess.offsets[first])

        if search.intermittent:
            values = np.sqrt(np.bincount(group, shares * _gusts(excess, limits > 0)))
            scales, limits = np.sqrt(scales), np.zeros(len(first))
        else:
            values = np.bincount(group, shares * excess.values)
        free = np.flatnonzero(limits)
        sizes = np.sqrt(np.bincount(stations, scales**2)[free] + limits[free] ** -2.0)
        levels = sparse.csr_array((scales, (np.arange(len(keys)), stations)))[:, free]
        levels = sparse.csr_array(levels.multiply(1 / sizes))
        found = search.intermittent, scales, scales * values, stations, levels
        return cls(excess, group, shares, *found)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def first_steps(self) -> np.ndarray:
        """The number of the step of each one's earliest reading."""
        return self.excess.steps[np.unique(self.of_readings, return_index=True)[1]]

    @cached_property
    def signal(self) -> np.ndarray:
        """The values less the offsets that fit them best."""
        return self.values - self.levels @ (self.levels.T @ self.values)

    @property
    def misfit(self) -> float:
        """That of no release."""
        return float(self.values @ self.signal)

    def fitted(self, responses: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return columns of responses of these groups' means in the terms of ``values``."""
        return (np.sqrt(responses.clip(0)) if self.takes_roots else responses) * self.scales[groups]


def _gusts(excess: Excess, has_background: np.ndarray) -> np.ndarray:
    """Return what stands out of the noise and, for the stations so marked, of the background."""
    values = excess.values.copy()
    for rows, is_raised in zip(excess.by_station(), has_background, strict=True):
        values[rows] -= np.quantile(values[rows], _CLEAN) if is_raised else 0
    return np.where(values > _FAINT * excess.noise, values, 0)
