"""A mesh as plain arrays on one rank: what every format is read into."""

import dataclasses
from typing import Any

import basix
import basix.ufl
import numpy as np

from dolfinx_minimax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Groups:
    """Tagged cells or facets, each a row of node numbers. One may appear with several tags."""

    entities: np.ndarray
    tags: np.ndarray
    names: dict[str, int] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class MeshArrays:
    """Nodes and cells, in DOLFINx's node order. ``crs`` is the one that the file states."""

    points: np.ndarray
    cells: np.ndarray
    shape: basix.CellType
    degree: int = 1
    cell_groups: Groups | None = None
    facet_groups: Groups | None = None
    crs: Any = None
    lonlat: bool = False

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(self.shape)) - 1

    def element(self, gdim: int) -> Any:
        """Return the coordinate element, for points with ``gdim`` coordinates."""
        variant = basix.LagrangeVariant.equispaced
        return basix.ufl.element(
            "Lagrange", self.shape, self.degree, variant, shape=(gdim,), dtype=np.float64
        )


def tidy(mesh: MeshArrays) -> MeshArrays:
    """Drop repeated cells, unused nodes and stray facets, and leave one tag on each entity."""
    topology = basix.topology(mesh.shape)
    corners = mesh.cells[:, : len(topology[0])]
    first = np.sort(np.unique(label_sets(corners), return_index=True)[1])
    cells, corners = mesh.cells[first], corners[first]
    facets = corners[:, topology[-2]].reshape(-1, len(topology[-2][0]))
    _check_cells(mesh.points, corners, facets, mesh.dim)

    used = np.unique(cells)
    return dataclasses.replace(
        mesh,
        points=mesh.points[used],
        cells=np.searchsorted(used, cells),
        cell_groups=_one_tag_each(mesh.cell_groups, corners, used),
        facet_groups=_one_tag_each(mesh.facet_groups, facets, used),
    )


def label_sets(rows: np.ndarray) -> np.ndarray:
    """Number rows from 0, so that those with the same entries, in any order, share a number."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def _check_cells(points: np.ndarray, corners: np.ndarray, facets: np.ndarray, dim: int) -> None:
    def refuse(nodes: np.ndarray, fault: str) -> None:
        if len(nodes):
            place = ", ".join(f"{value:.9g}" for value in points[nodes[0, 0]])
            raise InputError(f"at ({place}), {fault}. Mend the mesh there")

    refuse(corners[~np.isfinite(points[corners]).all(axis=(1, 2))], "a node has no coordinates")
    sides = points[corners[:, 1:]] - points[corners[:, :1]]
    stretches = np.linalg.svd(sides, compute_uv=False)
    refuse(corners[stretches[:, dim - 1] <= 1e-12 * stretches[:, 0]], "a cell has collapsed")
    labels = label_sets(facets)
    refuse(facets[np.bincount(labels)[labels] > 2], "more than two cells share a facet")


def _one_tag_each(groups: Groups | None, known: np.ndarray, used: np.ndarray) -> Groups | None:
    """Give an entity in several groups to the smallest, which says the most about it."""
    if groups is None:
        return None
    labels = label_sets(np.vstack([groups.entities[:, : known.shape[1]], known]))
    labels, known_labels = np.split(labels, [len(groups.tags)])
    in_mesh = np.isin(labels, known_labels)
    if not in_mesh.any():
        return None
    entities, tags, labels = groups.entities[in_mesh], groups.tags[in_mesh], labels[in_mesh]

    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group]))
    winners = order[np.unique(labels[order], return_index=True)[1]]
    names = groups.names | {
        str(tag): tag for tag in np.unique(tags).tolist() if tag not in groups.names.values()
    }
    left = set(tags[winners].tolist())
    return Groups(
        np.searchsorted(used, entities[winners]),
        tags[winners],
        {name: tag for name, tag in names.items() if tag in left},
    )
