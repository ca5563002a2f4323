"""The split filter: a forecast of the coupled model, then a correction in each subdomain."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dolfinx_minimax.discretisation.model import Midpoint
from dolfinx_minimax.discretisation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.bank import Bank, LocalFilter
from dolfinx_minimax.estimation.dense import Dense
from dolfinx_minimax.estimation.propagator import Propagator, make_propagator
from dolfinx_minimax.estimation.riccati import Gain, Matrix, split_forecast, split_update
from dolfinx_minimax.estimation.schwarz import SchwarzCoupler
from dolfinx_minimax.parallel import collectively, total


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
    """The corrections of one step, which are linear in the innovations."""

    batch: Batch
    corrections: list[Correction]

    def apply(
        self, state: np.ndarray, load: np.ndarray, forecast: np.ndarray, innovations: np.ndarray
    ) -> np.ndarray:
        """Return the next state."""
        corrected = forecast.copy()
        for c in self.corrections:
            corrected[c.dofs] += c.lift @ c.gain.apply(c.whitening @ innovations[c.rows])
        return corrected

    def weigh_innovations(self, weights: np.ndarray) -> np.ndarray:
        """Return each innovation's share in ``weights · u⁺``, on every rank. Collective."""
        shares = np.zeros((len(self.batch), *weights.shape[1:]))
        for c in self.corrections:
            shares[c.rows] += c.whitening.T @ c.gain.apply_transposed(c.lift.T @ weights[c.dofs])
        return total(self.batch.network.layout.comm, shares)


class SplitFilter:
    """Plans steps with the split Riccati stepper. Its methods are collective."""

    region_phase = 1.0

    def __init__(self, bank: Bank, coupler: SchwarzCoupler):
        self.bank, self.coupler = bank, coupler
        self._propagators: dict[LocalFilter, tuple[Midpoint, Propagator]] = {}
        self._before: dict[LocalFilter, Dense] = {}

    def expect(self, sensors: Sensors) -> None:
        """Wake the subdomains that these sensors reach."""
        subdomains, weights = self.coupler.layout.subdomains, self.bank.weights
        self.bank.wake([s for s in subdomains if len(weights.view(sensors.everywhere, s).rows)])

    def forecast(self, system: Midpoint) -> None:
        """Advance the Riccati matrices as far as that needs no readings."""
        with collectively(self.coupler.layout.comm):
            for local in self.bank:
                self._before[local] = local.sigma
                disturbance = local.weights.disturbance(self.bank.patches.inflows(local.subdomain))
                propagator = self._propagator(local, system)
                local.advance_to(split_forecast(local.sigma, propagator, disturbance, system.h))

    def plan(self, system: Midpoint, batch: Batch) -> SplitStep:
        """Finish the Riccati step, and return the step that its gains define."""
        with collectively(self.coupler.layout.comm):
            corrections = [self._update(local, system, batch) for local in self.bank if len(batch)]
        self._before.clear()
        return SplitStep(batch, [c for c in corrections if c is not None])

    def _update(self, local: LocalFilter, system: Midpoint, batch: Batch) -> Correction | None:
        subdomain, before = local.subdomain, self._before[local]
        view = self.bank.weights.view(batch.network, subdomain)
        if not len(view.rows):
            return None
        seen, phases = view.matrix @ local.basis.functions, batch.phases[view.rows, None]
        parts = [seen] if (phases == 1).all() else [seen * phases, seen * (1 - phases)]
        whitening = local.weights.whitening(batch, view, local.sigma.array)
        parts = [whitening @ part for part in parts]
        if len(view.rows) > 2 * len(parts) * seen.shape[1]:
            whitening, parts = _compress(whitening, parts)
        sigma, gain = split_update(before, self._propagator(local, system), local.sigma, *parts)
        local.advance_to(sigma)
        return Correction(subdomain.dofs, local.lift, gain, whitening, view.rows)

    def _propagator(self, local: LocalFilter, system: Midpoint) -> Propagator:
        if local not in self._propagators or self._propagators[local][0] is not system:
            operator = local.basis.project(self.bank.patches.operator(local.subdomain))
            self._propagators[local] = system, make_propagator(local.mass, operator, system.h)
        return self._propagators[local][1]


def _compress(whitening: Matrix, parts: list[Matrix]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Replace readings that outnumber the basis by a few combinations that tell as much."""
    dense = np.hstack([sparse.csr_array(part).toarray() for part in parts])
    combinations, rows = linalg.qr(dense, mode="economic")
    return combinations.T @ whitening, np.hsplit(rows, len(parts))
