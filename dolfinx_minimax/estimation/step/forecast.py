"""The model's links of a step: the next state, and what the sensors should read."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.matrices.stepping import GAMMA, Stepping, System
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.estimation.step.chain import Signals
from dolfinx_minimax.estimation.step.coupler import Coupler


@dataclass(frozen=True, eq=False)
class Propagation:
    """Adds the model's ``state`` and ``mean``, given the ``start`` and the ``loads``."""

    coupler: Coupler
    stepping: Stepping

    def apply(self, signals: Signals) -> Signals:
        systems, solve = self.stepping.systems, self.coupler.solve
        u, mean = signals.start, signals.mean
        for system, loads in zip(systems, signals.loads, strict=True):
            held = self._times(system.mass, u)
            first = solve(system, held + system.weight * loads[0], guess=u)
            if system.is_stiff:
                right = held + self._carried(system, first - u) + system.weight * loads[1]
                u = solve(system, right, guess=u + (first - u) / GAMMA)
                mean = mean + ((1 - GAMMA) * first + GAMMA * u) / len(systems)
            else:
                u, mean = 2 * first - u, mean + first / len(systems)
        return signals._replace(state=signals.state + u, mean=mean)

    def transpose(self, weights: Signals) -> Signals:
        systems, solve = self.stepping.systems, self.coupler.solve_transposed
        u, mean, on_loads = weights.state, weights.mean / len(systems), weights.loads.copy()
        for system, loads in zip(systems[::-1], on_loads[::-1], strict=True):
            if system.is_stiff:
                second = solve(system, u + GAMMA * mean)
                carried = self._carried(system, second)
                first = solve(system, carried + (1 - GAMMA) * mean)
                u = self._times(system.mass, first + second) - carried
                loads[1] += system.weight * second
            else:
                first = solve(system, 2 * u + mean)
                u = self._times(system.mass, first) - u
            loads[0] += system.weight * first
        return weights._replace(start=weights.start + u, loads=on_loads)

    def _carried(self, system: System, change: np.ndarray) -> np.ndarray:
        """Return what the second stage takes over from the first. The map is symmetric."""
        carried = (1 / GAMMA - 1) * self._times(system.mass, change)
        if system.swell is not None:
            carried += (1 - GAMMA) * self._times(system.swell, change)
        return carried

    def _times(self, matrix: PETSc.Mat, state: np.ndarray) -> np.ndarray:
        return self.coupler.layout.apply(matrix.mult, state)


@dataclass(frozen=True, eq=False)
class Observation:
    """Adds the ``forecasts``: a reading sees the state interpolated linearly in time."""

    batch: Batch
    storages: tuple[Storage, Storage]

    def apply(self, signals: Signals) -> Signals:
        network, forecasts = self.batch.network, signals.forecasts
        for name, storage, shares in self._ends():
            forecasts = (
                forecasts + (network.read(getattr(signals, name), storage.shares).T * shares).T
            )
        return signals._replace(forecasts=forecasts)

    def transpose(self, weights: Signals) -> Signals:
        for name, storage, shares in self._ends():
            seen = shares[:, None] * weights.forecasts
            seen = self.batch.network.read_transposed(seen, storage.shares)
            weights = weights._replace(**{name: getattr(weights, name) + seen})
        return weights

    def _ends(self) -> list[tuple[str, Storage, np.ndarray]]:
        shares = 1 - self.batch.phases, self.batch.phases
        ends = zip(("start", "state"), self.storages, shares, strict=True)
        return [end for end in ends if end[2].any()]


@dataclass(frozen=True, eq=False)
class Offsets:
    """Adds to the ``forecasts`` in some ``rows`` the ``offsets`` of their ``stations``."""

    rows: np.ndarray
    stations: np.ndarray

    def apply(self, signals: Signals) -> Signals:
        forecasts = signals.forecasts.copy()
        forecasts[self.rows] += signals.offsets[self.stations]
        return signals._replace(forecasts=forecasts)

    def transpose(self, weights: Signals) -> Signals:
        offsets = weights.offsets.copy()
        np.add.at(offsets, self.stations, weights.forecasts[self.rows])
        return weights._replace(offsets=offsets)
