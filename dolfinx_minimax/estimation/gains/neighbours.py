"""Passes uncertainty from each subdomain to the patches that overlap it."""

import functools
import itertools

import numpy as np

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.parallel import Route


class Neighbours:
    """The variance in the halos of this rank's patches. Collective, as is its method."""

    def __init__(self, filters: LocalFilters):
        self._filters, self._route = list(filters), None
        asked = [f.patch.numbers[np.append(f.patch.edge, f.anchors.nodes)] for f in filters]
        self._sizes = [len(nodes) for nodes in asked]
        if filters.weights.halo and filters.model.layout.subdomains > 1:
            own = [local.patch.numbers[local.patch.own] for local in filters]
            keys = np.concatenate([np.empty(0, dtype=int), *asked, *own])
            route = Route.by_key(filters.comm, keys)
            is_asked = np.arange(len(keys)) < sum(self._sizes)
            is_wanted = route.fetch(route.add_up(is_asked)) > 0
            self._route = Route.by_key(filters.comm, keys[is_wanted])
            wanted = is_wanted[~is_asked]
            self._rows = [local.lift[np.flatnonzero(wanted[local.patch.dofs])] for local in filters]
            self._variances = [Latest[np.ndarray]() for _ in filters]

    def latest(self) -> list[np.ndarray]:
        """Return for each patch what the owners of its edge and its anchors know, or infinity.

        A patch with sensors hears only from others with sensors. The rest may not be active, and
        the estimate must not depend on whether they are.
        """
        if self._route is None:
            return [np.full(size, np.inf) for size in self._sizes]
        # A sum and a count for the patches without sensors, and the same for those with.
        told = [np.zeros((sum(self._sizes), 4))]
        for local, rows, latest in zip(self._filters, self._rows, self._variances, strict=True):
            sample = functools.partial(local.weights.variances, local.state.sigma, rows)
            pair = np.column_stack(
                [latest.get(local.version, sample).clip(0), np.ones(rows.shape[0])]
            )
            told.append(np.hstack([pair, local.state.has_sensors * pair]))
        heard = self._route.fetch(self._route.add_up(np.vstack(told))).T
        known = np.where(heard[1::2] > 0, heard[::2] / heard[1::2].clip(1), np.inf)
        ends = itertools.pairwise(np.cumsum([0, *self._sizes]))
        return [
            known[int(local.state.has_sensors), start:end]
            for local, (start, end) in zip(self._filters, ends, strict=True)
        ]
