"""The filter's loop with the means to go back in time."""

import dataclasses
import operator
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.loads.loads import Loads, StepLoads
from dolfinx_minimax.discretisation.matrices.forms import Rate
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.discretisation.observation.sensors import Batch, Sensors
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.discretisation.subdomains.layout import BySubdomain
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.checks.balancing import Balancing
from dolfinx_minimax.estimation.checks.numerics import Numerics, Step
from dolfinx_minimax.estimation.gains.local import LocalState
from dolfinx_minimax.estimation.gains.migration import across_land
from dolfinx_minimax.estimation.gate import Gate
from dolfinx_minimax.estimation.interfaces import Accounts, ErrorMaps, Snapshot
from dolfinx_minimax.estimation.learning import Learning, Learnt
from dolfinx_minimax.estimation.methods import Method
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.estimation.step.chain import Chain, FilterStep, LinearMap, Signals
from dolfinx_minimax.estimation.step.forecast import Observation, Propagation
from dolfinx_minimax.parallel import largest, one_blas_thread, total
from dolfinx_minimax.problem.clock import Clock, Interval
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.ranges import ends_of
from dolfinx_minimax.problem.readings import AnyReadings, as_sets
from dolfinx_minimax.problem.transport import Transport
from dolfinx_minimax.problem.uncertainty import Limits


class Engine:
    """Forecasts, screens the readings and corrects. It is both a ``Report`` and a ``Control``."""

    def __init__(
        self,
        transport: Transport,
        limits: Limits,
        elements: Elements,
        clock: Clock,
        method: Method,
        gate: float | None,
    ):
        PETSc.garbage_cleanup(transport.nodes.comm)  # what earlier filters left behind
        self.transport, self.limits, self.clock = transport, limits, clock
        self.gate = None if gate is None else Gate(gate)
        self.water = Water(transport, clock.start, limits)
        self.model = model = Model(transport, elements, method.scheme(), self.water, clock.start)
        self.layout, self.storage, self._method = model.layout, model.storage, method
        if limits.has_total("initial"):  # so that one which cannot hold is refused at once
            limits.initial_room(self.layout.sum_sides(self.storage.volumes))
        self.coupler, self.gains = method.build(model, limits, clock.dt)
        self.filters, self.learning = self.gains.filters, Learning(model, limits)
        self.learns = True
        self.locator = Locator(transport.nodes, elements.decomposition.labels)
        self.loads = Loads(model, self.locator, clock)
        self.releases = self.loads.releases
        self.sensors = Sensors(None, transport, elements, self.locator)
        self.t, self.step, self.readings_used = clock.start, 0, 0
        self._fields = [*transport.fields, limits.model, limits.inflow]
        self._first_versions: dict[Field, int] = {}
        self.estimate = self.layout.to_state(transport.initial.nodal())
        self.accounts, self.innovations = self._open_accounts(), Innovations.none()

    def advance(self, interval: Interval, *, keep: bool = False) -> FilterStep:
        with one_blas_thread():
            model, gains, filters, learning = self.model, self.gains, self.filters, self.learning
            batch = self.sensors.batch(interval, gains.region_phase)
            self.water.learnt = learning.state.values[: learning.state.modes]
            model.update(interval)
            self.limits.update(interval.at(0.5))
            filters.weights.update(interval)
            is_abrupt = self.loads.is_abrupt(interval)
            stepping = model.stepping(interval.length, is_abrupt=is_abrupt, keep=keep)
            loads = self.loads.of(interval, stepping)

            offsets = learning.state.offsets
            inputs = Signals.given(self.estimate, loads.stages, batch.values, offsets)
            links = Propagation(self.coupler, stepping), Observation(batch, model.storages)
            forecast = Chain((*links, learning.offsets(batch, self.sensors)) if learning else links)
            foreseen, responses = forecast.apply(inputs), None
            if is_active := filters.active.any():
                filters.weights.sample(filters.patches)
                gains.forecast(stepping)
            if learning and self.learns:
                responses = learning.forecast(forecast, foreseen, interval.length)
            innovations, accepted = self._screen(batch, foreseen.forecasts, responses)

            correction: LinearMap = Chain(())
            if is_active:
                correction = gains.correction(stepping, accepted, np.flatnonzero(innovations.used))
            if responses:
                expected = np.hypot(innovations.spreads, innovations.noise)
                lessons = learning.learn(correction, responses, foreseen, expected)
                correction = Chain((correction, *lessons))
            state = correction.apply(foreseen).state
            if len(accepted):
                moved = batch.network.read(state - foreseen.state, model.storage.shares)
                innovations = dataclasses.replace(innovations, moved=moved)
            self.accounts = self._account(interval, loads, accepted, foreseen, state)

        self.estimate, self.t, self.step = state, interval.end, self.step + 1
        self.storage, self.innovations = model.storage, innovations
        self.readings_used += len(accepted)
        self._first_versions = self._first_versions or {f: f.version for f in self._fields}
        return FilterStep(inputs, forecast, correction, gains.is_unbiased)

    def expect(self, readings: AnyReadings, *, assimilate: bool = True) -> None:
        sets, known = as_sets(readings), self.sensors.given
        is_new = len(sets) != len(known) or not all(map(operator.is_, sets, known))
        if largest(self.layout.comm, is_new):
            sensors = Sensors(sets, self.transport, self.model.elements, self.locator)
            if sensors.offsets:
                self._method.check_learning("offset")
            if assimilate:
                self.gains.expect(sensors)
                self.learning.expect(sensors)
            else:
                self.filters.restore({})
            self.sensors, self.learns = sensors, assimilate

    @property
    def learnt(self) -> Learnt:
        return self.learning.state

    @cached_property
    def by_subdomain(self) -> BySubdomain:
        return BySubdomain(self.layout, self.transport.nodes.sort_keys())

    def concerns(self) -> dict[str, str]:
        accounts = self.accounts
        found = accounts.numerics.concerns(self.model, accounts.budget)
        return (
            accounts.balancing.concerns() | found | self.loads.concerns | self.learning.concerns()
        )

    def check_fields(self, until: float) -> int:
        self.loads.check(self.clock.steps(self.t, until), until)
        for interval in self.clock.steps(self.t, until):
            for field in self._fields:
                field.update(interval.end if field is self.transport.depth else interval.at(0.5))
        for t in (until, self.t):
            self.transport.velocity.update(t)
        if self.transport.depth is not None:
            self.transport.depth.update(self.t)
        return self.clock.count(self.t, until)

    def error_maps(self) -> ErrorMaps:
        model, inflow = self.limits.model, self.limits.inflow
        boundary = self.model.boundary_operator() if inflow.mean_square() else None
        ends = {"model": ends_of(model), "inflow": ends_of(inflow)}
        intake = self.model.rate(Rate.INFLOW) if self.limits.has_total("inflow") else None
        return ErrorMaps(self.model.mass, model.nodal(), boundary, inflow.nodal(), ends, intake)

    def changed_by_hand(self) -> list[str]:
        firsts = self._first_versions.items()
        return [f.name for f, version in firsts if f.is_set_by_hand and f.version != version]

    def migrated(self, states: dict[int, LocalState]) -> dict[int, LocalState]:
        return across_land(self.filters, states)

    def snapshot(self) -> Snapshot:
        suspects = dict(self.gate.suspects) if self.gate else {}
        counts, weights = (self.t, self.step, self.readings_used), self.filters.weights.state
        return Snapshot(
            *counts,
            weights,
            suspects,
            self.estimate,
            self.filters.states(),
            self.accounts,
            self.learnt,
        )

    def restore(self, snapshot: Snapshot) -> None:
        self.filters.restore(snapshot.filters)
        self.t, self.step, self.readings_used = snapshot.t, snapshot.step, snapshot.readings_used
        self.estimate, self.filters.weights.state = snapshot.estimate, snapshot.weights
        self.model.restart(self.t)
        self.storage, self.innovations = self.model.storage, Innovations.none()
        self.accounts = self._open_accounts()
        if (stored := snapshot.accounts) is not None:
            # The files may have been renewed, and with them the depth.
            budget = stored.budget.with_mass(self.accounts.budget.mass)
            self.accounts = dataclasses.replace(stored, budget=budget)
        if self.gate:
            self.gate.suspects = dict(snapshot.suspects)
        self.learning.state = snapshot.learnt
        self.gains.expect(self.sensors)
        self.learning.expect(self.sensors)

    def _open_accounts(self) -> Accounts:
        mass = float(total(self.layout.comm, self.storage.volumes @ self.estimate))
        numerics = Numerics.of_state(self.model, self.limits, self.estimate)
        return Accounts(Budget(mass), Balancing(), numerics)

    def _account(
        self,
        interval: Interval,
        loads: StepLoads,
        used: Batch,
        foreseen: Signals,
        state: np.ndarray,
    ) -> Accounts:
        model, before = self.model, self.accounts
        budget = before.budget.after(model, interval.length, loads, foreseen, state)
        step = Step(interval, loads, used, self.estimate, foreseen.state, state, budget)
        balancing = before.balancing.after(model.water, self.transport.nodes.cells, interval)
        return Accounts(budget, balancing, before.numerics.after(model, self.limits, step))

    def _screen(
        self, batch: Batch, foreseen: np.ndarray, responses: Signals | None
    ) -> tuple[Innovations, Batch]:
        """Compare the readings with the forecast, and return those to assimilate."""
        spreads = self.filters.spread_at(batch.network)
        if responses:
            at_points = batch.network.nodes < 0
            spreads = np.sqrt(spreads**2 + at_points * self.learnt.variances(responses.forecasts))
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
            moved=np.zeros(len(batch)),
        )
        return innovations, trusted.subset(np.flatnonzero(innovations.used))
