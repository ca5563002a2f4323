"""The depth and the flux of the present step, on the user's mesh."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.water.balance import Balanced, Balancer
from dolfinx_minimax.discretisation.water.depth import Depth
from dolfinx_minimax.discretisation.water.fluxes import FluxSpace, flux_degree
from dolfinx_minimax.discretisation.water.modes import FlowModes
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.transport import Transport
from dolfinx_minimax.problem.uncertainty import Limits


@dataclass(frozen=True, eq=False)
class Mending:
    """What balancing did in one step, in each of this rank's cells of the user's mesh.

    Attributes:
        velocity: The mean change of the velocity.
        changed: ``∫ |q − Hμ|² / H``.
        flowing: ``∫ H |μ|²``, or ``∫ |q|² / H`` if that is more over the whole mesh.
        rain: The water per unit time that rain brings or, if negative, evaporation takes.
        seepage: The water per unit time that a pool exchanges across dry ground.
    """

    velocity: np.ndarray
    changed: np.ndarray
    flowing: np.ndarray
    rain: np.ndarray
    seepage: np.ndarray


class Water:
    """Follows the depth and the velocity from step to step. Collective, as are its methods.

    Args:
        transport: The model.
        start: The time at which it begins.
        limits: If they give the flow an error, the flow is corrected by what has been ``learnt``.

    Attributes:
        modes: The shapes of that error, or None.
        learnt: Their coefficients, which the filter sets.
        depths: The level at any time.
        fluxes: How a balanced or corrected flux is written, or None if the flow is taken as it is.
        before: The level at the start of the step.
        after: The level at its end.
        depth: Each cell's depth in the middle of the step.
        wet: Whether each cell is wet at either end.
        flux: That ``q`` at each cell's nodes.
        reference_flux: ``q̂`` there, if the cells are not affine.
        rain: The clean water that balancing adds to each cell, per volume and time.
        places: The midpoints of the cells, if the flow is balanced.
        mending: How it differs from the given one.
        version: Grows whenever any of these changes.
    """

    def __init__(self, transport: Transport, start: float, limits: Limits):
        self._transport, nodes = transport, transport.nodes
        self.depths = Depth(transport, start)
        self.fluxes: FluxSpace | None = None
        if transport.is_balanced or limits.velocity:
            self.fluxes = FluxSpace(nodes, flux_degree(nodes, transport.depth is not None))
            self._balancer = Balancer(transport, self.fluxes)
            self.places = nodes.cells.midpoints + nodes.cells.origin
        self.flux: np.ndarray | None = None
        self.rain = np.zeros(1)
        self.mending: Mending | None = None
        self.version = 0
        self._known: tuple[Hashable, ...] = ()
        self.restart(start)
        self.modes: FlowModes | None = None
        self.learnt = np.empty(0)
        if limits.velocity:
            self._balancer.set_step(self.before, self.after, 1.0, self.depth)
            error = limits.velocity, limits.velocity_length, self._solenoidal
            self.modes = FlowModes(nodes, *error, is_balanced=transport.is_balanced)

    def restart(self, t: float) -> None:
        """Let the next step begin at ``t``."""
        self.before = self.after = self.depths.at(t)
        self.depth, self.wet = self.after.depth, ~self.after.dry

    def update(self, interval: Interval) -> None:
        """Move on to the step that begins where the last one ended."""
        velocity, h = self._transport.velocity, interval.length
        velocity.update(interval.at(0.5))
        if interval.first:
            self.depths.check_start()
        self.before = before = self.after
        self.after = after = self.depths.at(interval.end)
        if self._transport.depth is not None:
            self.depth, self.wet = (before.depth + after.depth) / 2, ~(before.dry & after.dry)
        # Weights that stay the same between a file's records let the solver keep its factors.
        weights = self.depths.between_records(interval.at(0.5)) if self.fluxes else None
        rising = before.version != after.version
        known = velocity.version, before.version, after.version, rising * h, self.depths.record
        if (known, self.learnt.tobytes()) == self._known:
            return
        is_new = (known,) != self._known[:1]
        self._known, self.version = (known, self.learnt.tobytes()), self.version + 1
        if self.fluxes is None:
            return
        if is_new:
            self._balancer.set_step(before, after, h, self.depth if weights is None else weights)
        given, added = velocity.cellwise(), np.zeros(1)
        if self.modes:
            if is_new:
                self.modes.follow(given)
            given, added = self.modes.split(given, self.learnt)
        if self._transport.is_balanced:
            self._take(self.fluxes, self._balancer.balance(given + added if self.modes else given))
        else:
            flux = self.fluxes.interpolate((self.depth * self.wet)[:, None, None] * given)
            self._set_flux(self.fluxes, flux + self._balancer.solenoidal(added))

    def _solenoidal(self, velocity: np.ndarray) -> np.ndarray:
        """Return the nodal part of a cellwise velocity that keeps the mass."""
        assert self.fluxes is not None
        nodes, flux = self._transport.nodes, self._balancer.solenoidal(velocity)
        depths = nodes.add_up(np.broadcast_to(self.depth[:, None], nodes.of_cells.shape))
        return nodes.add_up(self.fluxes.cellwise(flux)) / depths[:, None]

    def _set_flux(self, fluxes: FluxSpace, flux: np.ndarray) -> np.ndarray:
        self.flux, is_affine = fluxes.at_nodes(flux), self._transport.nodes.cells.is_affine
        self.reference_flux = None if is_affine else flux.reshape(self.flux.shape)
        return self.flux

    def _take(self, fluxes: FluxSpace, balanced: Balanced) -> None:
        nodes = self._transport.nodes
        areas, self.rain = nodes.cells.volumes, balanced.rain
        new, old = self._set_flux(fluxes, balanced.flux), fluxes.at_nodes(balanced.given)
        flowing = [areas / self.depth * fluxes.mean_squares(q) for q in (new, old)]
        change = np.subtract(new, old, out=old)
        self.mending = Mending(
            velocity=np.einsum("cni->ci", change) / (new.shape[1] * self.depth[:, None]),
            changed=areas / self.depth * fluxes.mean_squares(change),
            flowing=flowing[int(np.argmax(total(nodes.comm, np.sum(flowing, axis=1))))],
            rain=balanced.rain * self.depth * areas,
            seepage=balanced.seepage,
        )
