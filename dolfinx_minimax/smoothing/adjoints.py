"""The adjoint ``λ`` of Bryson and Frazier, with which the estimate from all readings is ``û + Σλ``.

It is zero at the end. Going back, it passes the filter's transposed step, and takes up that step's
innovations over their covariance. Its parts cancel to a small remainder, and do so only under the
very gains and model that ``Σ`` came from. So each patch has a ``λ`` of its own, and that of the
whole filter only brings in, where water leaves the patch, what sensors beyond it have seen.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dolfinx_minimax.estimation.gains.correction import Correction
from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.estimation.gains.local import LocalState
from dolfinx_minimax.estimation.gains.transposed import LocalStep
from dolfinx_minimax.estimation.history import Record
from dolfinx_minimax.parallel import Route, collectively

_TRICKLE = 1e-3  # of a function's water, in a step


class Adjoints:
    """Those of this rank's patches, and of the whole filter. Collective, as are its methods.

    A patch's has two columns: from its own readings, and from what has arrived. An edge cuts
    through the parts that should cancel, so the second can be mostly error. It is scaled by least
    squares to the change that the owners of the halo have found so far.
    """

    def __init__(self, filters: LocalFilters):
        self._comm, self._filters, self._patches = filters.comm, list(filters), filters.patches
        self._elements, self._layout = filters.model.elements, filters.model.layout
        numbers = [np.empty(0, dtype=int), *(local.patch.numbers for local in filters)]
        self._ends = np.cumsum([*map(len, numbers)])
        self._to_nodes = Route(self._comm, self._elements.nodes.owned, np.concatenate(numbers))
        self._to_dofs = Route(self._comm, self._elements.layout.owned, self._patches.dofs)
        self._agreement = np.zeros((len(self._filters), 2))
        self._at_edges = [f.basis.functions[f.patch.edge].sum(axis=0) > 1e-9 for f in filters]
        self._local = [np.zeros((len(local.state.sigma), 2)) for local in filters]
        self._whole = np.zeros((self._layout.owned, 1))

    def change(self, states: Mapping[int, LocalState]) -> np.ndarray:
        """Return ``Σλ`` as a state, given the patches' states at the present time."""
        pairs = zip(self._filters, self._local, strict=True)
        parts = [f.basis.functions @ (states[f.patch.label].sigma @ both) for f, both in pairs]
        if self._layout.subdomains > 1:
            known = self._elements.layout.to_nodal(self._to_dofs.add_up(self._joined(parts)))
            for local, part, theirs, sums in zip(
                self._filters, parts, self._by_patch(known), self._agreement, strict=True
            ):
                own, arrived, theirs = np.delete([*part.T, theirs], local.patch.own, axis=1)
                sums += arrived @ (theirs - own), arrived @ arrived
        return self._patches.scatter(self._joined(parts))

    def step_back(self, record: Record, steps: Sequence[LocalStep]) -> None:
        """Pass a step of the filter, which did this in the patches."""
        innovations = record.innovations
        surprises = (innovations.values - innovations.forecasts)[innovations.used, None]
        arrivals = self._arrivals(record, steps, surprises)
        with collectively(self._comm):
            for number, (step, adjoint) in enumerate(zip(steps, self._local, strict=True)):
                on_readings = np.empty((0, 2))
                if (gain := step.gain) is not None:
                    on_readings = -gain.in_basis.transpose(adjoint)
                    on_readings[:, :1] += gain.in_basis.weigh(surprises[gain.rows])
                own, arrived = step.carry_back(adjoint, on_readings).T
                # The shrinking stands for the sensors outside, which what has arrived has passed.
                parts = step.scales * own, arrived + arrivals[number]
                self._local[number] = np.column_stack(parts)

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return each patch's change on its subdomain, with what has arrived as far as it fits."""
        changes = np.zeros(len(self._patches.dofs))
        for local, part, (fit, size) in zip(self._filters, parts, self._agreement, strict=True):
            trust = np.clip(fit / size, 0, 1) if size else 0
            changes[local.patch.dofs] = part[local.patch.own] @ [1, trust]
        return changes

    def _arrivals(
        self, record: Record, steps: Sequence[LocalStep], surprises: np.ndarray
    ) -> list[np.ndarray]:
        """Step the whole filter's ``λ``. Return what it has at each edge that the patch's lacks."""
        if self._layout.subdomains == 1:
            return [np.zeros(len(adjoint)) for adjoint in self._local]
        used, correction = record.innovations.used, record.step.correction
        weighed = np.zeros((len(used), 1))
        if isinstance(correction, Correction):
            weighed[used] = correction.weigh(surprises)
        weights = record.step.whole.transpose(record.step.weights(self._whole, forecasts=weighed))
        self._whole, arrivals = weights.start, []
        ends = self._in_bases(np.hstack([weights.start, weights.state]))
        for step, (start, end), exits in zip(steps, ends, self._exits(steps), strict=True):
            on_readings = weights.forecasts[used, 0][step.gain.rows if step.gain else slice(0)]
            read = ((1 - step.phases) * on_readings) @ step.seen
            arrivals.append(exits * (start - read - step.propagator.apply(end)))
        return arrivals

    def _exits(self, steps: Sequence[LocalStep]) -> Iterator[np.ndarray]:
        """Yield 1 for the functions at each patch's edge, falling to 0 where water comes in."""
        for local, step, at_edge in zip(self._filters, steps, self._at_edges, strict=True):
            water = local.basis.restrict(step.inflows) * step.propagator.h
            yield at_edge / (1 + np.abs(water / step.propagator.mass.diagonal()) / _TRICKLE)

    def _in_bases(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return columns of weights on a state as rows of weights on each patch's coefficients."""
        parts = self._by_patch(self._elements.layout.sum_sides(self._elements.coarsen(weights)))
        return [f.basis.restrict(part).T for f, part in zip(self._filters, parts, strict=True)]

    def _by_patch(self, nodal: np.ndarray) -> list[np.ndarray]:
        return np.split(self._to_nodes.fetch(nodal), self._ends)[1:-1]
