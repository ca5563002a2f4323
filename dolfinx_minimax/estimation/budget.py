"""Where the mass came from and where it went."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.loads.loads import StepLoads
from dolfinx_minimax.discretisation.matrices.forms import Rate
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.estimation.step.chain import Signals
from dolfinx_minimax.parallel import total


@dataclass(frozen=True)
class Budget:
    """The mass ``∫ H u``, and what has changed it since the start.

    The change is ``released + inflow − outflow − decayed + assimilated + residual``.

    Attributes:
        mass: What there is now.
        released: From the source and the releases.
        inflow: Brought by the values on the boundary, with the water and by diffusion.
        outflow: Lost through the boundary, likewise.
        decayed: Lost to decay.
        assimilated: Added by the filter's corrections.
        residual: What none of these explains. It is only rounding if the flow is balanced.
    """

    mass: float
    released: float = 0.0
    inflow: float = 0.0
    outflow: float = 0.0
    decayed: float = 0.0
    assimilated: float = 0.0
    residual: float = 0.0

    def with_mass(self, mass: float) -> "Budget":
        """Return the budget for a mass that has changed for no known reason."""
        return dataclasses.replace(self, mass=mass, residual=self.residual + mass - self.mass)

    def after(
        self, model: Model, h: float, loads: StepLoads, foreseen: Signals, state: np.ndarray
    ) -> "Budget":
        """Return the budget after a step of the model, and its correction to ``state``. Collective.

        Each term is integrated on its own, so the residual is a test of the model.
        """
        layout, volumes, exposure = model.layout, model.storage.volumes, h * foreseen.mean
        everywhere = layout.with_ghosts(exposure)
        lost = np.array(
            [np.tensordot(everywhere[layout.of_cells[p.cells]], p.rates) for p in model.boundaries]
        )
        diffused = lost[:, Rate.DIFFUSION]
        terms = [volumes @ state, volumes @ (state - foreseen.state), loads.released]
        terms += [model.decay @ exposure, lost[:, Rate.OUTFLOW].sum()]
        sums = total(model.layout.comm, [*terms, *loads.imposed, *diffused])
        mass, assimilated, released, decayed, outflow = sums[: len(terms)].tolist()
        imposed, diffused = sums[len(terms) :].reshape(2, -1)
        # A boundary that takes away more than its values bring is an outlet.
        brings = imposed * (imposed - diffused) > 0
        inflow = float((imposed - diffused) @ brings)
        outflow -= float((imposed - diffused) @ ~brings)
        explained = Budget(
            self.mass + released + inflow - outflow - decayed + assimilated,
            self.released + released,
            self.inflow + inflow,
            self.outflow + outflow,
            self.decayed + decayed,
            self.assimilated + assimilated,
            self.residual,
        )
        return explained.with_mass(mass)


TERMS = tuple(term.name for term in dataclasses.fields(Budget))
