"""How wrong the model may be."""

import numbers
from dataclasses import dataclass
from typing import Any

from dolfinx_minimax.errors import check_number
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """Pointwise limits on the errors of the model. Each limit is a field: see :class:`Transport`.

    Args:
        initial: ``q₀``, the largest error of the first estimate, in concentration.
        model: ``q``, the largest missing source or sink, in concentration per unit time.
        inflow: The largest error of the values on the boundary, in concentration.
        length: The distance over which errors are alike, and so the reach of a sensor. It
            defaults to 1/20, 1/10 or 1/5 of the mesh's size in 1D, 2D or 3D.
        time: The time over which model errors are alike. It defaults to the time that the
            flow, diffusion and decay take to renew a patch of that length.
    """

    initial: Any = 0.0
    model: Any = 0.0
    inflow: Any = 0.0
    length: float | None = None
    time: float | None = None

    def __post_init__(self) -> None:
        for name in ("initial", "model", "inflow"):
            if isinstance(value := getattr(self, name), numbers.Real):
                check_number(f"the {name} uncertainty", value, least=0)
        for name in ("length", "time"):
            if (value := getattr(self, name)) is not None:
                check_number(f"the correlation {name}", value, above=0)


class Limits:
    """An :class:`Uncertainty` sampled on a model's nodes. Collective."""

    def __init__(self, uncertainty: Uncertainty, transport: Transport):
        self.initial, self.model, self.inflow = (
            transport.field(f"the {name} uncertainty", getattr(uncertainty, name), signed=False)
            for name in ("initial", "model", "inflow")
        )
        cells = transport.nodes.cells
        size = cells.volume ** (1 / cells.dimension)
        self.length = uncertainty.length or size / (20, 10, 5)[cells.dimension - 1]
        self.dimension = cells.dimension
        self.time = uncertainty.time
        limits = uncertainty.initial, uncertainty.model, uncertainty.inflow
        self.vanish = all(isinstance(limit, numbers.Real) and limit == 0 for limit in limits)

    def update(self, t: float) -> None:
        """Sample the limits that depend on time. Collective."""
        self.model.update(t)
        self.inflow.update(t)
