"""The filter's loop on this rank's vectors, with the means to go back in time."""

import dataclasses
import operator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.loads.loads import Loads
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.checks.balancing import Balancing
from dolfinx_minimax.estimation.checks.numerics import Numerics, Step
from dolfinx_minimax.estimation.gate import Gate
from dolfinx_minimax.estimation.methods import Method
from dolfinx_minimax.estimation.planners.continuous import ContinuousStep
from dolfinx_minimax.estimation.planners.split import SplitStep
from dolfinx_minimax.estimation.riccati.dense import Dense
from dolfinx_minimax.estimation.schwarz.forecast import Forecast
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import largest, one_blas_thread, total
from dolfinx_minimax.problem.clock import Clock, Interval
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.readings import AnyReadings, as_sets
from dolfinx_minimax.problem.transport import Transport
from dolfinx_minimax.problem.uncertainty import Limits


@dataclass(frozen=True, eq=False)
class Taken:
    """A step that the filter took: the model's part, and the correction by the readings used."""

    forecast: Forecast
    load: np.ndarray
    correction: SplitStep | ContinuousStep
    innovations: Innovations


@dataclass(frozen=True, eq=False)
class Accounts:
    """What a run has summed up so far, the same on every rank."""

    budget: Budget
    balancing: Balancing
    numerics: Numerics


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that the future of this rank's subdomains depends on.

    Attributes:
        t: The time.
        step: The number of steps taken.
        readings_used: The number of readings assimilated.
        memory: That of the weights.
        suspects: Those of the gate.
        estimate: The state vector.
        filters: By label of each subdomain that is awake, ``Σ`` and the memory of its weights.
        accounts: The sums so far, or None to begin them here.
    """

    t: float
    step: int
    readings_used: int
    memory: dict[str, float]
    suspects: dict[str, tuple[int, float]]
    estimate: np.ndarray
    filters: dict[int, tuple[np.ndarray, dict[str, float]]]
    accounts: Accounts | None


class Engine:
    """Forecasts, screens the readings and corrects. Collective, as are its methods."""

    def __init__(
        self,
        transport: Transport,
        limits: Limits,
        decomposition: Decomposition,
        clock: Clock,
        method: Method,
        gate: float | None,
    ):
        PETSc.garbage_cleanup(transport.nodes.comm)  # what earlier filters left behind
        self.transport, self.limits, self.clock = transport, limits, clock
        self.gate = None if gate is None else Gate(gate)
        self.layout = Layout(transport, decomposition, method.halo_width(limits))
        self.model = Model(transport, self.layout, method.scheme(), clock.start)
        self.planner = method.build(self.model, limits, clock.dt)
        self.bank = self.planner.bank
        self.locator = Locator(transport.nodes, decomposition.labels)
        self.loads = Loads(self.model, self.locator, clock)
        self.sensors = Sensors(None, transport, self.layout, self.locator)
        self.t, self.step, self.readings_used = clock.start, 0, 0
        self._fields = [*transport.fields, limits.model, limits.inflow]
        self._first_versions: dict[Field, int] = {}
        self.estimate = self.layout.to_state(transport.initial.nodal())
        self.accounts = self._open_accounts()

    def expect(self, readings: AnyReadings, *, assimilate: bool = True) -> None:
        """Take the coming steps' readings from these, to assimilate or only to forecast."""
        sets, known = as_sets(readings), self.sensors.given
        is_new = len(sets) != len(known) or not all(map(operator.is_, sets, known))
        if largest(self.layout.comm, is_new):
            sensors = Sensors(sets, self.transport, self.layout, self.locator)
            if assimilate:
                self.planner.expect(sensors)
            else:
                self.bank.keep_only([])
            self.sensors = sensors

    def advance(self, interval: Interval) -> Taken:
        """Take one step."""
        model, bank, planner = self.model, self.bank, self.planner
        with one_blas_thread():
            batch = self.sensors.batch(interval, planner.region_phase)
            model.update(interval)
            self.limits.update(interval.at(0.5))
            bank.weights.update(interval)
            bank.patches.update()

            stepping = model.stepping(interval.length, is_abrupt=self.loads.is_abrupt(interval))
            loads = self.loads.of(interval, stepping)
            forecast = Forecast(planner.coupler, stepping, model.storages, batch)
            prediction, load = forecast.apply(self.estimate, loads.stages), loads.stages[0, 0]
            planner.forecast(stepping)
            innovations, accepted = self._screen(batch, prediction.readings)
            correction = planner.plan(stepping, accepted)
            surprises = accepted.values - prediction.readings[innovations.used]
            state = correction.apply(self.estimate, load, prediction.state, surprises)

            budget = self.accounts.budget.after(model, interval.length, loads, prediction, state)
            step = Step(interval, loads, accepted, self.estimate, prediction.state, state, budget)
            self.accounts = Accounts(
                budget,
                self.accounts.balancing.after(model.water, self.layout.nodes.cells, interval),
                self.accounts.numerics.after(model, self.limits, step),
            )
        self.estimate, self.t = state, interval.end
        self.step += 1
        self._first_versions = self._first_versions or {f: f.version for f in self._fields}
        self.readings_used += len(accepted)
        return Taken(forecast, load, correction, innovations)

    def nodal_estimate(self) -> np.ndarray:
        """Return the estimate at the nodes of the user's space."""
        return self.layout.to_nodal(self.estimate, self.model.storage.shares)

    def concerns(self) -> dict[str, str]:
        """Return, by subject, why the run so far may not be trusted. Not collective."""
        accounts = self.accounts
        found = accounts.numerics.concerns(self.model, accounts.budget)
        return accounts.balancing.concerns() | found | self.loads.concerns

    def check_fields(self, until: float) -> int:
        """Raise now if a field would be unusable before ``until``, and return the steps to go."""
        self.loads.check(self.clock.steps(self.t, until), until)
        for interval in self.clock.steps(self.t, until):
            for field in self._fields:
                field.update(interval.end if field is self.transport.depth else interval.at(0.5))
        for t in (until, self.t):
            self.transport.velocity.update(t)
        if self.transport.depth is not None:
            self.transport.depth.update(self.t)
        return self.clock.count(self.t, until)

    def changed_by_hand(self) -> list[str]:
        """Return the names of the fields that a second run from the start would not find again."""
        firsts = self._first_versions.items()
        return [f.name for f, version in firsts if f.is_set_by_hand and f.version != version]

    def snapshot(self) -> Snapshot:
        """Return the present state. Arrays are replaced and never changed, so it copies none."""
        return Snapshot(
            self.t,
            self.step,
            self.readings_used,
            dict(self.bank.weights.memory),
            dict(self.gate.suspects) if self.gate else {},
            self.estimate,
            {f.subdomain.label: (f.sigma.array, dict(f.weights.memory)) for f in self.bank},
            self.accounts,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.t, self.step, self.readings_used = snapshot.t, snapshot.step, snapshot.readings_used
        self.estimate = snapshot.estimate
        self.model.restart(self.t)
        self.accounts = self._open_accounts()
        if (stored := snapshot.accounts) is not None:
            # The files may have been renewed, and with them the depth.
            budget = stored.budget.with_mass(self.accounts.budget.mass)
            self.accounts = dataclasses.replace(stored, budget=budget)
        self.bank.weights.memory = dict(snapshot.memory)
        if self.gate:
            self.gate.suspects = dict(snapshot.suspects)
        self.bank.keep_only([s for s in self.layout.subdomains if s.label in snapshot.filters])
        for local in self.bank:
            sigma, memory = snapshot.filters[local.subdomain.label]
            local.sigma, local.weights.memory = Dense(sigma), dict(memory)
        self.planner.expect(self.sensors)

    def _open_accounts(self) -> Accounts:
        mass = float(total(self.layout.comm, self.model.storage.volumes @ self.estimate))
        numerics = Numerics.of_state(self.model, self.limits, self.estimate)
        return Accounts(Budget(mass), Balancing(), numerics)

    def _screen(self, batch: Batch, foreseen: np.ndarray) -> tuple[Innovations, Batch]:
        """Compare the readings with the forecast, and return those to assimilate."""
        spreads = self.bank.spread_at(batch.network)
        rejected, dry, trusted = *np.zeros((2, len(batch)), dtype=bool), batch
        clearances = [s.clearance for s in self.model.storages if s.clearance is not None]
        if clearances and len(batch):
            dry = batch.network.sees_no_water(clearances, batch.phases)
        if self.gate:
            expected = np.hypot(spreads, batch.noise)
            stations = np.where(dry, "", batch.stations)  # which the gate passes over
            added = self.gate.screen(stations, batch.values - foreseen, expected)
            rejected = np.isinf(added) & ~batch.held_out
            trusted = dataclasses.replace(batch, noise=np.sqrt(batch.noise**2 + added))
        innovations = Innovations(
            sources=batch.network.sources,
            indices=batch.indices,
            stations=batch.stations,
            values=batch.values,
            noise=batch.noise,
            forecasts=foreseen,
            spreads=spreads,
            used=~(rejected | dry | batch.held_out),
            rejected=rejected,
            dry=dry,
        )
        return innovations, trusted.subset(np.flatnonzero(innovations.used))
