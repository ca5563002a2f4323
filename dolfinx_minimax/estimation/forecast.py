"""One step of the coupled model, and what the sensors should read during it."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.model import Midpoint
from dolfinx_minimax.discretisation.sensors import Batch
from dolfinx_minimax.estimation.schwarz import SchwarzCoupler


@dataclass(frozen=True, eq=False)
class Forecast:
    """The linear map from a state and a load to the next state and the readings.

    A reading sees the state interpolated linearly in time. The methods are collective.
    """

    coupler: SchwarzCoupler
    system: Midpoint
    batch: Batch

    def apply(self, state: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the next state and the readings."""
        coupler, system, phases = self.coupler, self.system, self.batch.phases
        middle = coupler.solve(
            functools.partial(coupler.solve_blocks, system),
            lambda x: system.coupling @ coupler.layout.with_ghosts(x),
            system.mass @ state + system.h / 2 * load,
            guess=state,
        )
        after = 2 * middle - state
        if not len(phases):
            return after, np.empty(0)
        readings = phases * self.batch.network.read(after)
        if (phases < 1).any():
            readings += (1 - phases) * self.batch.network.read(state)
        return after, readings

    def transposed(self, after: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn columns of weights on the results into weights on the state and on the load."""
        coupler, system, network = self.coupler, self.system, self.batch.network
        phases, across = self.batch.phases[:, None], system.coupling.T
        if len(phases):
            after = after + network.read_transposed(phases * readings)
        right = coupler.solve(
            functools.partial(coupler.solve_blocks, system, transposed=True),
            lambda x: coupler.layout.fold_ghosts(across @ x),
            2 * after,
        )
        state = system.mass @ right - after
        if (phases < 1).any():
            state += network.read_transposed((1 - phases) * readings)
        return state, system.h / 2 * right
