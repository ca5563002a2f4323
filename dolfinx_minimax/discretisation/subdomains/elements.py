"""What patches are made of."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.subdomains.coast import coastal_cells
from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.problem.entities import Entities
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes


class Elements:
    """The cells themselves. Collective, as are its methods that leave an element.

    Attributes:
        mesh_nodes: The user's space.
        land: Whether each of the mesh's cells was dry when the run began.
        unknowns: Those of the model.
        nodes: The elements' nodes.
        layout: The elements' own unknowns, whose values are *coarse* states.
        labels: The subdomain of each of this rank's elements.
    """

    is_lattice = False

    def __init__(self, nodes: Nodes, decomposition: Decomposition, land: np.ndarray):
        if not isinstance(decomposition, Decomposition):
            raise InputError("expected a Decomposition, such as Decomposition.boxes(mesh, (3, 3))")
        if decomposition.mesh.topology._cpp_object is not nodes.space.mesh.topology._cpp_object:
            raise InputError("the decomposition and the transport model are on different meshes")
        self.decomposition, self.labels = decomposition, decomposition.labels
        self.mesh_nodes, self.land = nodes, land
        self.unknowns = self.layout = Layout(nodes, self.labels, decomposition.count)
        self.nodes: Entities = nodes

    @cached_property
    def coastal_cells(self) -> np.ndarray:
        """Whether each of the mesh's cells lies on a coast that straight lines may cross."""
        return coastal_cells(self.mesh_nodes)

    @property
    def positions(self) -> np.ndarray:
        """Those of the owned nodes, measured from the mesh's origin."""
        return self.mesh_nodes.positions

    def points(self) -> np.ndarray:
        """Return the points that define each element."""
        return self.mesh_nodes.cells.points()

    def sort_keys(self) -> np.ndarray:
        """Return rows that order the owned nodes alike on any number of ranks."""
        return self.mesh_nodes.sort_keys()

    def blank(self) -> np.ndarray:
        """Return a zero matrix for each element."""
        return np.zeros(self.nodes.of_cells.shape + self.nodes.of_cells.shape[1:])

    def add(self, sums: np.ndarray, cells: np.ndarray | slice, matrices: np.ndarray) -> None:
        """Add these cells' matrices to those of their elements."""
        sums[cells] = matrices

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each element's mean of a value in each cell."""
        return values

    def sizes(self, field: Field) -> np.ndarray:
        """Return the typical size of a field that is not negative, at each owned node."""
        return field.nodal()

    def rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Turn weights on all nodes of the user's space into those on all of the elements'."""
        return rows

    def refine(self, coarse: np.ndarray) -> np.ndarray:
        """Return a coarse state as a state of the model."""
        return coarse

    def coarsen(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on a coarse state: the transpose of :meth:`refine`."""
        return weights
