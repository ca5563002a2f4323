"""The paper's filter: readings steer the estimate throughout a step."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.stepping import Stepping, System
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.planners.bank import Bank, LocalFilter
from dolfinx_minimax.estimation.riccati.dense import LU, Dense
from dolfinx_minimax.estimation.riccati.steppers import mobius_step
from dolfinx_minimax.estimation.schwarz.coupler import SchwarzCoupler
from dolfinx_minimax.estimation.weights.ellipsoids import LocalEllipsoid
from dolfinx_minimax.parallel import collectively, largest, total


@dataclass(frozen=True, eq=False)
class Feedback:
    """The term ``G (y − H u)`` in one subdomain.

    Attributes:
        dofs: The subdomain's unknowns.
        gain: ``h/2 M G``.
        factors: Those of the subdomain's block of the step, with this term in it.
        seen: The part of ``H`` on the subdomain.
        rows: The readings that make up ``y``, if the subdomain has sensors.
        traces: What makes ``y`` of the neighbours' values, if it has none.
    """

    dofs: slice
    gain: np.ndarray
    factors: LU
    seen: sparse.csr_array
    rows: np.ndarray | None = None
    traces: sparse.csr_array | None = None


class ContinuousStep:
    """One step as a linear map: ``m = u + h/2 (A m + M⁻¹f + G (y − H m))``, ``u⁺ = 2m − u``.

    A reading from the second half of the step is compared with the estimate at its own time,
    ``(1 − 2θ) u + 2θ m``. An earlier one is compared with ``m``, as an explicit term would be
    unstable. The methods are collective.
    """

    def __init__(
        self, coupler: SchwarzCoupler, system: System, batch: Batch, feedbacks: list[Feedback]
    ):
        self.coupler, self.system, self.batch = coupler, system, batch
        self._layout, self._feedbacks = coupler.layout, feedbacks
        self._reading = [f for f in feedbacks if f.rows is not None]
        self._ahead = _ahead(batch)

    def apply(
        self, state: np.ndarray, load: np.ndarray, forecast: np.ndarray, innovations: np.ndarray
    ) -> np.ndarray:
        """Return the next state."""
        system, values, behind = self.system, self.batch.values, 1 - self._ahead
        if not largest(self._layout.comm, len(self._feedbacks)):
            return forecast
        right = system.mass @ state + system.h / 2 * load - self._beyond(state, behind)
        for f in self._reading:
            right[f.dofs] += f.gain @ (values[f.rows] - behind[f.rows] * (f.seen @ state[f.dofs]))
        guess = (state + forecast) / 2
        return 2 * self.coupler.solve(self._solve_locally, self._across, right, guess) - state

    def transposed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the shares of the state, the load and the readings in columns ``weights · u⁺``."""
        system, behind = self.system, 1 - self._ahead
        solve_locally = functools.partial(self._solve_locally, transposed=True)
        right = self.coupler.solve(solve_locally, self._across_transposed, 2 * weights)
        state = system.mass @ right - weights - self._beyond_transposed(right, behind)
        readings = np.zeros((len(self.batch), weights.shape[1]))
        for f in self._reading:
            shares = f.gain.T @ right[f.dofs]
            readings[f.rows] += shares
            state[f.dofs] -= f.seen.T @ (behind[f.rows, None] * shares)
        return state, system.h / 2 * right, total(self._layout.comm, readings)

    def _solve_locally(self, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        solution = self.coupler.solve_blocks(self.system, right, transposed=transposed)
        for f in self._feedbacks:
            solution[f.dofs] = f.factors.solve_vector(right[f.dofs], transposed=transposed)
        return solution

    def _across(self, middle: np.ndarray) -> np.ndarray:
        extended = self._layout.with_ghosts(middle)
        result = self.system.coupling @ extended - self._beyond(middle, self._ahead)
        for f in self._feedbacks:
            if f.traces is not None:
                result[f.dofs] += f.gain @ (f.traces @ extended)
        return result

    def _beyond(self, state: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the feedback of what kernels see outside their own subdomains."""
        result, network = np.zeros_like(state), self.batch.network
        if network.smeared.any():
            whole, weights = network.read(state), weights * network.smeared
            state = self._layout.to_state(self._layout.to_nodal(state))
            for f in self._reading:
                outside = whole[f.rows] - f.seen @ state[f.dofs]
                result[f.dofs] = f.gain @ (weights[f.rows] * outside)
        return result

    def _across_transposed(self, weights: np.ndarray) -> np.ndarray:
        extended = self.system.coupling.T @ weights
        for f in self._feedbacks:
            if f.traces is not None:
                extended += f.traces.T @ (f.gain.T @ weights[f.dofs])
        return self._layout.fold_ghosts(extended) - self._beyond_transposed(weights, self._ahead)

    def _beyond_transposed(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        inside, network, layout = np.zeros_like(columns), self.batch.network, self._layout
        if not network.smeared.any():
            return inside
        whole = np.zeros((len(network), columns.shape[1]))
        for f in self._reading:
            shares = (weights * network.smeared)[f.rows, None] * (f.gain.T @ columns[f.dofs])
            whole[f.rows] += shares
            inside[f.dofs] = f.seen.T @ shares
        whole = total(layout.comm, whole)
        return network.read_transposed(whole) - layout.split_up(layout.add_up(inside))


def _ahead(batch: Batch) -> np.ndarray:
    """Return the weight of the midpoint in the state that each reading is compared with."""
    return np.maximum(2 * batch.phases, 1)


class ContinuousPlanner:
    """Plans steps with the Möbius stepper, on subdomains without halos.

    Args:
        bank: The Riccati matrices, with the paper's weights.
        coupler: The Schwarz iteration.
        pseudo_observations: Whether a subdomain without sensors observes its inflow nodes.
    """

    region_phase = 0.5

    def __init__(self, bank: Bank, coupler: SchwarzCoupler, *, pseudo_observations: bool):
        self.bank, self.coupler, self._layout = bank, coupler, coupler.layout
        self._pseudo_observations = pseudo_observations
        self._drifts: dict[LocalFilter, tuple[System, np.ndarray]] = {}
        # Pseudo-observations are as precise as the latest real readings; before those, absent.
        bank.weights.memory["noise"] = 0.0

    def expect(self, sensors: Sensors) -> None:
        """Wake the subdomains that these sensors reach. Collective."""
        read, assimilated = (
            set(n.homes.indices) for n in (sensors.everywhere, sensors.assimilated)
        )
        everywhere = self._pseudo_observations and assimilated
        self.bank.wake([s for s in self._layout.subdomains if everywhere or s.label in read])
        for local in self.bank:
            if local.subdomain.label in assimilated:
                local.note_sensors()

    def forecast(self, stepping: Stepping) -> None:
        """Do nothing: the Möbius step cannot begin without the readings."""

    def plan(self, stepping: Stepping, batch: Batch) -> ContinuousStep:
        """Advance the Riccati matrices, and return the step that their gains define. Collective."""
        (system,) = stepping.systems
        if len(batch) and self._pseudo_observations:
            self.bank.weights.memory["noise"] = float(np.sqrt(np.mean(batch.noise**2)))
        with collectively(self._layout.comm):
            feedbacks = [self._advance(local, system, batch) for local in self.bank]
        return ContinuousStep(self.coupler, system, batch, [f for f in feedbacks if f is not None])

    def _advance(self, local: LocalFilter, system: System, batch: Batch) -> Feedback | None:
        subdomain, weights, before = local.subdomain, local.weights, local.sigma
        assert isinstance(weights, LocalEllipsoid)
        rows = traces = None
        if local.has_sensors:
            before = Dense(weights.restart() * before.array)
            view = self.bank.weights.view(batch.network, subdomain)
            rows, seen, w = view.rows, view.matrix, weights.reading_weights(batch, view)
            implicit = sparse.diags_array(_ahead(batch)[rows]) @ seen
        else:
            noise = self.bank.weights.memory["noise"]
            nodes, traces = self._inflow_traces(local, system)
            nodes = nodes if noise else nodes[:0]
            seen = implicit = local.basis.functions[nodes]
            w = weights.trace_weights(nodes, noise or 1.0)

        weighted = w @ seen
        disturbance = weights.disturbance(self.bank.patches.inflows(subdomain), None)
        information = (seen.T @ weighted).toarray()
        after = mobius_step(before, self._drift(local, system), disturbance, information, system.h)
        local.advance_to(after)
        if not seen.shape[0]:
            return None
        gain = system.h / 4 * (local.mass @ (weighted @ (before.array + after.array)).T)
        block = system.blocks[subdomain.dofs, subdomain.dofs].toarray() + gain @ implicit
        return Feedback(subdomain.dofs, gain, LU(block), seen, rows, traces)

    def _drift(self, local: LocalFilter, system: System) -> np.ndarray:
        """Return ``A = M⁻¹S``."""
        if local not in self._drifts or self._drifts[local][0] is not system:
            assert isinstance(local.weights, LocalEllipsoid)
            operator = self.bank.patches.operator(local.subdomain)
            self._drifts[local] = system, local.weights.inverse_mass @ operator
        return self._drifts[local][1]

    def _inflow_traces(
        self, local: LocalFilter, system: System
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the inflow nodes, and rows that average their upwind neighbours' values."""
        dofs, nodes = local.subdomain.dofs, self._layout.dof_nodes
        entries = system.coupling[dofs].tocoo()
        same_node = nodes[dofs][entries.row] == nodes[entries.col]
        # The entry between a node's two sides is the inflow there; the limit is a Courant number.
        entering = same_node & (entries.data > 1e-9 * local.mass.diagonal()[entries.row])
        inflow_nodes, rows = np.unique(entries.row[entering], return_inverse=True)
        fluxes = entries.data[entering]
        shares = fluxes / np.bincount(rows, fluxes)[rows], (rows, entries.col[entering])
        return inflow_nodes, sparse.csr_array(shares, shape=(len(inflow_nodes), len(nodes)))
