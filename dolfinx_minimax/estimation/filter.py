"""The localised minimax filter."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.decomposition import Decomposition
from dolfinx_minimax.discretisation.layout import Layout
from dolfinx_minimax.discretisation.model import Model
from dolfinx_minimax.discretisation.points import Locator
from dolfinx_minimax.discretisation.sensors import AnyReadings, Sensors, as_sets
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.methods import Method, as_method
from dolfinx_minimax.estimation.state import Innovations, State
from dolfinx_minimax.parallel import largest, one_blas_thread, total
from dolfinx_minimax.problem.clock import Clock, Interval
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
    ):
        self.transport, self.uncertainty, self.method = transport, uncertainty, as_method(method)
        self._clock, self._wants_spread = Clock(start, dt), spread
        nodes = transport.nodes
        PETSc.garbage_cleanup(nodes.comm)  # what earlier filters left behind
        self._limits = limits = Limits(uncertainty, transport)
        transport.initial.update(start)
        limits.initial.update(start)

        if decomposition is None:
            count = self.method.subdomain_count(nodes, limits)
            decomposition = Decomposition.automatic(transport.V.mesh, count=count)
        self.decomposition = decomposition
        self._layout = layout = Layout(transport, decomposition, self.method.halo_width(limits))
        self._model = Model(transport, layout, self.method.scheme())
        self._bank, self._planner = self.method.build(self._model, limits, self._clock.dt)
        if spread and not limits.vanish:
            self._bank.wake(layout.subdomains)
        self._locator = Locator(nodes, decomposition.labels)
        self._sensors = Sensors(None, transport, layout, self._locator)

        self._estimate = layout.to_state(transport.initial.nodal())
        self.state = self._report(self._clock.start, 0, 0, Innovations.none())

    def run(self, readings: AnyReadings = None, *, until: float) -> Iterator[State]:
        """Step to the time ``until``, and yield the state after each step.

        Args:
            readings: One set of readings or several. With none, this is a free run.
            until: The end time. If it is not on a step, the last step is shorter.
        """
        self._clock.count(self.state.t, until)
        self._expect(readings)
        return (self._advance(step) for step in self._clock.steps(self.state.t, until))

    def step(self, readings: AnyReadings = None) -> State:
        """Take one step, with those of the readings that fall in it, and return the new state."""
        self._expect(readings)
        return self._advance(self._clock.after(self.state.t))

    def integral(self, weight: Any = 1.0) -> tuple[float, float | None]:
        """Return the present estimate of ``∫ weight u dx``, and its spread if that is computed.

        The spread is the sum over subdomains of ``sqrt(lᵀ M Σ M l)``, for the field ``l = weight``.
        """
        field = self.transport.field("the weight", weight)
        field.update(self.state.t)
        weights = self._model.test(field)
        sums = total(self._layout.comm, [weights @ self._estimate, self._bank.spread_of(weights)])
        return float(sums[0]), float(sums[1]) if self._wants_spread else None

    def _expect(self, readings: AnyReadings) -> None:
        sets, known = as_sets(readings), self._sensors.given
        is_new = len(sets) != len(known) or not all(map(operator.is_, sets, known))
        if largest(self._layout.comm, is_new):
            sensors = Sensors(sets, self.transport, self._layout, self._locator)
            self._planner.expect(sensors)
            self._sensors = sensors

    def _advance(self, interval: Interval) -> State:
        model, bank = self._model, self._bank
        with one_blas_thread():
            batch = self._sensors.batch(interval, self._planner.region_phase)
            model.update(interval.at(0.5))
            self._limits.update(interval.at(0.5))
            bank.weights.update(interval)
            bank.patches.update()
            step = self._planner.plan(model.midpoint(interval.length), batch)
            estimate, forecasts = step.apply(self._estimate, model.load, batch.values)
            if largest(self._layout.comm, not np.isfinite(estimate).all()):
                raise ConvergenceError(f"the filter diverged at t = {interval.end:g}")
            self._estimate = estimate
            innovations = Innovations(batch.network.sources, batch.indices, batch.values, forecasts)
            used = self.state.readings_used + len(batch)
            self.state = self._report(interval.end, self.state.step + 1, used, innovations)
        return self.state

    def _report(self, t: float, step: int, used: int, innovations: Innovations) -> State:
        nodes, to_nodal = self.transport.nodes, self._layout.to_nodal
        estimate = nodes.function(to_nodal(self._estimate), "estimate")
        spread = None
        if self._wants_spread:
            spread = nodes.function(to_nodal(self._bank.spread()), "spread")
        return State(t, step, estimate, spread, used, innovations)
