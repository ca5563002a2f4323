"""What a search has found."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_minimax.problem.releases import Release

STRENGTHS = {"leak": "rate", "spill": "mass"}


@dataclass(frozen=True)
class Suspect:
    """The release at one place that fits best.

    Attributes:
        name: That of the candidate, or None.
        at: The place.
        start: When the release began, or None if none from there explains anything.
        strength: The rate of a leak, or the mass of a spill.
        misfit: The root mean square of what it leaves unexplained, as a share of that without it.
        is_plausible: Whether the readings allow it.
    """

    name: str | None
    at: tuple[float, ...]
    start: float | None
    strength: float
    misfit: float
    is_plausible: bool


@dataclass(frozen=True, eq=False)
class Source:
    """The answer of :func:`locate`, the same on every rank.

    Attributes:
        kind: ``"leak"`` or ``"spill"``.
        verdict: ``"found"``; ``"no release"`` if the readings show none; or ``"unexplained"`` if
            one such source cannot account for them, so that the ranges do not hold.
        best: The best fit, among the candidates if there are any. None if no release helps.
        anywhere: The same without regard to the candidates.
        ranges: The least and the greatest plausible ``x``, ``y``, ``z``, ``start``, and ``rate``
            or ``mass``. Empty without a best fit.
        ranking: The candidates in the region, the best first.
        misfit: The least misfit around each node. It is 1 outside the region.
        plausible_misfit: The largest that the readings allow.
        stations: The positions of the readings that were used, by station.
        warnings: What the user should know.
        solves: The mean number of groups of readings that a step traced back, which sets the cost.
    """

    kind: str
    verdict: str
    best: Suspect | None
    anywhere: Suspect | None
    ranges: dict[str, tuple[float, float]]
    ranking: tuple[Suspect, ...]
    misfit: fem.Function
    plausible_misfit: float
    stations: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    solves: float

    @property
    def strength_name(self) -> str:
        """``"rate"`` or ``"mass"``."""
        return STRENGTHS[self.kind]

    @property
    def release(self) -> Release | None:
        """The best fit, ready for a :class:`Transport`."""
        if (best := self.best) is None:
            return None
        if self.kind == "leak":
            return Release(best.at, rate=best.strength, start=best.start)
        return Release(best.at, mass=best.strength, time=best.start)
