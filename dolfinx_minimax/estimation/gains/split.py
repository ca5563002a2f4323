"""The split filter: a forecast of the coupled model, then a correction in each subdomain."""

import dataclasses

import numpy as np
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices.stepping import Stepping
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.estimation.gains.correction import Correction, LocalGain
from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.estimation.gains.local import LocalFilter
from dolfinx_minimax.estimation.gains.neighbours import Neighbours
from dolfinx_minimax.estimation.gains.transposed import LocalStep, TransposedPropagator
from dolfinx_minimax.estimation.riccati.crowded import crowded_update
from dolfinx_minimax.estimation.riccati.dense import Dense, Matrix
from dolfinx_minimax.estimation.riccati.propagator import Propagator, make_propagator
from dolfinx_minimax.estimation.riccati.steppers import split_forecast, split_update
from dolfinx_minimax.estimation.step.chain import Chain, LinearMap
from dolfinx_minimax.parallel import collectively

_SETTLED = 1e-7  # the relative change that is still to come in a Riccati matrix that is held
_CROWDED = 1.5  # readings for each basis function, from which it pays to factor Σ instead


class SplitGains:
    """Finds each step's correction with the split Riccati stepper. Its methods are collective."""

    region_phase, is_unbiased = 1.0, True

    def __init__(self, filters: LocalFilters):
        self.filters = filters
        self._dealt = Latest[tuple[list[_Stepper], Neighbours]]()

    def expect(self, sensors: Sensors) -> None:
        """Activate the subdomains that these sensors reach, and their neighbours."""
        filters = self.filters
        reached, heard = map(filters.count_readings, (sensors.everywhere, sensors.assimilated))
        # A patch takes the variance in its halo from the owners, so these count as having sensors.
        needed = filters.overlapped_by(heard > 0)
        filters.activate(needed | (reached > 0), heard)
        for local in filters:
            local.note(has_sensors=bool(local.state.has_sensors or needed[local.patch.label]))

    def forecast(self, stepping: Stepping) -> None:
        """Advance the Riccati matrices as far as that needs no readings."""
        filters = self.filters
        self._steppers, neighbours = self._dealt.get(
            filters.version,
            lambda: ([_Stepper(f, filters) for f in filters], Neighbours(filters)),
        )
        filters.patches.update()
        known = neighbours.latest()
        with collectively(filters.comm):
            for stepper, variances in zip(self._steppers, known, strict=True):
                stepper.forecast(stepping, variances)

    def correction(self, stepping: Stepping, batch: Batch, used: np.ndarray) -> LinearMap:
        """Finish the Riccati step with the readings that are used, and return what they do."""
        with collectively(self.filters.comm):
            gains = [gain for stepper in self._steppers if (gain := stepper.update(batch))]
        if not len(batch):
            return Chain(())
        return Correction(self.filters.patches, gains, used, batch.network)

    def local_steps(self) -> list[LocalStep]:
        """Return what the latest step did in each of this rank's patches. Not collective."""
        return [stepper.step for stepper in self._steppers]


class _Stepper:
    """Steps one patch, and repeats no work for inputs that are the same as in the last step.

    A Riccati matrix that has settled is held, so a steady flow with steady sensors costs nothing
    until one of them changes.
    """

    def __init__(self, local: LocalFilter, filters: LocalFilters):
        self._local, self._filters, self._noise = local, filters, np.empty(0)
        self._model = Latest[tuple[Propagator, TransposedPropagator, np.ndarray]]()
        self._forecast = Latest[tuple[Dense, np.ndarray]]()
        self._unread = Latest[np.ndarray]()
        self._update = Latest[tuple[np.ndarray, LocalGain]]()

    def forecast(self, stepping: Stepping, known: np.ndarray) -> None:
        local, weights, h = self._local, self._filters.weights, stepping.h
        at_edge, at_anchors = np.split(known, [len(local.patch.edge)])
        entering = weights.entering(at_edge)
        version = self._filters.model.version, h, stepping.tilt
        model = self._model.get(version, lambda: self._make_model(stepping))
        self._propagator, self._transposed, self._inflows = model
        heard = entering.tobytes(), at_anchors.tobytes()
        self._version = version, local.version, weights.version, heard

        def forecast() -> tuple[Dense, np.ndarray]:
            matched = local.weights.matched(local.state.sigma, local.anchors, at_anchors)
            self._before = Dense(matched.T)
            disturbance = local.weights.disturbance(self._inflows, entering)
            sigma = split_forecast(self._before, self._propagator, disturbance, h)
            return sigma, h / 2 * disturbance.diagonal()

        sigma, added = self._forecast.get(self._version, forecast)
        local.expected, past = local.checked(sigma.array), local.state.past
        inputs = self._version, past.unread.tobytes()
        local.note(past=past._replace(unread=self._unread.get(inputs, lambda: self._carry(added))))

    def update(self, batch: Batch) -> LocalGain | None:
        local, weights, sigma, gain = self._local, self._filters.weights, self._local.expected, None
        view, seen = local.view(batch.network, at_home=not weights.halo)
        phases = batch.phases[view.rows]
        if len(view.rows):
            noise, past = local.weights.noise(batch, view, seen, sigma, local.state.past)
            local.note(past=past)
            if (
                noise.shape != self._noise.shape
                or np.abs(noise - self._noise).max() > 1e-10 * noise.max()
            ):
                self._noise = noise
            version = self._version, batch.network.version, phases.tobytes(), self._noise.tobytes()
            sigma, gain = self._update.get(
                version, lambda: self._assimilate(view.rows, seen, phases, noise)
            )

        old, new = local.state.sigma.diagonal(), local.checked(sigma).diagonal()
        change = float(np.max(np.abs(new - old) / (old + 1e-3 * new.max() + 1e-300)))
        if not _has_settled(change, local.state.change):
            local.set_state(dataclasses.replace(local.state, sigma=sigma, change=change))
        kept = (self._before.array.diagonal() + 1e-300) / (old + 1e-300)
        self.step = LocalStep(np.sqrt(kept.clip(0, 1)), self._transposed, gain, seen, phases)
        return gain

    def _carry(self, added: np.ndarray) -> np.ndarray:
        """Return the variance without readings after the step, and hold it once it has settled."""
        old = self._local.state.past.unread
        new = self._propagator.apply(Dense((old + added)[:, None])).array[:, 0] + added
        is_settled = (np.abs(new - old) <= _SETTLED * (np.abs(old) + 1e-3 * old.max())).all()
        return old if is_settled else new.clip(-1e100, 1e100)  # growth has no limit

    def _make_model(
        self, stepping: Stepping
    ) -> tuple[Propagator, TransposedPropagator, np.ndarray]:
        local, patches = self._local, self._filters.patches
        operator, inflows = patches.operator(local.patch)
        if self._filters.model.transport.depth is not None:
            local.set_water(patches.mass(local.patch, with_depth=True))
        local.weights.set_flow(operator)
        operator = local.basis.project(operator)
        # Gains need no second order, so a step tilted towards implicit Euler damps enough.
        tilt = stepping.tilt * stepping.h
        mass = local.mass - tilt * operator if tilt else local.mass
        matrices = mass, operator, stepping.h
        return make_propagator(*matrices), TransposedPropagator(*matrices), inflows

    def _assimilate(
        self, rows: np.ndarray, seen: Matrix, phases: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, LocalGain]:
        local, parts = self._local, [seen]
        if (phases < 1).any():
            parts = [sparse.diags_array(share) @ seen for share in (phases, 1 - phases)]
        is_crowded = noise.ndim == 1 and len(noise) > _CROWDED * len(parts) * seen.shape[1]
        update = crowded_update if is_crowded else split_update
        sigma, gain = update(self._before, self._propagator, Dense(local.expected), noise, *parts)
        return sigma.array, LocalGain(local.patch, local.lift, gain, rows)


def _has_settled(change: float, before: float) -> bool:
    """Return whether changes that go on shrinking as these two did would add up to nothing."""
    return change < 1e-10 or change < _SETTLED * (1 - change / before)
