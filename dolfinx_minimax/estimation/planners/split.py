"""The split filter: a forecast of the coupled model, then a correction in each subdomain."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dolfinx_minimax.discretisation.matrices.stepping import Stepping
from dolfinx_minimax.discretisation.observation.network import View
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.planners.bank import Bank, LocalFilter
from dolfinx_minimax.estimation.planners.rims import Rims
from dolfinx_minimax.estimation.riccati.dense import Dense
from dolfinx_minimax.estimation.riccati.propagator import make_propagator
from dolfinx_minimax.estimation.riccati.steppers import Gain, split_forecast, split_update
from dolfinx_minimax.estimation.schwarz.coupler import SchwarzCoupler
from dolfinx_minimax.parallel import collectively, total

_SETTLED = 1e-7  # the relative change that is still to come in a Riccati matrix that is held
_CROWDED = 4  # readings for each basis function, from which it pays to combine them


@dataclass(frozen=True, eq=False)
class Correction:
    """How the innovations in ``rows``, perhaps first combined, change one subdomain."""

    dofs: slice
    lift: sparse.csr_array
    gain: Gain
    rows: np.ndarray
    combinations: np.ndarray | None

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """Return the change in the subdomain's unknowns."""
        mine = innovations[self.rows]
        return self.lift @ self.gain.apply(
            mine if self.combinations is None else self.combinations @ mine
        )

    def apply_transposed(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the innovations in ``rows``, given those on the state."""
        mine = self.gain.apply_transposed(self.lift.T @ weights[self.dofs])
        return mine if self.combinations is None else self.combinations.T @ mine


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
        for correction in self.corrections:
            corrected[correction.dofs] += correction.apply(innovations)
        return corrected

    def weigh_innovations(self, weights: np.ndarray) -> np.ndarray:
        """Return each innovation's share in ``weights · u⁺``, on every rank. Collective."""
        shares = np.zeros((len(self.batch), *weights.shape[1:]))
        for correction in self.corrections:
            shares[correction.rows] += correction.apply_transposed(weights)
        return total(self.batch.network.layout.comm, shares)


class SplitPlanner:
    """Plans steps with the split Riccati stepper. Its methods are collective."""

    region_phase = 1.0

    def __init__(self, bank: Bank, coupler: SchwarzCoupler):
        self.bank, self.coupler = bank, coupler
        self._steppers: dict[LocalFilter, _Stepper] = {}
        has_rims = bank.weights.has_halo and coupler.layout.decomposition.count > 1
        self._rims = Rims(coupler.layout) if has_rims else None

    def expect(self, sensors: Sensors) -> None:
        """Wake the subdomains that these sensors reach."""
        subdomains, view = self.coupler.layout.subdomains, self.bank.weights.view
        self.bank.wake([s for s in subdomains if len(view(sensors.everywhere, s).rows)])
        for local in self.bank:
            if len(view(sensors.assimilated, local.subdomain).rows):
                local.note_sensors()

    def forecast(self, stepping: Stepping) -> None:
        """Advance the Riccati matrices as far as that needs no readings."""
        self._steppers = {f: self._steppers.get(f) or _Stepper(f, self.bank) for f in self.bank}
        rims = self._rims.variances(self.bank) if self._rims else {}
        with collectively(self.coupler.layout.comm):
            for local, stepper in self._steppers.items():
                stepper.forecast(stepping, rims.get(local))

    def plan(self, stepping: Stepping, batch: Batch) -> SplitStep:
        """Finish the Riccati step, and return the step that its gains define."""
        with collectively(self.coupler.layout.comm):
            corrections = [stepper.update(batch) for stepper in self._steppers.values()]
        return SplitStep(batch, [c for c in corrections if c is not None])


class _Stepper:
    """Steps one patch, and repeats no work for inputs that are the same as in the last step.

    A Riccati matrix that has settled is held, so a steady flow with steady sensors costs nothing
    until one of them changes. The results never depend on what happens to be remembered.
    """

    def __init__(self, local: LocalFilter, bank: Bank):
        self._local, self._bank = local, bank
        self._stepping: Stepping | None = None
        self._held: tuple[Dense, np.ndarray, Dense] | None = None
        self._updated: tuple[View, np.ndarray, np.ndarray, Dense, Correction] | None = None

    def forecast(self, stepping: Stepping, rim: np.ndarray | None) -> None:
        local, patches = self._local, self._bank.patches
        if stepping is not self._stepping:
            operator = local.basis.project(patches.operator(local.subdomain))
            if (weighted := patches.weighted_mass(local.subdomain)) is not None:
                local.set_water(weighted)
            # Gains need no second order, so a step tilted towards implicit Euler damps enough.
            tilt = stepping.tilt * stepping.h
            mass = local.mass - tilt * operator if tilt else local.mass
            self._propagator = make_propagator(mass, operator, stepping.h)
            self._stepping, self._held = stepping, None
        self._before = local.sigma
        self._disturbance = b = local.weights.disturbance(patches.inflows(local.subdomain), rim)
        if self._held and self._held[0] is local.sigma and self._held[1] is b:
            local.sigma = self._held[2]
        else:
            local.advance_to(split_forecast(local.sigma, self._propagator, b, stepping.h))
            self._updated = None

    def update(self, batch: Batch) -> Correction | None:
        local, forecast, correction = self._local, self._local.sigma, None
        view = self._bank.weights.view(batch.network, local.subdomain)
        if len(view.rows):
            noise = local.weights.noise(batch, view, local.seen(view), forecast.array)
            phases, last = batch.phases[view.rows], self._updated
            if not (
                last
                and last[0] is view
                and np.array_equal(last[1], phases)
                and np.abs(last[2] - noise).max() <= 1e-10 * noise.max()
            ):
                last = self._updated = view, phases, noise, *self._assimilate(view, phases, noise)
            local.advance_to(last[3])
            correction = last[4]
        if self._has_settled():
            local.sigma, self._held = self._before, (self._before, self._disturbance, forecast)
        else:
            self._held = self._updated = None
        del self._before
        return correction

    def _assimilate(
        self, view: View, phases: np.ndarray, noise: np.ndarray
    ) -> tuple[Dense, Correction]:
        local, seen = self._local, self._local.seen(view)
        parts = [seen]
        if (phases < 1).any():
            parts = [sparse.diags_array(share) @ seen for share in (phases, 1 - phases)]
        combinations = None
        if noise.ndim == 1 and len(noise) > _CROWDED * len(parts) * seen.shape[1]:
            # Readings that far outnumber the basis tell no more than a few combinations of them.
            dense = np.hstack([sparse.csr_array(part).toarray() for part in parts])
            whitening = noise[:, None] ** -0.5
            orthogonal, rows = linalg.qr(whitening * dense, mode="economic")
            combinations, parts = (whitening * orthogonal).T, np.hsplit(rows, len(parts))
            noise = np.ones(len(rows))
        sigma, gain = split_update(self._before, self._propagator, local.sigma, noise, *parts)
        return sigma, Correction(local.subdomain.dofs, local.lift, gain, view.rows, combinations)

    def _has_settled(self) -> bool:
        """Return whether changes that shrink as the last two did would add up to nothing."""
        old, new = self._before.array.diagonal(), self._local.sigma.array.diagonal()
        change = float(np.max(np.abs(new - old) / (old + 1e-3 * new.max() + 1e-300)))
        memory = self._local.weights.memory
        if change < 1e-10 or change < _SETTLED * (1 - change / memory.get("change", math.nan)):
            return True
        memory["change"] = change
        return False
