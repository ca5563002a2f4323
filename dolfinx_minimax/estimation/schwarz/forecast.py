"""One step of the coupled model, and what the sensors should read during it."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.matrices.model import GAMMA, System
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.estimation.schwarz.coupler import SchwarzCoupler


@dataclass(frozen=True, eq=False)
class Forecast:
    """The linear map from a state and a load to the next state and the readings.

    A reading sees the state interpolated linearly in time. The methods are collective.
    """

    coupler: SchwarzCoupler
    system: System
    batch: Batch

    def apply(self, state: np.ndarray, loads: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the next state and the readings, given the load of each stage."""
        phases, stage = self.batch.phases, self._solve(state, loads[0], guess=state)
        if self.system.is_stiff:
            slope = (stage - state) / GAMMA
            after = self._solve(state + (1 - GAMMA) * slope, loads[1], guess=state + slope)
        else:
            after = 2 * stage - state
        if not len(phases):
            return after, np.empty(0)
        readings = phases * self.batch.network.read(after)
        if (phases < 1).any():
            readings += (1 - phases) * self.batch.network.read(state)
        return after, readings

    def transposed(self, after: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn columns of weights on the results into those on the state and on a steady load."""
        system, network, phases = self.system, self.batch.network, self.batch.phases[:, None]
        if len(phases):
            after = after + network.read_transposed(phases * readings)
        if system.is_stiff:
            second = self._solve_transposed(after)
            carried = system.mass @ second
            first = self._solve_transposed((1 / GAMMA - 1) * carried)
            state, load = system.mass @ first + (2 - 1 / GAMMA) * carried, first + second
        else:
            load = self._solve_transposed(2 * after)
            state = system.mass @ load - after
        if (phases < 1).any():
            state += network.read_transposed((1 - phases) * readings)
        return state, system.weight * load

    def _solve(self, start: np.ndarray, load: np.ndarray, guess: np.ndarray) -> np.ndarray:
        coupler, system = self.coupler, self.system
        return coupler.solve(
            functools.partial(coupler.solve_blocks, system),
            lambda x: system.coupling @ coupler.layout.with_ghosts(x),
            system.mass @ start + system.weight * load,
            guess,
        )

    def _solve_transposed(self, right: np.ndarray) -> np.ndarray:
        coupler, across = self.coupler, self.system.coupling.T
        return coupler.solve(
            functools.partial(coupler.solve_blocks, self.system, transposed=True),
            lambda x: coupler.layout.fold_ghosts(across @ x),
            right,
        )
