"""The backward sweep that finds how much each error weighs in a quantity."""

from dataclasses import dataclass, fields

import numpy as np

from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.estimation.history import Record
from dolfinx_minimax.parallel import total


@dataclass(frozen=True, eq=False)
class Parts:
    """What the errors of some quantities are made of at worst, with an entry for each.

    Attributes:
        initial: The largest contribution of the initial error.
        model: That of the model error.
        inflow: That of the boundary values' error.
        offset: The error, with its sign, when the model is exact and the sensors are too.
        stations: The largest contribution of the stations' offsets.
        noise: The largest root-mean-square contribution of the noise.
    """

    initial: np.ndarray
    model: np.ndarray
    inflow: np.ndarray
    offset: np.ndarray
    stations: np.ndarray
    noise: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        """The largest error without noise."""
        return self.initial + self.model + self.inflow + np.abs(self.offset) + self.stations


PARTS = tuple(part.name for part in fields(Parts))


class Adjoint:
    """Carries quantities ``J = l·(u − û) + w·(y − ŷ)`` backwards in time, one in each column.

    ``u`` is the truth, ``û`` the estimate, ``y`` a reading and ``ŷ`` its forecast. At each time,
    ``J = truth·u − filter·û`` plus terms in later errors, which are added up as they are met.
    For an unbiased filter the two adjoints are one. The methods are collective.

    Attributes:
        model_weights: The nodal weights of the model error in the step last passed.
        inflow_weights: Those of the boundary values' error.
    """

    def __init__(
        self, layout: Layout, columns: int, offsets: np.ndarray, *, correlated_noise: bool
    ):
        self._layout, self._correlated = layout, correlated_noise
        self._truth = self._filter = np.zeros((layout.owned, columns))
        self._offset_limits, self._stations = offsets, np.zeros((len(offsets), columns))
        self._model, self._inflow, self._offset, self._noise = np.zeros((4, columns))
        self.model_weights = self.inflow_weights = np.zeros((len(layout.sides), columns))

    def add(self, nodal: np.ndarray, shares: np.ndarray | None) -> None:
        """Add ``l·(u − û)`` at the present time, for these columns of nodal weights ``l``."""
        weights = self._layout.split_up(nodal, shares)
        self._truth, self._filter = self._truth + weights, self._filter + weights

    def step_back(self, record: Record, innovations: np.ndarray) -> None:
        """Pass a step, and add its innovations with the weights ``w = innovations``."""
        layout, step, errors = self._layout, record.step, record.errors
        weights = step.weights(self._filter, forecasts=innovations, offsets=self._stations)
        truth = estimate = step.whole.transpose(weights)
        readings, self._stations = innovations - estimate.readings, estimate.offsets
        if not step.is_unbiased:
            truth = step.forecast.transpose(step.weights(self._truth, forecasts=readings))
            self._offset += np.tensordot(step.inputs.loads, truth.loads - estimate.loads, 3)
        self._truth, self._filter, load = truth.start, estimate.start, truth.loads.sum(axis=(0, 1))

        self.model_weights = layout.sum_sides(layout.apply(errors.mass.mult, load))
        self._model += errors.model @ np.abs(self.model_weights)
        if errors.boundary is not None:
            self.inflow_weights = layout.sum_sides(
                layout.apply(errors.boundary.multTranspose, load)
            )
            self._inflow += errors.inflow @ np.abs(self.inflow_weights)
        noise = record.innovations.noise[:, None] * readings
        self._noise += np.abs(noise).sum(axis=0) if self._correlated else (noise**2).sum(axis=0)

    def finish(self, estimate: np.ndarray, limits: np.ndarray) -> tuple[Parts, np.ndarray]:
        """Return the sums and the initial error's weights, given the first estimate and ``q₀``."""
        weights = self._layout.sum_sides(self._truth)
        offset = self._offset + estimate @ (self._truth - self._filter)
        sums = total(
            self._layout.comm, [limits @ np.abs(weights), self._model, self._inflow, offset]
        )
        noise = self._noise if self._correlated else np.sqrt(self._noise)
        stations = self._offset_limits @ np.abs(self._stations)
        return Parts(sums[0], sums[1], sums[2], sums[3], stations, noise), weights
