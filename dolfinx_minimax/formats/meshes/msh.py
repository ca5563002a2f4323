"""The mesh and the physical groups of a Gmsh file."""

from pathlib import Path

import basix
import dolfinx
import numpy as np
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.meshes import msh_format
from dolfinx_minimax.formats.meshes.arrays import Groups, MeshArrays
from dolfinx_minimax.formats.meshes.msh_format import ELEMENTS, Block
from dolfinx_minimax.formats.meshes.polygons import split_into_triangles

_TRIANGLE, _QUADRANGLE = ELEMENTS[2], ELEMENTS[3]


def read_msh(path: Path) -> MeshArrays:
    """Read the elements of the highest dimension as cells, and those one lower as facets."""
    contents = msh_format.parse(path.read_bytes())
    blocks = _count_nodes_from_zero(contents)
    dim = max((block.element.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("there are no cells. Generate the mesh in Gmsh before saving it")
    cell_blocks = [block for block in blocks if block.element.dim == dim]
    if {block.element for block in cell_blocks} == {_TRIANGLE, _QUADRANGLE}:
        cell_blocks = [_as_triangles(block, contents.points) for block in cell_blocks]
    cells = _join(cell_blocks)
    order = cell_perm_array(dolfinx.mesh.to_type(cells.element.shape), cells.element.nodes)
    cells = cells._replace(nodes=cells.nodes[:, order])

    facet_blocks = [b for b in blocks if b.element.dim == dim - 1 and b.tags.any()]
    return MeshArrays(
        contents.points,
        cells.nodes,
        basix.CellType[cells.element.shape],
        cells.element.degree,
        _groups(cells, contents.names),
        _groups(_join(facet_blocks), contents.names) if facet_blocks else None,
    )


def _count_nodes_from_zero(contents: msh_format.Contents) -> list[Block]:
    order = np.argsort(contents.node_numbers)
    repeated = np.diff(contents.node_numbers[order]) == 0
    if np.diff(contents.points[order], axis=0)[repeated].any():
        raise InputError("two nodes in different places have one number. Merge the meshes in Gmsh")
    numbers = np.append(contents.node_numbers[order], np.iinfo(np.int64).max)
    blocks = []
    for block in contents.blocks:
        places = np.searchsorted(numbers, block.nodes)
        if (absent := block.nodes[numbers[places] != block.nodes]).size:
            raise InputError(
                f"an element uses node {absent[0]}, which is not there. Save the mesh again"
            )
        if places.size:
            blocks.append(block._replace(nodes=order[places]))
    return blocks


def _as_triangles(block: Block, points: np.ndarray) -> Block:
    if block.element == _TRIANGLE:
        return block
    triangles, parents = split_into_triangles(block.nodes, points)
    return Block(_TRIANGLE, triangles, block.tags[parents])


def _join(blocks: list[Block]) -> Block:
    elements, nodes, tags = zip(*blocks, strict=True)
    if len(set(elements)) > 1:
        kinds = sorted({f"{element.shape} of order {element.degree}" for element in elements})
        raise InputError(f"the mesh mixes {' and '.join(kinds)}. Mesh with one kind of cell")
    return Block(elements[0], np.concatenate(nodes), np.concatenate(tags))


def _groups(block: Block, names: dict[tuple[int, int], str]) -> Groups:
    tagged = block.tags > 0
    by_name = {name: tag for (dim, tag), name in names.items() if dim == block.element.dim}
    return Groups(block.nodes[tagged], block.tags[tagged], by_name)
