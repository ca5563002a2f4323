"""One step of the coupled model, and what the sensors should read during it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.discretisation.matrices.stepping import GAMMA, Stepping, System
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.estimation.schwarz.coupler import SchwarzCoupler
from dolfinx_minimax.parallel import total


class Prediction(NamedTuple):
    """The next ``state``, the ``readings``, and the state's ``mean`` over the step."""

    state: np.ndarray
    readings: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True, eq=False)
class Forecast:
    """The linear map from a state and a load to the next state and the readings.

    A reading sees the state interpolated linearly in time. The methods are collective.
    """

    coupler: SchwarzCoupler
    stepping: Stepping
    storages: tuple[Storage, Storage]
    batch: Batch

    def apply(self, state: np.ndarray, loads: np.ndarray) -> Prediction:
        """Step a state, given the load of each stage of each substep."""
        network, phases, systems = self.batch.network, self.batch.phases, self.stepping.systems
        after, mean, readings = state, np.zeros_like(state), np.zeros(len(phases))
        for system, stages in zip(systems, loads, strict=True):
            after, middle = self._substep(system, after, stages)
            mean += middle / len(systems)
        if len(phases):
            readings = phases * network.read(after, self.storages[1].shares)
        if (phases < 1).any():
            readings += (1 - phases) * network.read(state, self.storages[0].shares)
        return Prediction(after, readings, mean)

    def transposed(self, after: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn columns of weights on the results into those on the state and on a steady load."""
        network, phases = self.batch.network, self.batch.phases[:, None]
        state, load = after, np.zeros_like(after)
        if len(phases):
            state = after + network.read_transposed(phases * readings, self.storages[1].shares)
        for system in reversed(self.stepping.systems):
            state, share = self._substep_transposed(system, state)
            load += share
        if (phases < 1).any():
            state += network.read_transposed((1 - phases) * readings, self.storages[0].shares)
        return state, load

    def _substep(
        self, system: System, state: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the next state, and the mean of the stages."""
        stage = self._solve(system, system.mass @ state + system.weight * loads[0], guess=state)
        if not system.is_stiff:
            return 2 * stage - state, stage
        slope = (stage - state) / GAMMA
        right = system.mass @ (state + (1 - GAMMA) * slope) + system.weight * loads[1]
        if system.swell is not None:
            right += (1 - GAMMA) * (system.swell @ (stage - state))
        after = self._solve(system, right, guess=state + slope)
        return after, (1 - GAMMA) * stage + GAMMA * after

    def _substep_transposed(
        self, system: System, after: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not system.is_stiff:
            load = self._solve_transposed(system, 2 * after)
            return system.mass @ load - after, system.weight * load
        second = self._solve_transposed(system, after)
        carried = system.mass @ second
        on_change = (1 / GAMMA - 1) * carried
        if system.swell is not None:
            on_change += (1 - GAMMA) * (system.swell @ second)
        first = self._solve_transposed(system, on_change)
        return system.mass @ first + carried - on_change, system.weight * (first + second)

    def _solve(self, system: System, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        coupler = self.coupler
        solution = coupler.solve(
            functools.partial(coupler.solve_blocks, system),
            lambda x: system.coupling @ coupler.layout.with_ghosts(x),
            right,
            guess,
        )
        if (sums := system.column_sums) is None:
            return solution
        # What the iteration leaves of the residual is mass, which would add up over the steps.
        size = np.abs(solution)
        parts = right.sum() - sums @ solution, sums @ size, np.abs(sums) @ size
        missing, held, most = total(coupler.layout.comm, parts)
        return solution + missing / held * size if held > 0.1 * most else solution

    def _solve_transposed(self, system: System, right: np.ndarray) -> np.ndarray:
        coupler, across = self.coupler, system.coupling.T
        return coupler.solve(
            functools.partial(coupler.solve_blocks, system, transposed=True),
            lambda x: coupler.layout.fold_ghosts(across @ x),
            right,
        )
