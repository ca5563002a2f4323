"""The adjoint ``λ`` of Bryson and Frazier, with which the estimate from all readings is ``û + Σλ``.

It is zero at the end. Going back, it passes the filter's transposed step, and takes up that step's
innovations over their covariance. Its parts cancel to a small remainder, and do so only under the
very gains and model that ``Σ`` came from. So each patch has a ``λ`` of its own, and none passes
from patch to patch. Instead, in the part of its halo to which its water flows, each patch follows
the change that the owners have found, and its own model carries that upstream.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.estimation.gains.local import LocalFilter, LocalState
from dolfinx_minimax.estimation.gains.transposed import LocalStep
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import Route, collectively

_FOLLOWING = 4.0  # how fast a halo follows its owners, for each length that the water moves
_STILL = 1e-9  # lengths in a step
# Going back undoes diffusion, so what is rare under Σ is not followed: these shares of a function's
# variance, and of the patch's largest, count as noise.
_OWN_DOUBT, _COMMON_DOUBT = 0.2, 0.02


class Adjoints:
    """Those of this rank's patches. Collective, as are its methods."""

    def __init__(self, filters: LocalFilters):
        self._comm, self._filters, self._patches = filters.comm, list(filters), filters.patches
        self._layout, lengths = filters.model.elements.layout, filters.weights.limits.length
        asked = [np.empty(0, dtype=int), *(f.patch.numbers[f.anchors.nodes] for f in filters)]
        self._ends = np.cumsum([*map(len, asked)])
        self._to_anchors = Route(self._comm, len(self._layout.sides), np.concatenate(asked))
        self._to_dofs = Route(self._comm, self._layout.owned, self._patches.dofs)
        self._distances = [_distances(local, lengths) for local in filters]
        self._local = [np.zeros(len(local.state.sigma)) for local in filters]

    def listen(self, states: Mapping[int, LocalState], steps: Sequence[LocalStep]) -> None:
        """Take up the owners' changes in the halos, given the states after these steps."""
        known = self._layout.to_nodal(self._to_dofs.add_up(self._changes(states)))
        heard = np.split(self._to_anchors.fetch(known), self._ends)[1:-1]
        with collectively(self._comm):
            for local, adjoint, step, distances, theirs in zip(
                self._filters, self._local, steps, self._distances, heard, strict=True
            ):
                anchors, sigma = local.anchors, states[local.patch.label].sigma
                departures = _departures(step, distances)[anchors.functions].clip(0)
                if (departures > _STILL).any() and (variances := sigma.diagonal()).any():
                    # The rest has to stay as it is, or each cut would amplify what Σ extrapolates.
                    wanted = np.zeros(len(sigma))
                    misses = theirs - anchors.rows @ (sigma @ adjoint)
                    wanted[anchors.functions] = -np.expm1(-_FOLLOWING * departures) * misses
                    doubts = _OWN_DOUBT * variances + _COMMON_DOUBT * variances.max()
                    adjoint += linalg.cho_solve(linalg.cho_factor(sigma + np.diag(doubts)), wanted)

    def change(self, states: Mapping[int, LocalState]) -> np.ndarray:
        """Return ``Σλ`` as a state, given the patches' states at the present time."""
        return self._patches.scatter(self._changes(states))

    def step_back(self, innovations: Innovations, steps: Sequence[LocalStep]) -> None:
        """Pass a step of the filter, which did this in the patches."""
        surprises = (innovations.values - innovations.forecasts)[innovations.used]
        with collectively(self._comm):
            for step, adjoint in zip(steps, self._local, strict=True):
                on_readings = np.empty(0)
                if step.gain is not None:
                    gain, rows = step.gain.in_basis, step.gain.rows
                    on_readings = gain.weigh(surprises[rows]) - gain.transpose(adjoint)
                adjoint[:] = step.scales * step.carry_back(adjoint, on_readings)

    def _changes(self, states: Mapping[int, LocalState]) -> np.ndarray:
        pairs = zip(self._filters, self._local, strict=True)
        return np.concatenate([[], *(f.lift @ (states[f.patch.label].sigma @ a) for f, a in pairs)])


def _distances(local: LocalFilter, lengths: np.ndarray) -> np.ndarray:
    """Return how many lengths each function of a patch lies from its subdomain."""
    positions, restrict = local.patch.positions / lengths, local.basis.restrict
    distances, _ = KDTree(positions[local.patch.own]).query(positions)
    return restrict(distances) / restrict(np.ones(len(distances)))


def _departures(step: LocalStep, distances: np.ndarray) -> np.ndarray:
    """Return by how much the step's flow raises those distances."""
    model, ones = step.propagator, np.ones(len(distances))
    rates = distances * (model.operator @ ones) - model.operator @ distances
    return model.h * rates / np.abs(model.mass @ ones).clip(1e-300)
