"""Interpolation in Lagrange cells of degree 3 or more, through their nodes where they are.

VTK takes such nodes to be evenly spaced, which DOLFINx's are not.
"""

import contextlib
import math
from typing import Any

import basix
import numpy as np
from scipy import sparse

# For VTK's Lagrange cells: the shape, and where they have its corners.
_SHAPES = {
    69: (basix.CellType.triangle, [0, 1, 2]),
    70: (basix.CellType.quadrilateral, [0, 1, 3, 2]),
    71: (basix.CellType.tetrahedron, [0, 1, 2, 3]),
    72: (basix.CellType.hexahedron, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_MOST_GAIN = 100  # the sum of the weights' sizes, which is large far outside or in a bent cell
_NEWTON_STEPS = 6
_BATCH = 1 << 21  # entries of the cells' matrices


def refit(weights: sparse.csr_array, kinds: np.ndarray, nodes: np.ndarray, at: np.ndarray) -> None:
    """Replace the weights in cells of high degree by those that are exact for its polynomials.

    Args:
        weights: A row for each point, with the nodes of its cell in VTK's order.
        kinds: VTK's type of each point's cell.
        nodes: The positions of all nodes, as rows.
        at: Those of the points.
    """
    sizes = np.diff(weights.indptr)
    for kind, (shape, corners) in _SHAPES.items():
        dimension = basix.geometry(shape).shape[1]
        for size in np.unique(sizes[kinds == kind]).tolist():
            if (degree := _degree(size, dimension, len(corners))) < 3:
                continue
            rows = np.flatnonzero((kinds == kind) & (sizes == size))
            for batch in np.array_split(rows, 1 + len(rows) * size**2 // _BATCH):
                entries = weights.indptr[batch, None] + np.arange(size)
                cells, cell = np.unique(weights.indices[entries], axis=0, return_inverse=True)
                own, points = nodes[cells, :dimension], at[batch, None, :dimension]
                with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                    inverse = np.linalg.inv(_basis(shape, degree, own[:, corners], own))
                    basis = _basis(shape, degree, own[:, corners][cell.ravel()], points)
                    exact = (basis @ inverse[cell.ravel()])[:, 0]
                    is_sound = np.abs(exact).sum(axis=1) < _MOST_GAIN
                    weights.data[entries[is_sound]] = exact[is_sound]


def _degree(size: int, dimension: int, corners: int) -> int:
    """Return the degree of a cell with this many nodes, or 0 if it has no single one."""
    is_simplex = corners == dimension + 1
    sizes = [math.comb(k + dimension, k) if is_simplex else (k + 1) ** dimension for k in range(16)]
    return sizes.index(size) if size in sizes else 0


def _basis(shape: Any, degree: int, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return orthogonal polynomials by cell, point and number, in the frame of the corners."""
    points, corners = points - corners[:, :1], corners - corners[:, :1]
    dimension = points.shape[2]
    element = basix.create_element(basix.ElementFamily.P, shape, 1)
    local = np.full(points.shape, 0.5)
    for _ in range(1 if element.dim == dimension + 1 else _NEWTON_STEPS):
        table = element.tabulate(1, local.reshape(-1, dimension))
        mapped = table.reshape(dimension + 1, *points.shape[:2], -1) @ corners
        miss = (points - mapped[0])[..., None]
        local += np.linalg.solve(np.moveaxis(mapped[1:], 0, -1), miss)[..., 0]
    legendre = basix.PolynomialType.legendre
    values = basix.tabulate_polynomials(legendre, shape, degree, local.reshape(-1, dimension))
    return values.T.reshape(*points.shape[:2], -1)
