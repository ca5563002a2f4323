"""The localised minimax filter."""

from collections.abc import Iterator
from typing import Any

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.estimation.engine import Engine, Snapshot
from dolfinx_minimax.estimation.methods import Method, as_method
from dolfinx_minimax.estimation.state import Innovations, State
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.clock import Clock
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
        self._engine = Engine(transport, limits, decomposition, clock, self.method, gate)
        self._start_from_here()

    def run(self, readings: AnyReadings = None, *, until: float) -> Iterator[State]:
        """Step to the time ``until``, and yield the state after each step.

        Args:
            readings: One set of readings or several. With none, this is a free run.
            until: The end time. If it is not on a step, the last step is shorter.
        """
        engine = self._engine
        steps = engine.clock.steps(engine.t, until)
        engine.expect(readings)
        return (self._report(engine.advance(step).innovations) for step in steps)

    def step(self, readings: AnyReadings = None) -> State:
        """Take one step, with those of the readings that fall in it, and return the new state."""
        engine = self._engine
        engine.expect(readings)
        return self._report(engine.advance(engine.clock.after(engine.t)).innovations)

    def integral(self, weight: Any = 1.0) -> tuple[float, float | None]:
        """Return the present estimate of ``∫ weight u dx``, and its spread if that is computed.

        The spread is the sum over subdomains of ``sqrt(lᵀ M Σ M l)``, for the field ``l = weight``.
        """
        engine, field = self._engine, self.transport.field("the weight", weight)
        field.update(engine.t)
        weights = engine.model.test(field)
        parts = weights @ engine.estimate, engine.bank.spread_of(weights)
        value, spread = total(engine.layout.comm, parts).tolist()
        return value, spread if self._wants_spread else None

    def _start_from_here(self) -> None:
        engine = self._engine
        if self._wants_spread and not engine.limits.vanish:
            engine.bank.wake(engine.layout.subdomains)
        self._report(Innovations.none())

    def _report(self, innovations: Innovations) -> State:
        engine, nodes = self._engine, self.transport.nodes
        estimate = nodes.function(engine.layout.to_nodal(engine.estimate), "estimate")
        spread = None
        if self._wants_spread:
            spread = nodes.function(engine.layout.to_nodal(engine.bank.spread()), "spread")
        self.state = State(
            engine.t, engine.step, estimate, spread, engine.readings_used, innovations
        )
        return self.state


# For the rest of the package, which needs more of a filter than users should rely on.


def engine_of(estimator: MinimaxFilter) -> Engine:
    """Return a filter's working parts."""
    return estimator._engine


def restore(estimator: MinimaxFilter, snapshot: Snapshot) -> None:
    """Put a filter into an earlier or a stored state. Collective."""
    estimator._engine.restore(snapshot)
    estimator._start_from_here()


def restarted(estimator: MinimaxFilter) -> MinimaxFilter:
    """Return a filter like this one at its start, without the spread. Collective."""
    return MinimaxFilter(
        estimator.transport,
        estimator.uncertainty,
        estimator.decomposition,
        dt=estimator.dt,
        start=estimator.start,
        method=estimator.method,
        spread=False,
        gate=estimator.gate,
    )
