"""The localised minimax filter."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.discretisation.water.depth import Depth
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.engine import Engine
from dolfinx_minimax.estimation.gains.continuous import ContinuousGains
from dolfinx_minimax.estimation.gains.split import SplitGains
from dolfinx_minimax.estimation.interfaces import Accounts, Control, Report, Snapshot
from dolfinx_minimax.estimation.learning import Learnt
from dolfinx_minimax.estimation.methods import Method, as_method
from dolfinx_minimax.estimation.state import Innovations, State
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.clock import Clock, Interval
from dolfinx_minimax.problem.readings import AnyReadings
from dolfinx_minimax.problem.transport import Transport
from dolfinx_minimax.problem.uncertainty import Limits, Uncertainty


class MinimaxFilter:
    """Estimates a concentration from a model and readings. Collective, as are its methods.

    Args:
        transport: The model.
        uncertainty: How wrong it may be.
        decomposition: The subdomains; automatic if left out.
        dt: The time step.
        start: The time of the first estimate.
        method: ``"default"``, ``"paper"``, or a method object with its options.
        spread: Whether to compute the spread. Without it, Riccati equations are solved only
            where sensors reach, and the estimate is the same.
        gate: If given, a lone reading this many expected innovations away from the forecast is
            rejected as a spike; 4 suits most data.

    Attributes:
        state: The latest :class:`State`.
    """

    def __init__(
        self,
        transport: Transport,
        uncertainty: Uncertainty,
        decomposition: Decomposition | None = None,
        *,
        dt: float,
        start: float = 0.0,
        method: Method | str = "default",
        spread: bool = True,
        gate: float | None = None,
    ):
        self.transport, self.uncertainty, self.method = transport, uncertainty, as_method(method)
        clock = Clock(start, dt)
        self.start, self.dt, self.gate, self._wants_spread = clock.start, clock.dt, gate, spread
        limits = Limits(uncertainty, transport)
        transport.initial.update(clock.start)
        limits.initial.update(clock.start)
        if decomposition is None:
            count = self.method.subdomain_count(transport.nodes, limits)
            decomposition = Decomposition.automatic(transport.V.mesh, count=count)
        self.decomposition = decomposition
        self.method.check(transport)
        if limits.velocity:
            self.method.check_learning("the velocity uncertainty")
        self._warned: set[str] = set()
        land = Depth(transport, clock.start).at(clock.start).dry
        elements = self.method.elements(transport, decomposition, limits, land)
        self._engine = Engine(transport, limits, elements, clock, self.method, gate)
        self._start_from_here()

    def run(self, readings: AnyReadings = None, *, until: float) -> Iterator[State]:
        """Step to the time ``until``, and yield the state after each step.

        If the answer cannot be trusted, as after too long steps, it ends with a warning.

        Args:
            readings: One set of readings or several. With none, this is a free run.
            until: The end time. If it is not on a step, the last step is shorter.
        """
        engine = self._engine
        steps = engine.clock.steps(engine.t, until)
        engine.expect(readings)
        return self._take(steps)

    def step(self, readings: AnyReadings = None) -> State:
        """Take one step, with those of the readings that fall in it, and return the new state."""
        engine = self._engine
        engine.expect(readings)
        (state,) = self._take(iter([engine.clock.after(engine.t)]))
        return state

    def integral(self, weight: Any = 1.0) -> tuple[float, float | None]:
        """Return the present estimate of ``∫ weight H u dx``, and its spread if that is computed.

        The spread is the sum over subdomains of ``sqrt(lᵀ M Σ M l)``, for the field ``l = weight``.
        """
        engine, field = self._engine, self.transport.field("the weight", weight)
        field.update(engine.t)
        weights = engine.model.test(engine.storage.level.depth[:, None] * field.cellwise())
        value = float(total(engine.layout.comm, weights @ engine.estimate))
        if not self._wants_spread:
            return value, None
        learnt = engine.learnt.variances(
            total(engine.layout.comm, weights @ engine.learnt.responses)
        )
        return value, math.hypot(engine.filters.spread_of(weights), math.sqrt(learnt))

    def _take(self, steps: Iterator[Interval]) -> Iterator[State]:
        for step in steps:
            self._engine.advance(step)
            yield self._report()
        warn_of_concerns(self)

    def _start_from_here(self) -> None:
        engine = self._engine
        if self._wants_spread and not engine.limits.vanish:
            engine.filters.activate(np.ones(self.decomposition.count, dtype=bool))
        self._report()

    def _report(self) -> State:
        engine, nodes, learnt, flow = self._engine, self.transport.nodes, self._engine.learnt, None
        estimate = engine.layout.to_nodal(engine.estimate, engine.storage.shares)
        estimate, spread = nodes.function(estimate, "estimate"), None
        if self._wants_spread:
            spreads = engine.filters.spread()
            if engine.learning:
                spreads = np.sqrt(spreads**2 + learnt.variances(learnt.responses))
            spread = nodes.function(engine.layout.to_nodal(spreads), "spread")
        if learnt.modes:
            self.transport.velocity.update(engine.t)
            velocity = self.transport.velocity.nodal() + engine.layout.to_nodal(learnt.flow)
            flow = nodes.function(velocity, "learnt_velocity")
        offsets = dict(zip(learnt.stations, learnt.offsets.tolist(), strict=True))
        found = engine.readings_used, engine.innovations, engine.accounts.budget, flow, offsets
        self.state = State(engine.t, engine.step, estimate, spread, *found)
        return self.state


# For the rest of the package, which needs more of a filter than users should rely on.


def report_of(estimator: MinimaxFilter) -> Report:
    """Return what a filter's results are written from."""
    return estimator._engine


def control_of(estimator: MinimaxFilter) -> Control:
    """Return what takes a filter through time. Its ``state`` does not follow."""
    return estimator._engine


def warn_of_concerns(estimator: MinimaxFilter) -> None:
    """Say on rank 0 why the run so far may not be trusted, once for each subject."""
    for subject, concern in estimator._engine.concerns().items():
        if subject not in estimator._warned and estimator.transport.nodes.comm.rank == 0:
            warnings.warn(concern, stacklevel=3)
        estimator._warned.add(subject)


def restore(estimator: MinimaxFilter, snapshot: Snapshot) -> None:
    """Put a filter into an earlier or a stored state. Collective."""
    estimator._engine.restore(snapshot)
    estimator._start_from_here()


def land_of(estimator: MinimaxFilter) -> np.ndarray:
    """Return whether each of this rank's cells was dry when the run began."""
    return estimator._engine.model.elements.land


def set_land(estimator: MinimaxFilter, land: np.ndarray) -> None:
    """Start a filter anew if other cells than these are its land. Collective."""
    transport, cuts = estimator.transport, estimator.decomposition
    if largest(transport.nodes.comm, (land != land_of(estimator)).any()):
        elements = estimator.method.elements(transport, cuts, estimator._engine.limits, land)
        _rebuild(estimator, elements, estimator.uncertainty)


def recut(estimator: MinimaxFilter, decomposition: Decomposition, uncertainty: Uncertainty) -> None:
    """Start a filter anew with these, and with patches of the mesh's own cells. Collective."""
    is_same = decomposition is estimator.decomposition and uncertainty is estimator.uncertainty
    if not is_same or estimator._engine.model.elements.is_lattice:
        elements = Elements(estimator.transport.nodes, decomposition, land_of(estimator))
        _rebuild(estimator, elements, uncertainty)


def _rebuild(estimator: MinimaxFilter, elements: Elements, uncertainty: Uncertainty) -> None:
    old, limits = estimator._engine, Limits(uncertainty, estimator.transport)
    estimator.decomposition, estimator.uncertainty = elements.decomposition, uncertainty
    limits.initial.update(old.clock.start)
    parts = limits, elements, old.clock, estimator.method, estimator.gate
    estimator._engine = Engine(estimator.transport, *parts)
    with warnings.catch_warnings(action="ignore"):  # they were given once
        estimator._engine.expect(old.sensors.given)
    estimator._start_from_here()


def restarted(estimator: MinimaxFilter) -> MinimaxFilter:
    """Return a filter like this one at its start, without the spread. Collective."""
    copy = MinimaxFilter(
        estimator.transport,
        estimator.uncertainty,
        estimator.decomposition,
        dt=estimator.dt,
        start=estimator.start,
        method=estimator.method,
        spread=False,
        gate=estimator.gate,
    )
    if not estimator._engine.model.elements.is_lattice:
        recut(copy, copy.decomposition, copy.uncertainty)
    return copy


def check_repeatable(estimator: MinimaxFilter) -> None:
    """Raise unless a copy of the filter would find the same fields again."""
    if changed := estimator._engine.changed_by_hand():
        raise InputError(
            f"{changed[0]} was changed by hand during the run, so the run cannot be repeated; "
            "give it as a callable of (x, t), which may solve for it or look it up"
        )


def keep_learnt(estimator: MinimaxFilter, learnt: Learnt) -> None:
    """Give a filter this flow and these offsets, and let it learn no more. Collective."""
    estimator._engine.learning.state, estimator._engine.learns = learnt, False


def gains_of(estimator: MinimaxFilter) -> SplitGains | ContinuousGains:
    """Return what advances the subdomains' Riccati matrices."""
    return estimator._engine.gains


def set_free(estimator: MinimaxFilter) -> None:
    """Leave a filter with its model alone, also when it goes back in time. Collective."""
    estimator._engine.filters.restore({})
    estimator._engine.filters.may_activate = False


def overrule(
    estimator: MinimaxFilter,
    estimate: np.ndarray,
    innovations: Innovations,
    accounts: Accounts,
    readings_used: int,
) -> State:
    """Put these in the place of what the latest step gave, and return the state. Collective."""
    engine = estimator._engine
    engine.estimate, engine.innovations, engine.accounts = estimate, innovations, accounts
    engine.readings_used = readings_used
    return estimator._report()
