"""Where each subdomain's unknowns are, and how values get there from the user's mesh."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.sharing import deal
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import Route
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, eq=False)
class Subdomain:
    """A subdomain on this rank. With its halo it forms a *patch*.

    Attributes:
        label: Its number in the decomposition.
        dofs: Its part of this rank's state vector.
        cells: The patch's cells, among this rank's.
        nodes: The patch's nodes, among this rank's, in rising order.
        own_nodes: For each of ``dofs``, its place in ``nodes``.
        rim: The places in ``nodes`` where the patch ends inside the mesh.
    """

    label: int
    dofs: slice
    cells: np.ndarray
    nodes: np.ndarray
    own_nodes: np.ndarray
    rim: np.ndarray


class Layout:
    """This rank's subdomains and their surroundings. Collective, as are all its methods.

    A *state* is continuous inside a subdomain and may jump at a cut, so a node on a cut has an
    unknown on each side. A state vector holds the unknowns of this rank's subdomains; *ghosts*
    are those of other ranks in the cells that touch them. Vectors may have several columns.
    Within a subdomain, nodes and unknowns have the same order on any number of ranks.
    """

    def __init__(self, transport: Transport, decomposition: Decomposition, halo: float):
        if not isinstance(decomposition, Decomposition):
            raise InputError("expected a Decomposition, such as Decomposition.boxes(mesh, (3, 3))")
        if decomposition.mesh.topology._cpp_object is not transport.V.mesh.topology._cpp_object:
            raise InputError("the decomposition and the transport model are on different meshes")
        self.nodes = nodes = transport.nodes
        self.comm = comm = nodes.comm
        self.decomposition = decomposition
        self.share = share = deal(nodes, decomposition, halo)

        self._cells = Route(comm, nodes.cells.owned, share.cells)
        self.cell_points = self._cells.fetch(nodes.cells.points())
        self.condition_of_facets = self._cells.fetch(transport.condition_of_facets).astype(np.int16)
        places, first = np.unique(share.places, return_index=True)
        self.node_numbers = share.nodes.ravel()[first]
        self._by_number = np.argsort(self.node_numbers)
        self.cell_nodes = np.searchsorted(places, share.places).astype(np.int32)
        self._nodes = Route(comm, nodes.owned, self.node_numbers)
        coordinates = nodes.coordinates[: nodes.owned, : nodes.cells.dimension]
        self.node_coordinates = self._nodes.fetch(coordinates - nodes.cells.origin)

        mine = share.dofs[: share.own]
        own = np.arange(mine.min(), mine.max() + 1) if share.own else np.empty(0, dtype=int)
        ghosts = np.unique(share.dofs[share.own :])
        self.size = len(own)
        self._ghosts = Route(comm, self.size, ghosts)
        numbers = np.concatenate([own, ghosts])
        order = np.argsort(numbers)
        self.cell_dofs = order[np.searchsorted(numbers[order], share.dofs)].astype(np.int32)
        self.dof_labels, self.dof_nodes = np.empty((2, len(numbers)), dtype=int)
        self.dof_labels[self.cell_dofs] = share.labels[: share.coupled, None]
        self.dof_nodes[self.cell_dofs] = self.cell_nodes[: share.coupled]

        self._copy = sparse.csr_array(
            (np.ones(self.size), self.dof_nodes[: self.size], np.arange(self.size + 1)),
            shape=(self.size, len(self.node_numbers)),
        )
        self._sum = self._copy.T.tocsr()
        self._copies = self.add_up(np.ones(self.size))
        self._fetched: WeakKeyDictionary[Field, dict[bool, tuple]] = WeakKeyDictionary()
        cells_at_node = self._nodes.fetch(nodes.cells_per_node)
        self.subdomains = [
            self._subdomain(label, cells, cells_at_node)
            for label, cells in zip(share.subdomains, share.patches, strict=True)
        ]

    def find_nodes(self, numbers: np.ndarray) -> np.ndarray:
        """Return where nodes of the user's space are among this rank's. Not collective."""
        return self._by_number[np.searchsorted(self.node_numbers, numbers, sorter=self._by_number)]

    def on_cells(self, field: Field) -> np.ndarray:
        """Return a field's latest values at the nodes of each of this rank's cells."""
        return self._fetch(field, cellwise=True)

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """Return the rows of this rank's cells, given those of its cells in the user's mesh."""
        return self._cells.fetch(values)

    def on_nodes(self, field: Field) -> np.ndarray:
        """Return a field's latest values at this rank's nodes."""
        return self._fetch(field, cellwise=False)

    def with_ghosts(self, state: np.ndarray) -> np.ndarray:
        """Append the ghosts to a state vector."""
        return np.concatenate([state, self._ghosts.fetch(state)])

    def fold_ghosts(self, extended: np.ndarray) -> np.ndarray:
        """Add ghost entries to their owners: the transpose of :meth:`with_ghosts`."""
        return extended[: self.size] + self._ghosts.add_up(extended[self.size :])

    def to_state(self, nodal: np.ndarray) -> np.ndarray:
        """Copy nodal values of the user's space to each side of the cuts."""
        return self._copy @ self._nodes.fetch(nodal)

    def add_up(self, state: np.ndarray) -> np.ndarray:
        """Sum each node's unknowns: the transpose of :meth:`to_state`."""
        return self._nodes.add_up(self._sum @ state)

    def to_nodal(self, state: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Return nodal values of the user's space, taking the mean of the sides on a cut.

        ``shares`` are the weights of the unknowns in those means, if they are not even.
        """
        if shares is not None:
            return self.add_up((state.T * shares).T)
        return (self.add_up(state).T / self._copies).T

    def split_up(self, nodal: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Split nodal values between the sides: the transpose of :meth:`to_nodal`."""
        if shares is not None:
            return (self.to_state(nodal).T * shares).T
        return self.to_state((nodal.T / self._copies).T)

    def around(self, state: np.ndarray) -> np.ndarray:
        """Return a state's values at all of this rank's nodes, those of halos too."""
        return self._nodes.fetch(self.to_nodal(state))

    def on_any_rim(self) -> np.ndarray:
        """Return whether each unknown lies on the rim of some patch, of whichever rank."""
        marks = np.zeros(len(self.node_numbers))
        for subdomain in self.subdomains:
            marks[subdomain.nodes[subdomain.rim]] = 1
        return self.to_state(self._nodes.add_up(marks)) > 0

    def _fetch(self, field: Field, *, cellwise: bool) -> np.ndarray:
        fetched = self._fetched.setdefault(field, {})
        version, values = fetched.get(cellwise, (None, np.empty(0)))
        if version != field.version:
            route = self._cells if cellwise else self._nodes
            values = route.fetch(field.cellwise() if cellwise else field.nodal())
            fetched[cellwise] = field.version, values
        return values

    def _subdomain(self, label: int, cells: np.ndarray, cells_at_node: np.ndarray) -> Subdomain:
        dofs = slice(*np.searchsorted(self.dof_labels[: self.size], [label, label + 1]))
        nodes, counts = np.unique(self.cell_nodes[cells], return_counts=True)
        rim = np.flatnonzero(counts < cells_at_node[nodes])
        return Subdomain(
            label, dofs, cells, nodes, np.searchsorted(nodes, self.dof_nodes[dofs]), rim
        )
