"""How much balancing has changed the flow, over a whole run."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.estimation.checks.worst import Worst, describe, worse
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.cells import Cells
from dolfinx_minimax.problem.clock import Interval

_TRUSTED_CHANGE = 0.25
_TRUSTED_RAIN = 0.01  # of the volume; also for what seeps


@dataclass(frozen=True)
class Balancing:
    """Sums over the steps so far.

    Attributes:
        changed: ``∫∫ |q − Hμ|² / H``.
        flowing: The same for the flux itself.
        largest: The largest relative change in one step, and that step's end.
        worst: Where the change was densest.
        rain: The water that closed bodies gained.
        evaporation: The water that they lost.
        seepage: The water that pools exchanged across dry ground.
        wettest: Where these three were largest, beside a cell's own water.
        volume: The most water that there was.
    """

    changed: float = 0.0
    flowing: float = 0.0
    largest: list[float] = field(default_factory=lambda: [0.0, 0.0])
    worst: Worst = field(default_factory=list)
    rain: float = 0.0
    evaporation: float = 0.0
    seepage: float = 0.0
    wettest: Worst = field(default_factory=list)
    volume: float = 0.0

    def after(self, water: Water, cells: Cells, interval: Interval) -> "Balancing":
        """Return the sums with the water's present step. Collective."""
        if (mending := water.mending) is None:
            return self
        comm, h, t, volumes = cells.mesh.comm, interval.length, interval.end, cells.volumes
        rain = np.maximum(mending.rain, 0)
        parts = mending.changed, mending.flowing, rain, rain - mending.rain, mending.seepage
        sums = total(comm, [*(h * part.sum() for part in parts), volumes @ water.depth]).tolist()
        changed, flowing, rained, evaporated, seeped, volume = sums
        places, wettest = water.places, self.wettest
        if rained or evaporated or seeped:
            unnamed = (np.abs(mending.rain) + mending.seepage) / volumes
            wettest = worse(comm, wettest, unnamed, t, places)
        return Balancing(
            self.changed + changed,
            self.flowing + flowing,
            max(self.largest, [_share(changed, flowing), t], key=lambda pair: round(pair[0], 6)),
            worse(comm, self.worst, mending.changed / volumes, t, places),
            self.rain + rained,
            self.evaporation + evaporated,
            self.seepage + seeped,
            wettest,
            max(self.volume, volume),
        )

    def report(self) -> dict[str, Any]:
        """Return the entry of ``summary.json``."""
        return {
            "change": _share(self.changed, self.flowing),
            "largest_change": self.largest[0],
            "largest_change_time": self.largest[1],
            "most_changed_at": self.worst[2:],
            "rain": self.rain,
            "evaporation": self.evaporation,
            "seepage": self.seepage,
            "volume": self.volume,
        }

    def concerns(self) -> dict[str, str]:
        """Return what is too much to trust, by subject."""
        found = {}
        if (change := _share(self.changed, self.flowing)) > _TRUSTED_CHANGE:
            found["balance"] = (
                f"balancing changed the currents by {change:.0%}, most of all "
                f"{describe(self.worst)}, which is too much to trust: the mesh, its walls or the "
                "depth do not fit the flow. Check which boundaries are open, and that the "
                "velocity is the depth mean"
            )
        if (closed := max(self.rain, self.evaporation)) > _TRUSTED_RAIN * self.volume:
            found["rain"] = (
                f"a closed body of water changes its volume {describe(self.wettest)}. Rain and "
                f"evaporation of {closed / self.volume:.1%} of all the water stand in for that, "
                "and dilute or concentrate the pollutant; if a river or the tide does it, open "
                "the boundary there"
            )
        if self.seepage > _TRUSTED_RAIN * self.volume:
            found["seepage"] = (
                f"pools that dry ground cuts off change their volume {describe(self.wettest)}, so "
                f"{self.seepage / self.volume:.1%} of all the water had to cross that ground; "
                "check the depth there"
            )
        return found


def _share(changed: float, flowing: float) -> float:
    return math.sqrt(changed / flowing) if flowing else 0.0
