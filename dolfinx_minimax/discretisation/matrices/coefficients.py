"""The values of the forms' symbols in one step, on this rank's cells."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.matrices.forms import Forms
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Arrays with a row for each of the layout's cells. All but ``depth`` include the depth.

    Attributes:
        symbols: The values of ``S``'s symbols at each cell's nodes.
        flux: ``q`` at those nodes.
        speeds: Its root mean square in each cell.
        depth: ``H`` in the middle of the step.
        decay: ``λH`` at each cell's nodes, without the dilution by rain.
    """

    symbols: dict[Any, np.ndarray]
    flux: np.ndarray
    speeds: np.ndarray
    depth: np.ndarray
    decay: np.ndarray

    @classmethod
    def fetch(
        cls, transport: Transport, water: Water, forms: Forms, layout: Layout
    ) -> "Coefficients":
        """Take the latest values of the fields and the water. Collective."""
        diffusivities = [layout.on_cells(field) for field in transport.diffusivities]
        decay, depth = layout.on_cells(transport.decay), np.ones(len(layout.cell_nodes))
        mobile = None
        if transport.depth is not None:
            depth, wet = layout.from_cells(np.column_stack([water.depth, water.wet])).T
            mobile = (depth * wet)[:, None]
            decay = depth[:, None] * decay
            diffusivities = [mobile * values for values in diffusivities]

        loss = decay
        if (balanced := water.balanced) is not None:
            flux = given = layout.from_cells(balanced.at_nodes)
            if forms.maps_flux:
                given = layout.from_cells(balanced.flux).reshape(flux.shape)
            loss = decay + (depth * layout.from_cells(balanced.rain))[:, None]
        else:
            flux = layout.on_cells(transport.velocity)
            flux = given = flux if mobile is None else mobile[..., None] * flux
        symbols = {forms.flux: given, forms.decay: loss}
        symbols |= dict(zip(forms.diffusivities, diffusivities, strict=True))
        speeds = np.sqrt(np.einsum("cni,cni->c", flux, flux) / flux.shape[1])
        return cls(symbols, flux, speeds, depth, decay)


def typical_rates(transport: Transport, water: Water) -> tuple[float, float, float]:
    """Return the root mean squares of speed, diffusivity and decay. Collective."""
    speed = transport.velocity.mean_square()
    if water.mending is not None:
        sums = water.mending.flowing.sum(), transport.nodes.cells.volumes @ water.depth
        flowing, volume = total(transport.nodes.comm, sums)
        speed = flowing / volume
    diffusivity = max(field.mean_square() for field in transport.diffusivities)
    return math.sqrt(speed), math.sqrt(diffusivity), math.sqrt(transport.decay.mean_square())
