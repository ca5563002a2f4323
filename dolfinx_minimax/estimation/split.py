"""The split filter: a forecast of the coupled model, then a correction in each subdomain."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dolfinx_minimax.discretisation.model import Midpoint
from dolfinx_minimax.discretisation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.bank import Bank, LocalFilter
from dolfinx_minimax.estimation.propagator import Propagator, make_propagator
from dolfinx_minimax.estimation.riccati import Gain, Matrix, split_step
from dolfinx_minimax.estimation.schwarz import SchwarzCoupler
from dolfinx_minimax.parallel import collectively


@dataclass(frozen=True, eq=False)
class Correction:
    """How a step's innovations change one subdomain's unknowns: ``lift gain whitening``."""

    dofs: slice
    lift: sparse.csr_array
    gain: Gain
    whitening: Matrix
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class SplitStep:
    """One step as a linear map. Its methods are collective."""

    coupler: SchwarzCoupler
    system: Midpoint
    batch: Batch
    corrections: list[Correction]

    def apply(
        self, state: np.ndarray, load: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the next state, and what the model foresaw for each reading."""
        system, network, phases = self.system, self.batch.network, self.batch.phases
        right = system.mass @ state + system.h / 2 * load
        forecast = 2 * self.coupler.solve_midpoint(system, right, state) - state
        if not len(self.batch):
            return forecast, np.empty(0)
        foreseen = phases * network.read(forecast)
        if (phases < 1).any():
            foreseen += (1 - phases) * network.read(state)
        innovations = values - foreseen
        for c in self.corrections:
            forecast[c.dofs] += c.lift @ c.gain.apply(c.whitening @ innovations[c.rows])
        return forecast, foreseen


class SplitFilter:
    """Plans steps with the split Riccati stepper."""

    region_phase = 1.0

    def __init__(self, bank: Bank, coupler: SchwarzCoupler):
        self._bank, self._coupler = bank, coupler
        self._propagators: dict[LocalFilter, tuple[Midpoint, Propagator]] = {}
        self._lifts: dict[LocalFilter, sparse.csr_array] = {}

    def expect(self, sensors: Sensors) -> None:
        """Wake the subdomains that these sensors reach. Collective."""
        subdomains, weights = self._coupler.layout.subdomains, self._bank.weights
        self._bank.wake([s for s in subdomains if len(weights.view(sensors.everywhere, s).rows)])

    def plan(self, system: Midpoint, batch: Batch) -> SplitStep:
        """Advance the Riccati matrices, and return the step that their gains define. Collective."""
        with collectively(self._coupler.layout.comm):
            corrections = [self._advance(local, system, batch) for local in self._bank]
        return SplitStep(self._coupler, system, batch, [c for c in corrections if c is not None])

    def _advance(self, local: LocalFilter, system: Midpoint, batch: Batch) -> Correction | None:
        subdomain = local.subdomain
        propagator = self._propagator(local, system)
        disturbance = local.weights.disturbance(self._bank.patches.inflows(subdomain))
        view = self._bank.weights.view(batch.network, subdomain)
        if not len(view.rows):
            local.advance_to(split_step(local.sigma, propagator, disturbance, system.h)[0])
            return None

        seen, phases = view.matrix @ local.basis.functions, batch.phases[view.rows, None]
        parts = [seen] if (phases == 1).all() else [seen * phases, seen * (1 - phases)]
        whitening = local.weights.whitening(batch, view, local.sigma.array)
        parts = [whitening @ part for part in parts]
        if len(view.rows) > 2 * len(parts) * seen.shape[1]:
            whitening, parts = _compress(whitening, parts)
        sigma, gain = split_step(local.sigma, propagator, disturbance, system.h, *parts)
        local.advance_to(sigma)
        if local not in self._lifts:
            self._lifts[local] = local.basis.functions[subdomain.own_nodes]
        assert gain is not None
        return Correction(subdomain.dofs, self._lifts[local], gain, whitening, view.rows)

    def _propagator(self, local: LocalFilter, system: Midpoint) -> Propagator:
        if local not in self._propagators or self._propagators[local][0] is not system:
            operator = local.basis.project(self._bank.patches.operator(local.subdomain))
            self._propagators[local] = system, make_propagator(local.mass, operator, system.h)
        return self._propagators[local][1]


def _compress(whitening: Matrix, parts: list[Matrix]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Replace readings that outnumber the basis by a few combinations that tell as much."""
    dense = np.hstack([part.toarray() if sparse.issparse(part) else part for part in parts])
    combinations, rows = linalg.qr(dense, mode="economic")
    return combinations.T @ whitening, np.hsplit(rows, len(parts))
