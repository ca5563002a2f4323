"""What a set of sensors sees of the state: the observation operator ``H``."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.observation.points import owned_columns
from dolfinx_minimax.discretisation.patches.patches import Patch
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.parallel import total

_COLUMNS = "owned", "coarse", "homes", "sizes", "sources", "nodes", "smeared"
_RECENT = 32
_VERSIONS = itertools.count()


@dataclass(frozen=True, eq=False)
class View:
    """The part of a network that falls on one patch.

    Attributes:
        rows: Which of the network's rows these are.
        matrix: Their weights on the patch's nodes.
        beyond: The absolute weight of each that lies outside the patch.
    """

    rows: np.ndarray
    matrix: sparse.csr_array
    beyond: np.ndarray


@dataclass(eq=False)
class Network:
    """Rows of ``H``. Every rank knows every row.

    Attributes:
        elements: What the patches are made of.
        owned: The weights on this rank's nodal arrays.
        coarse: The weights on all nodes of the elements.
        homes: Whether each row's sensor stands in each subdomain.
        sizes: Each row's absolute sum.
        sources: Which set of readings each row comes from.
        nodes: For a reading of a region, the global number of its node; otherwise −1.
        smeared: Whether each row has a kernel.
        version: Tells it from all other networks.
    """

    elements: Elements
    owned: sparse.csr_array
    coarse: sparse.csr_array
    homes: sparse.csr_array
    sizes: np.ndarray
    sources: np.ndarray
    nodes: np.ndarray
    smeared: np.ndarray

    def __post_init__(self) -> None:
        self.version, self._layout = next(_VERSIONS), self.elements.unknowns
        self._views: dict[tuple[int, bool], View] = {}
        self._subsets: dict[bytes, Network] = {}

    @classmethod
    def from_rows(
        cls,
        elements: Elements,
        rows: sparse.csr_array,
        homes: tuple[np.ndarray, np.ndarray],
        *,
        source: int = 0,
        nodes: np.ndarray | int = -1,
        smeared: bool = False,
    ) -> "Network":
        """Make one from rows over the global nodes, and (row, subdomain) pairs."""
        count, coarse = rows.shape[0], elements.rows(rows).copy()
        coarse.eliminate_zeros()
        at_home = np.ones(len(homes[0]), dtype=bool), homes
        return cls(
            elements,
            owned=owned_columns(elements.mesh_nodes, rows),
            coarse=coarse,
            homes=sparse.csr_array(at_home, shape=(count, elements.decomposition.count)),
            sizes=abs(rows).sum(axis=1),
            sources=np.full(count, source),
            nodes=np.broadcast_to(nodes, count),
            smeared=np.full(count, smeared),
        )

    @classmethod
    def stack(cls, elements: Elements, parts: Sequence["Network"]) -> "Network":
        """Put the rows of several networks below each other."""
        if not parts:
            none = np.empty(0, dtype=int)
            rows = sparse.csr_array((0, elements.mesh_nodes.count))
            return cls.from_rows(elements, rows, (none, none))
        columns = [[getattr(part, name) for part in parts] for name in _COLUMNS]
        matrices = [sparse.vstack(column, format="csr") for column in columns[:3]]
        return cls(elements, *matrices, *map(np.concatenate, columns[3:]))

    def subset(self, rows: np.ndarray) -> "Network":
        """Return some of the rows, as the same object if they were asked for lately."""
        key = rows.tobytes()
        if (network := self._subsets.pop(key, None)) is None:
            network = Network(self.elements, *(getattr(self, name)[rows] for name in _COLUMNS))
        self._subsets[key] = network
        # Stations often take turns; large sets, such as regions, are kept only until the next.
        while len(self._subsets) > (_RECENT if len(rows) < 1000 else 1):
            del self._subsets[next(iter(self._subsets))]
        return network

    def __len__(self) -> int:
        return len(self.sizes)

    def read(self, state: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Return ``H u`` on every rank, with the sides of cuts in these shares. Collective."""
        return total(self._layout.comm, self.owned @ self._layout.to_nodal(state, shares))

    def read_transposed(self, weights: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Return ``Hᵀ w``, for the same ``w`` on every rank. Collective."""
        return self._layout.split_up(self.owned.T @ weights, shares)

    def sees_no_water(self, clearances: list[np.ndarray], phases: np.ndarray) -> np.ndarray:
        """Return whether each row is dry, given nodal clearances at a step's ends. Collective."""
        columns = np.column_stack([*clearances, np.ones(len(clearances[0]))])
        before, after, sums = total(self._layout.comm, self.owned @ columns).T
        # A kernel that takes a difference has no mean depth.
        return (sums > 0.1 * self.sizes) & (before + phases * (after - before) <= 0)

    def touching(self, nodes: np.ndarray) -> np.ndarray:
        """Return the rows that see any of these nodes of the elements."""
        return np.unique(self._on(nodes).indices)

    def view(self, patch: Patch, *, at_home: bool = False) -> View:
        """Return the rows that touch a patch, or only those whose sensors stand in it."""
        if (patch.label, at_home) not in self._views:
            matrix = self._on(patch.numbers)
            rows = np.unique((self._by_home[:, [patch.label]] if at_home else matrix).indices)
            matrix = matrix[rows].tocsr()
            beyond = np.maximum(abs(self.coarse[rows]).sum(axis=1) - abs(matrix).sum(axis=1), 0)
            self._views[patch.label, at_home] = View(rows, matrix, beyond)
        return self._views[patch.label, at_home]

    def _on(self, nodes: np.ndarray) -> sparse.csc_array:
        seen, matrix = self._by_node
        places = seen.searchsorted(nodes)
        return matrix[:, np.where(seen[places] == nodes, places, len(seen) - 1)]

    @cached_property
    def _by_node(self) -> tuple[np.ndarray, sparse.csc_array]:
        """The nodes that any row sees, and their columns. An empty one stands for the rest."""
        seen = np.append(np.unique(self.coarse.indices), self.coarse.shape[1])
        arrays = self.coarse.data, seen.searchsorted(self.coarse.indices), self.coarse.indptr
        return seen, sparse.csr_array(arrays, shape=(len(self), len(seen))).tocsc()

    @cached_property
    def _by_home(self) -> sparse.csc_array:
        return self.homes.tocsc()
