"""The paper's filter: the Hamiltonian stepper, whose gains steer the estimate throughout a step."""

import dataclasses

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices.stepping import Stepping, System
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.gains.feedback import Feedback, LocalFeedback, Upwind, ahead
from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.estimation.gains.local import LocalFilter
from dolfinx_minimax.estimation.riccati.dense import LU, Dense
from dolfinx_minimax.estimation.riccati.steppers import mobius_step
from dolfinx_minimax.estimation.step.chain import Chain, LinearMap
from dolfinx_minimax.estimation.step.sweeps import Sweeps
from dolfinx_minimax.estimation.weights.ellipsoids import EllipsoidWeights, LocalEllipsoid
from dolfinx_minimax.parallel import collectively, largest


class ContinuousGains:
    """Finds each step's feedback, on subdomains without halos. Its methods are collective.

    Args:
        filters: The Riccati matrices, with the paper's weights.
        coupler: The Schwarz iteration.
        pseudo_observations: Whether a subdomain without sensors observes its inflow nodes.
    """

    region_phase, is_unbiased = 0.5, False

    def __init__(self, filters: LocalFilters, coupler: Sweeps, *, pseudo_observations: bool):
        assert isinstance(filters.weights, EllipsoidWeights)
        self.filters, self._weights, self._coupler = filters, filters.weights, coupler
        self._pseudo_observations = pseudo_observations
        self._blocks, self._upwind = Latest[list[sparse.csr_array]](), Latest[Upwind]()

    def expect(self, sensors: Sensors) -> None:
        """Activate the subdomains that these sensors reach."""
        filters = self.filters
        reached, heard = map(filters.count_readings, (sensors.everywhere, sensors.assimilated))
        filters.activate((reached > 0) | (self._pseudo_observations and heard.any()), heard)
        for local in filters:
            local.note(has_sensors=bool(local.state.has_sensors or heard[local.patch.label]))

    def forecast(self, stepping: Stepping) -> None:
        """Do nothing: the Hamiltonian step cannot begin without the readings."""

    def correction(self, stepping: Stepping, batch: Batch, used: np.ndarray) -> LinearMap:
        """Advance the Riccati matrices with the readings that are used, and return what they do."""
        (system,), filters, weights = stepping.systems, self.filters, self._weights
        if len(batch) and self._pseudo_observations:
            noise = float(np.sqrt(np.mean(batch.noise**2)))
            weights.state = dataclasses.replace(weights.state, noise=noise)
        blocks = self._blocks.get(
            (system.version, filters.version), lambda: self._own_blocks(system)
        )
        upwind = self._upwind.get(system.version, lambda: Upwind(filters.model, system))
        inflow = filters.patches.gather(upwind.is_inflow & bool(weights.state.noise))
        with collectively(filters.comm):
            parts = [
                self._advance(local, block, system, batch, inflow[local.patch.dofs])
                for local, block in zip(filters, blocks, strict=True)
            ]
        found = [part for part in parts if part is not None]
        if not largest(filters.comm, len(found)):
            return Chain(())
        return Feedback(self._coupler, system, filters.patches, upwind, batch, used, found)

    def _advance(
        self,
        local: LocalFilter,
        block: sparse.csr_array,
        system: System,
        batch: Batch,
        inflow: np.ndarray,
    ) -> LocalFeedback | None:
        weights, before, rows = local.weights, local.state.sigma, None
        assert isinstance(weights, LocalEllipsoid)
        if local.state.has_sensors:
            before, view = (
                self._weights.growth * before,
                batch.network.view(local.patch, at_home=True),
            )
            rows, seen, w = view.rows, view.matrix, weights.reading_weights(batch, view)
            implicit = sparse.diags_array(ahead(batch)[rows]) @ seen
        else:
            nodes = np.flatnonzero(inflow)
            seen = implicit = local.basis.functions[nodes]
            w = weights.trace_weights(nodes, self._weights.state.noise or 1.0)

        weighted, h = w @ seen, system.h
        drift = weights.inverse_mass @ (local.mass - block) / system.weight
        information = (seen.T @ weighted).toarray()
        disturbance = weights.disturbance()
        after = local.checked(mobius_step(Dense(before), drift, disturbance, information, h).array)
        local.set_state(dataclasses.replace(local.state, sigma=after))
        if not seen.shape[0]:
            return None
        gain = h / 4 * (local.mass @ (weighted @ (before + after)).T)
        return LocalFeedback(
            local.patch.dofs, gain, LU(block.toarray() + gain @ implicit), seen, rows
        )

    def _own_blocks(self, system: System) -> list[sparse.csr_array]:
        """Return each subdomain's own block of ``M − h/2 S``."""
        dofs = self.filters.patches.dofs
        rising = np.sort(dofs).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(rising, PETSc.COMM_SELF)
        (blocks,) = system.matrix.createSubMatrices(chosen)
        blocks = system.unit * sparse.csr_array(blocks.getValuesCSR()[::-1], shape=blocks.size)
        places = (rising.searchsorted(dofs[local.patch.dofs]) for local in self.filters)
        return [blocks[mine][:, mine] for mine in places]
