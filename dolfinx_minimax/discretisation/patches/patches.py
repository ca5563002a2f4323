"""The stand-alone models of the patches that one rank works on."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices.forms import Rate
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.parallel import Route, largest
from dolfinx_minimax.problem.fields import Field

_DRY = 1e-6


class Patch:
    """A subdomain with its halo. Its arrays have an entry for each of its nodes.

    Attributes:
        label: That of the subdomain.
        elements: Where its elements are among those that its rank has fetched.
        places: Where its nodes are, likewise.
        numbers: Their global numbers.
        positions: Their coordinates, measured from the mesh's origin.
        edge: The nodes at which it ends inside the mesh.
        own: The nodes of the subdomain itself.
        is_coastal: Whether it has a coast that straight lines may cross.
        is_land: Whether each of its elements is dry at the start.
        dofs: Where their values are in what :meth:`Patches.gather` returns.
    """

    numbers: np.ndarray
    positions: np.ndarray
    edge: np.ndarray
    dofs: slice
    is_coastal: bool
    is_land: np.ndarray

    def __init__(self, label: int, elements: np.ndarray, nodes: np.ndarray, is_own: np.ndarray):
        self.label, self.elements = label, elements
        self.places, of_elements = np.unique(nodes, return_inverse=True)
        self.of_elements = of_elements.reshape(nodes.shape).astype(np.int32)
        self.own = np.unique(self.of_elements[is_own])

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """Return where the nodes with these global numbers are."""
        order = np.argsort(self.numbers)
        return order[self.numbers.searchsorted(numbers, sorter=order)]

    def assemble(self, matrices: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
        """Return the sum of its elements' matrices, given those of all that were fetched."""
        entries, columns, starts = self._pattern
        mine = matrices.take(self.elements, axis=0)
        sums = np.bincount(entries, (mine if weights is None else (mine.T * weights).T).ravel())
        return sparse.csr_array((sums, columns, starts), shape=(len(self.places),) * 2)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where the diagonal lies in the ``data`` of such a sum."""
        _, columns, starts = self._pattern
        return np.flatnonzero(columns == np.repeat(np.arange(len(self.places)), np.diff(starts)))

    @cached_property
    def _pattern(self) -> list[np.ndarray]:
        size, nodes = len(self.places), self.of_elements.astype(np.int64)
        keys, entries = np.unique(nodes[:, :, None] * size + nodes[:, None], return_inverse=True)
        arrays = entries.ravel(), keys % size, keys.searchsorted(size * np.arange(size + 1))
        return [each.astype(np.int32) for each in arrays]


class Patches:
    """Fetches the matrices of their elements from the ranks that assemble them.

    A patch has no cuts inside. Errors leave freely through its edge, and none come in. What
    takes a patch is not collective, and the rest is.

    Args:
        model: The source of the matrices.
        members: By label, the global numbers of the elements of this rank's patches.

    Attributes:
        dofs: The global numbers of their subdomains' coarse unknowns.
    """

    def __init__(self, model: Model, members: Mapping[int, np.ndarray]):
        self._model, self._elements = model, model.elements
        elements, nodes, layout = model.elements, model.elements.nodes, model.elements.layout
        self.comm, none = nodes.comm, np.empty(0, dtype=int)
        fetched = np.unique(np.concatenate([none, *members.values()]))
        self._to_elements = route = Route(self.comm, len(elements.labels), fetched)
        labels = route.fetch(elements.labels)
        dofs = route.fetch(layout.numbers[layout.of_cells]).astype(int)
        of_elements = route.fetch(nodes.numbers[nodes.of_cells]).astype(int)

        is_coastal, is_land = (
            route.fetch(elements.mean(cells)) > 0
            for cells in (elements.coastal_cells, elements.land)
        )
        self._has_coast = bool(largest(self.comm, is_coastal.any()))

        numbers, of_elements = np.unique(of_elements, return_inverse=True)
        keys = Route(self.comm, nodes.owned, numbers).fetch(elements.sort_keys())
        order = np.lexsort(keys.T[::-1])
        numbers, of_elements = numbers[order], np.argsort(order)[of_elements].reshape(dofs.shape)
        self._to_nodes = Route(self.comm, nodes.owned, numbers)
        positions, around = map(self._to_nodes.fetch, (elements.positions, nodes.cells_at))

        self.by_label, own, end = dict[int, Patch](), [none], 0
        for label, chosen in sorted(members.items()):
            chosen = fetched.searchsorted(chosen)
            is_own = labels[chosen] == label
            self.by_label[label] = patch = Patch(label, chosen, of_elements[chosen], is_own)
            patch.numbers, patch.positions = numbers[patch.places], positions[patch.places]
            patch.edge = np.flatnonzero(
                np.bincount(patch.of_elements.ravel()) < around[patch.places]
            )
            patch.is_coastal, patch.is_land = bool(is_coastal[chosen].any()), is_land[chosen]
            patch.dofs = slice(end, end := end + len(patch.own))
            first = np.unique(patch.of_elements[is_own], return_index=True)[1]
            own.append(dofs[chosen[is_own]].ravel()[first])
        self.dofs = np.concatenate(own)
        self._to_dofs = Route(self.comm, layout.owned, self.dofs)
        self._masses = route.fetch(model.element_masses)
        self._version: tuple[int, ...] = ()
        self._sizes: dict[Field, Latest[np.ndarray]] = {}
        self._jumps: dict[int, tuple[sparse.csr_array, np.ndarray]] = {}
        self._is_stabilised = False
        self._stiffness = Latest[np.ndarray]()
        self._level: tuple[int, ...] = ()

    def gather(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on these subdomains' coarse unknowns, given those on a state."""
        return self._to_dofs.fetch(self._elements.coarsen(weights))

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Return the state with these values, and 0 elsewhere: the transpose of :meth:`gather`."""
        return self._elements.refine(self._to_dofs.add_up(values))

    def sizes(self, field: Field) -> np.ndarray:
        """Return a field's latest size at the ``places`` of all patches."""
        latest = self._sizes.setdefault(field, Latest())
        return latest.get(field.version, lambda: self._to_nodes.fetch(self._elements.sizes(field)))

    def stabilise(self, patches: list[Patch]) -> None:
        """Give these patches the penalty on jumps, which only smooth functions can do without."""
        jumps, facets, route = (
            self._model.jumps,
            self._model.transport.nodes.facets,
            self._to_elements,
        )
        if jumps is None or not largest(self.comm, len(patches)):
            return
        sides = route.fetch(jumps.sides())
        numbers = route.fetch(facets.numbers[facets.of_cells]).astype(int)
        wanted = np.unique(numbers)
        self._to_facets, self._is_stabilised = Route(self.comm, facets.owned, wanted), True
        for patch in patches:
            mine, points = sides[patch.elements], np.arange(sides.shape[2])
            own, rows, counts = np.unique(
                numbers[patch.elements], return_inverse=True, return_counts=True
            )
            rows = rows.reshape(*mine.shape[:2], 1, 1) * len(points) + points[:, None]
            places = np.broadcast_arrays(rows, patch.of_elements[:, None, None])
            matrix = sparse.csr_array((mine.ravel(), tuple(each.ravel() for each in places)))
            inside = np.flatnonzero(np.repeat(counts == 2, len(points)))
            self._jumps[patch.label] = (
                matrix[inside],
                wanted.searchsorted(own[inside // len(points)]),
            )

    def update(self) -> None:
        """Follow the model."""
        model, elements = self._model, self._elements
        if self._version != model.version:
            self._version = model.version
            self._operators = self._to_elements.fetch(model.element_operators)
            if model.transport.depth is not None:
                depths = self._to_elements.fetch(elements.mean(model.water.depth))
                self._weighted_masses = depths[:, None, None] * self._masses
            inflow = elements.layout.sum_sides(elements.coarsen(model.rate(Rate.INFLOW)))
            self._inflow = self._to_nodes.fetch(inflow)
            if self._is_stabilised and model.jumps:
                self._speeds = self._to_facets.fetch(model.jumps.speeds)

    def follow_shore(self, lengths: np.ndarray) -> None:
        """Find the ground that is dry now, and what :meth:`diffusion` needs to go round land."""
        model, water = self._model, self._model.water
        if self._level != (level := (water.before.version, water.after.version)):
            self._level = level
            self._is_wet = self._to_elements.fetch(self._elements.mean(water.wet)) > 0.5
            if self._has_coast or largest(self.comm, not self._is_wet.all()):
                self._stiffnesses = self._stiffness.get(
                    None, lambda: self._to_elements.fetch(model.element_stiffness(lengths))
                )

    def wet(self, patch: Patch) -> np.ndarray:
        """Return whether each of a patch's elements is."""
        return self._is_wet[patch.elements]

    def diffusion(self, patch: Patch) -> list[sparse.csr_array]:
        """Return a patch's mass and stiffness matrices, with next to no weight on dry ground."""
        weights = np.where(self.wet(patch), 1, _DRY)
        return [patch.assemble(each, weights) for each in (self._masses, self._stiffnesses)]

    def mass(self, patch: Patch, *, with_depth: bool = False) -> sparse.csr_array:
        """Return a patch's ``M``, for the present depth or for one of 1."""
        return patch.assemble(self._weighted_masses if with_depth else self._masses)

    def operator(self, patch: Patch) -> tuple[sparse.csr_array, np.ndarray]:
        """Return a patch's ``S``, and each node's inflow through the edge and the boundary."""
        operator, size = patch.assemble(self._operators), len(patch.places)
        inflows = np.column_stack([np.zeros(size), self._inflow[patch.places]])
        # Only advection is not symmetric, and inside the patch its sums by column cancel.
        entering = np.bincount(operator.indices, operator.data, size)
        entering -= np.add.reduceat(operator.data, operator.indptr[:-1])
        # Where the edge meets the boundary, half of what enters there is in those sums.
        inflows[patch.edge, 0] = np.maximum(entering - inflows[:, 1] / 2, 0)[patch.edge]
        operator.data[patch.diagonal] -= inflows[:, 0]
        if patch.label in self._jumps:
            jumps, facets = self._jumps[patch.label]
            weights = np.repeat(self._speeds[facets], np.diff(jumps.indptr))
            weighted = sparse.csr_array(
                (weights * jumps.data, jumps.indices, jumps.indptr), jumps.shape
            )
            operator = operator - jumps.T.tocsr() @ weighted
        return operator, inflows
