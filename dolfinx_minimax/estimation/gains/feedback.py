"""The paper's step: ``m = u + h/2 (A m + M⁻¹f + G (y − H m))`` and ``u⁺ = 2m − u``."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.matrices.stepping import System
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.patches.patches import Patches
from dolfinx_minimax.estimation.riccati.dense import LU
from dolfinx_minimax.estimation.step.chain import Signals
from dolfinx_minimax.estimation.step.sweeps import Sweeps
from dolfinx_minimax.parallel import Route, total


class LocalFeedback(NamedTuple):
    """The term ``G (y − H u)`` in one subdomain.

    Attributes:
        dofs: The subdomain's unknowns, among the patches'.
        gain: ``h/2 M G``.
        factors: Those of the subdomain's block of the step, with this term in it.
        seen: The part of ``H`` on the subdomain.
        rows: The readings that make up ``y``, or None if the upwind neighbours' values do.
    """

    dofs: slice
    gain: np.ndarray
    factors: LU
    seen: sparse.csr_array
    rows: np.ndarray | None


class Upwind:
    """Takes at each unknown the mean of what flows into it from across a cut. Collective."""

    def __init__(self, model: Model, system: System):
        layout = model.layout
        starts, columns, entries = system.matrix.getValuesCSR()
        entries *= -system.unit
        rows, nodes = (
            np.repeat(np.arange(layout.owned), np.diff(starts)),
            layout.nodes[: layout.owned],
        )
        # The entry between a node's two sides is the inflow there; the limit is a Courant number.
        enters = (entries > 1e-9 * model.diagonal[rows]) & (columns != layout.first + rows)
        enters[enters] = (
            Route(layout.comm, layout.owned, columns[enters]).fetch(nodes) == nodes[rows[enters]]
        )
        rows, fluxes = rows[enters], entries[enters]
        sums = np.bincount(rows, fluxes, layout.owned)
        self.is_inflow, self._route = sums > 0, Route(layout.comm, layout.owned, columns[enters])
        shares = fluxes / sums[rows], (rows, np.arange(len(rows)))
        self._shares = sparse.csr_array(shares, shape=(layout.owned, len(rows)))

    def apply(self, state: np.ndarray) -> np.ndarray:
        return self._shares @ self._route.fetch(state)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        return self._route.add_up(self._shares.T @ weights)


class Feedback:
    """Replaces the ``state`` by that of a step in which the readings that are ``used`` steer.

    A reading from the second half of the step is compared with the estimate at its own time,
    ``(1 − 2θ) u + 2θ m``. An earlier one is compared with ``m``, as an explicit term would be
    unstable.
    """

    def __init__(
        self,
        coupler: Sweeps,
        system: System,
        patches: Patches,
        upwind: Upwind,
        batch: Batch,
        used: np.ndarray,
        parts: list[LocalFeedback],
    ):
        self._coupler, self._system, self._patches, self._upwind = coupler, system, patches, upwind
        self._layout, self._network, self._used, self._parts = (
            coupler.layout,
            batch.network,
            used,
            parts,
        )
        self._ahead = ahead(batch)[:, None]
        self._smeared = batch.network.smeared[:, None]
        is_steered = np.zeros(len(patches.dofs))
        for part in parts:
            is_steered[part.dofs] = 1
        self._is_free = 1 - patches.scatter(is_steered)[:, None]

    def apply(self, signals: Signals) -> Signals:
        system, start = self._system, signals.start[:, None]
        right = self._layout.apply(system.mass.mult, start) + system.weight * signals.loads[0].T
        right -= self._steer(start, 1 - self._ahead, 0, signals.readings[self._used, None])
        middle = self._solve(right, (start + signals.state[:, None]) / 2, transposed=False)
        return signals._replace(state=(2 * middle - start)[:, 0])

    def transpose(self, weights: Signals) -> Signals:
        system, state = self._system, weights.state
        right = self._solve(2 * state, 0 * state, transposed=True)
        steered, on_readings = self._steer_transposed(right, 1 - self._ahead, 0)
        readings = weights.readings.copy()
        readings[self._used] -= on_readings
        start = weights.start + self._layout.apply(system.mass.mult, right) - state - steered
        loads = weights.loads + system.weight * right
        return weights._replace(start=start, loads=loads, readings=readings, state=0 * state)

    def _steer(
        self, state: np.ndarray, shares: np.ndarray, upwind: float, y: np.ndarray
    ) -> np.ndarray:
        """Return ``h/2 M G (shares H u − y)``, with the share ``upwind`` of pseudo-observations."""
        layout, patches = self._layout, self._patches
        own = patches.gather(np.stack([state, state - self._upwind.apply(state)], axis=1))
        whole, merged = np.zeros(y.shape), own[:, 0]
        if self._smeared.any():  # a kernel also sees beyond its subdomain
            whole, merged = (
                self._network.read(state),
                patches.gather(layout.to_state(layout.to_nodal(state))),
            )
        result = np.zeros(merged.shape)
        for dofs, gain, _, seen, rows in self._parts:
            if rows is None:
                result[dofs] = upwind * gain @ (seen @ own[dofs, 1])
            else:
                read = seen @ own[dofs, 0] + self._smeared[rows] * (
                    whole[rows] - seen @ merged[dofs]
                )
                result[dofs] = gain @ (shares[rows] * read - y[rows])
        return patches.scatter(result)

    def _steer_transposed(
        self, weights: np.ndarray, shares: np.ndarray, upwind: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights on the state and on ``y``."""
        layout, patches, result = self._layout, self._patches, self._patches.gather(weights)
        own, y = (
            np.zeros((len(result), 3, weights.shape[1])),
            np.zeros((len(shares), weights.shape[1])),
        )
        for dofs, gain, _, seen, rows in self._parts:
            if rows is None:
                own[dofs, 1] = upwind * seen.T @ (gain.T @ result[dofs])
            else:
                y[rows] -= (mine := gain.T @ result[dofs])
                own[dofs, 0] = seen.T @ (shares[rows] * mine)
                own[dofs, 2] = seen.T @ (self._smeared[rows] * shares[rows] * mine)
        plain, pseudo, merged = patches.scatter(own).swapaxes(0, 1)
        state, y = plain + pseudo - self._upwind.transpose(pseudo), total(layout.comm, y)
        if self._smeared.any():
            state -= self._network.read_transposed(self._smeared * shares * y)
            state -= layout.split_up(layout.sum_sides(merged))
        return state, y

    def _solve(self, right: np.ndarray, guess: np.ndarray, *, transposed: bool) -> np.ndarray:
        system, patches = self._system, self._patches

        def matrix(x: np.ndarray) -> np.ndarray:
            if transposed:
                steered, _ = self._steer_transposed(x, self._ahead, 1)
            else:
                steered = self._steer(x, self._ahead, 1, 0 * self._ahead)
            operation = system.matrix.multTranspose if transposed else system.matrix.mult
            return system.unit * self._layout.apply(operation, x) + steered

        def blocks(b: np.ndarray) -> np.ndarray:
            given = patches.gather(b)
            solved = np.zeros(given.shape)
            for part in self._parts:
                solved[part.dofs] = part.factors.solve_vector(
                    given[part.dofs], transposed=transposed
                )
            free = self._coupler.solve_blocks(system, b, transposed=transposed)
            return self._is_free * free + patches.scatter(solved)

        return self._coupler.sweep(matrix, blocks, right, guess)


def ahead(batch: Batch) -> np.ndarray:
    """Return the weight of the midpoint in the state that each reading is compared with."""
    return np.maximum(2 * batch.phases, 1)
