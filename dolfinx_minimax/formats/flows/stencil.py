"""What a grid or mesh has to offer for its values to be interpolated."""

import dataclasses
from typing import Protocol

import numpy as np
from scipy import sparse

from dolfinx_minimax.formats.geography import Projection


@dataclasses.dataclass(frozen=True)
class Stencil:
    """How the values of a file give those at some points.

    Attributes:
        weights: A row for each point and a column for each value. On land the row is empty.
        outside: The points that the file does not reach; their rows are empty too.
        axes: The directions of the file's own axes at each point, where the interpolant knows them.
    """

    weights: sparse.csr_array
    outside: np.ndarray
    axes: np.ndarray | None = None


class Interpolant(Protocol):
    """Where the values of a file lie. Points have shape ``(dimension, n)``, in mesh coordinates."""

    def stencil(self, points: np.ndarray) -> Stencil:
        """Return the stencil of each point, which does not depend on the other points."""

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the points at which these values lie."""


class Places(Protocol):
    """The grid or mesh of a file, before it is laid over the user's."""

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""

    def interpolant(self, projection: Projection | None) -> Interpolant:
        """Return the interpolation to points in the given projection."""

    def axes(self, points: np.ndarray, projection: Projection | None) -> np.ndarray | None:
        """Return the directions of the components at these points; None if they need no turn."""


def weight_matrix(columns: np.ndarray, weights: np.ndarray, size: int) -> sparse.csr_array:
    """Return the matrix of ``size`` columns in which each row has the given entries."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(columns), size))
    matrix.eliminate_zeros()
    return matrix
