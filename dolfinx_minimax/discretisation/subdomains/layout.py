"""The unknowns of all subdomains, and how they relate to the nodes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import writable
from dolfinx_minimax.parallel import Route, deal, exchange, total
from dolfinx_minimax.problem.entities import Entities, number_keys


class Layout(Entities):
    """An unknown for each node and each subdomain that it lies in. Collective, as are its methods.

    A *state* has a value for each unknown that this rank owns, or a row of them. It is continuous
    inside a subdomain, and may jump at a cut. The unknowns follow the mesh's own distribution.

    Args:
        nodes: The nodes of some cells.
        labels: The subdomain of each cell.
        subdomains: How many there are.

    Attributes:
        labels: The subdomain of each owned unknown.
        nodes: The global number of the node of each of this rank's, ghosts included.
        sides: How many unknowns each owned node has.
    """

    def __init__(self, nodes: Entities, labels: np.ndarray, subdomains: int):
        keys = nodes.numbers.astype(np.int64)[nodes.of_cells] * subdomains + labels[:, None]
        numbering, keys = number_keys(nodes.comm, keys)
        super().__init__(nodes.comm, *numbering)
        self.subdomains = subdomains
        self.nodes = (keys // subdomains).astype(nodes.numbers.dtype)
        self.labels = (keys[: self.owned] % subdomains).astype(np.int32)
        self._to_nodes = Route(self.comm, nodes.owned, self.nodes[: self.owned])
        self.sides = self.sum_sides(np.ones(self.owned))

    def to_state(self, nodal: np.ndarray) -> np.ndarray:
        """Copy nodal values to each side of the cuts."""
        return self._to_nodes.fetch(nodal)

    def sum_sides(self, state: np.ndarray) -> np.ndarray:
        """Sum each node's unknowns: the transpose of :meth:`to_state`."""
        return self._to_nodes.add_up(state)

    def to_nodal(self, state: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Return nodal values, taking the mean of the sides on a cut.

        ``shares`` are the weights of the unknowns in those means, if they are not even.
        """
        if shares is not None:
            return self.sum_sides((state.T * shares).T)
        return (self.sum_sides(state).T / self.sides).T

    def split_up(self, nodal: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Split nodal values between the sides: the transpose of :meth:`to_nodal`."""
        if shares is not None:
            return (self.to_state(nodal).T * shares).T
        return self.to_state((nodal.T / self.sides).T)

    def blank_matrix(self, *groups: np.ndarray) -> PETSc.Mat:
        """Return a zero matrix that can couple the unknowns in each row of these arrays."""
        columns = np.concatenate([group.ravel() for group in groups], dtype=PETSc.IntType)
        widths = np.concatenate([[0], *(np.full(len(each), each.shape[1]) for each in groups)])
        sizes = (len(widths) - 1, PETSc.DETERMINE), (self.owned, self.count)
        csr = np.cumsum(widths, dtype=PETSc.IntType), columns, np.zeros(len(columns))
        incidence = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)
        transposed = incidence.transpose(PETSc.Mat())
        product = transposed.matMult(incidence)
        blank = product.duplicate()
        for spent in (product, transposed, incidence):  # several ranks would free them only later
            spent.destroy()
        return writable(blank)

    def apply(
        self,
        operation: Callable[[PETSc.Vec, PETSc.Vec], None],
        state: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """Apply a PETSc operation ``(input, output)`` to a state, or to each of its columns."""
        if state.ndim > 1:
            return np.array([self.apply(operation, column) for column in state.T]).T
        given, result = self._vectors
        given.array_w[:], result.array_w[:] = state, 0 if guess is None else guess
        operation(given, result)
        return result.array_r.copy()

    def apply_at_once(
        self, operation: Callable[[PETSc.Mat, PETSc.Mat], None], columns: np.ndarray
    ) -> np.ndarray:
        """Apply a PETSc operation ``(input, output)`` on dense matrices to columns of states."""
        arrays = np.asfortranarray(columns), np.empty(columns.shape, order="F")
        sizes = (self.owned, self.count), (PETSc.DECIDE, columns.shape[1])
        operation(*(PETSc.Mat().createDense(sizes, array=a, comm=self.comm) for a in arrays))
        return arrays[1]

    @cached_property
    def _vectors(self) -> list[PETSc.Vec]:
        kind = PETSc.Vec.createMPI if self.comm.size > 1 else PETSc.Vec.createSeq
        return [kind(PETSc.Vec(), (self.owned, self.count), comm=self.comm) for _ in range(2)]


class BySubdomain:
    """Whole subdomains' unknowns, in an order that does not depend on the ranks. Collective.

    Args:
        layout: The unknowns.
        keys: Rows that order the owned nodes.

    Attributes:
        numbers: The global numbers of the unknowns of the subdomains that this rank gets.
        parts: Where those of each label are among them.
        route: Fetches their values from a state.
    """

    def __init__(self, layout: Layout, keys: np.ndarray):
        comm, labels = layout.comm, layout.labels
        ranks = deal(total(comm, np.bincount(labels, minlength=layout.subdomains)), comm.size)
        rows = np.column_stack([labels, layout.to_state(keys), layout.numbers[: layout.owned]])
        rows = exchange(comm, ranks[labels], rows)
        labels, self.numbers = rows[np.lexsort(rows.T[::-1])][:, [0, -1]].T.astype(int)
        self.parts = {
            label: slice(*labels.searchsorted([label, label + 1]))
            for label in np.flatnonzero(ranks == comm.rank).tolist()
        }
        self.route = Route(comm, layout.owned, self.numbers)
