"""Intervals from weights on the readings, and how several of them combine."""

from typing import NamedTuple

import numpy as np

from dolfinx_minimax.certification.adjoint import Parts

Ends = tuple[float, float]


class Enclosure(NamedTuple):
    """What one choice of weights says: ``lower ≤ J − n ≤ upper``, for ``n`` of rms ``noise``."""

    lower: float
    upper: float
    noise: float

    def width(self, factor: float) -> float:
        """Return the width with so many noises at each end. It does not depend on the values."""
        return self.upper - self.lower + 2 * factor * self.noise

    def usual_width(self, outer: Ends, factor: float) -> float:
        """Return the mean width of its part in an interval, with its middle anywhere in that."""
        room = outer[1] - outer[0]
        width = min(self.width(factor), 2 * room)
        return width - width**2 / (4 * room) if room > 0 else 0.0

    def within(self, outer: Ends, factor: float) -> Ends:
        """Return the part of an interval that this allows, with so many noises at each end."""
        margin = factor * self.noise
        return meet(outer, (self.lower - margin, self.upper + margin), margin)


def enclosures(values: np.ndarray, parts: Parts) -> list[Enclosure]:
    """Return those of quantities with these estimates, whose errors have these parts."""
    up, down = parts.reach
    return [Enclosure(*row) for row in np.array([values - down, values + up, parts.noise[0]]).T]


def meet(outer: Ends, inner: Ends, least: float) -> Ends:
    """Return what two intervals share, but no sliver where one all but misses the other.

    That would be the work of unlucky noise, so at least ``least`` of the outer one is kept.
    """
    lower, upper = min(inner[0], outer[1] - least), max(inner[1], outer[0] + least)
    return float(max(outer[0], lower)), float(min(outer[1], upper))
