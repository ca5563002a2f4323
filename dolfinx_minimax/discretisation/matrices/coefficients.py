"""The values of the forms' symbols in one step, on this rank's cells."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.matrices.assembly import Selection
from dolfinx_minimax.discretisation.matrices.forms import Forms
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.cells import Cells
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Arrays with a row for each of this rank's cells. All include the depth.

    Attributes:
        symbols: The values of ``S``'s symbols at each cell's nodes.
        flux: ``q`` at those nodes.
        decay: ``λH`` at those nodes, without the dilution by rain.
    """

    symbols: dict[Any, Any]
    flux: Any
    decay: np.ndarray

    @classmethod
    def latest(cls, transport: Transport, water: Water, forms: Forms) -> "Coefficients":
        """Take the latest values of the fields and the water."""
        diffusivities = [_thin(field.cellwise()) for field in transport.diffusivities]
        decay, mobile = _thin(transport.decay.cellwise()), None
        if transport.depth is not None:
            mobile = (water.depth * water.wet)[:, None]
            decay = water.depth[:, None] * decay
            diffusivities = [mobile * values for values in diffusivities]

        loss = decay
        flux: Any = water.flux
        if flux is not None:
            given = flux if water.reference_flux is None else water.reference_flux
            loss = decay + (water.depth * water.rain)[:, None]
        else:
            flux = given = _Flux(transport.velocity, mobile)
        shape = transport.nodes.of_cells.shape
        decay, loss, *diffusivities = (
            np.broadcast_to(a, shape) for a in (decay, loss, *diffusivities)
        )
        symbols = {forms.flux: given, forms.decay: loss}
        symbols |= dict(zip(forms.diffusivities, diffusivities, strict=True))
        return cls(symbols, flux, decay)

    def speeds(self, cells: Cells) -> np.ndarray:
        """Return the root mean square of ``q`` in each cell."""
        squares = np.empty(cells.owned)
        for batch in cells.batches():
            q = self.flux[batch]
            squares[batch] = np.einsum("cni,cni->c", q, q) / q.shape[1]
        return np.sqrt(squares)


class _Flux:
    """``Hμ`` at the nodes of whichever cells are asked for, since all at once would be large."""

    def __init__(self, velocity: Field, depth: np.ndarray | None):
        self._velocity, self._depth = velocity, depth

    def __getitem__(self, cells: Selection) -> np.ndarray:
        velocity = self._velocity.cellwise(cells=cells)
        return velocity if self._depth is None else self._depth[cells, None] * velocity


def _thin(cellwise: np.ndarray) -> np.ndarray:
    """Return a single column if all are one in memory."""
    return cellwise if cellwise.strides[1] else cellwise[:, :1]


def typical_rates(transport: Transport, water: Water) -> tuple[np.ndarray, float, float]:
    """Return root mean squares: of each axis's velocity, diffusivity and decay. Collective."""
    squares = transport.velocity.mean_squares()
    if water.mending is not None:
        sums = water.mending.flowing.sum(), transport.nodes.cells.volumes @ water.depth
        flowing, volume = total(transport.nodes.comm, sums)
        shares = (
            squares / squares.sum() if squares.any() else np.full(len(squares), 1 / len(squares))
        )
        squares = shares * flowing / volume
    diffusivity = max(field.mean_square() for field in transport.diffusivities)
    return np.sqrt(squares), math.sqrt(diffusivity), math.sqrt(transport.decay.mean_square())
