"""Carries over the Riccati matrices of checkpoint formats 1 and 2, whose patches ignored land."""

import dataclasses

import numpy as np
from scipy import linalg

from dolfinx_minimax.discretisation.patches.basis import choose_basis
from dolfinx_minimax.discretisation.patches.halos import Halos
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.gains.filters import LocalFilters, check_size
from dolfinx_minimax.estimation.gains.local import LocalFilter, LocalState
from dolfinx_minimax.estimation.weights.correlated import CorrelatedWeights
from dolfinx_minimax.estimation.weights.protocol import Past
from dolfinx_minimax.parallel import collectively, send

_FAINT = 1e-9  # of a typical function's square: one so small takes the mean of what is under it


def across_land(filters: LocalFilters, states: dict[int, LocalState]) -> dict[int, LocalState]:
    """Return the states in the bases of today's patches, which lie within the old. Collective."""
    model, weights, comm = filters.model, filters.weights, filters.comm
    if not isinstance(weights, CorrelatedWeights):
        return states
    ranks, lengths = filters.begin(states), weights.limits.length
    halos = Halos(model.elements, weights.halo * lengths, through_water=False)
    old, states = Patches(model, send(comm, ranks, halos.members)), send(comm, ranks, states)
    with collectively(comm):
        new = {local.patch.label: local for local in filters}
        return {i: _moved(states[i], old.by_label[i], new[i], lengths) for i in new}


def _moved(state: LocalState, old: Patch, local: LocalFilter, lengths: np.ndarray) -> LocalState:
    before = choose_basis(old.positions, lengths).functions[old.find(local.patch.numbers)]
    after, sigma = local.basis.functions, state.sigma
    check_size(old.label, sigma, before.shape[1])
    if before.shape != after.shape or abs(before - after).max() > 1e-9:
        gram, overlaps = (after.T @ after).toarray(), (after.T @ before).toarray()
        least = _FAINT * gram.diagonal().max()
        means = overlaps / overlaps.sum(axis=1, keepdims=True)
        fitted = linalg.solve(gram + least * np.eye(len(gram)), overlaps + least * means)
        sigma = fitted @ sigma @ fitted.T
        sigma = (sigma + sigma.T) / 2
    # What the variance would be without readings was not kept, so it limits nothing for a while.
    unread = np.full(len(sigma), state.sigma.diagonal().max())
    return dataclasses.replace(state, sigma=sigma, past=Past(unread))
