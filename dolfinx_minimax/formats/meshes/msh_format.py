"""The syntax of Gmsh's MSH files, versions 2.2 and 4.1, ASCII and binary.

Gmsh's own module needs OpenGL libraries and runs scripts that lie beside a mesh, and meshio
fails on cells outside any physical group; so the format is read here.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.errors import InputError

Sections = dict[str, list[bytes]]  # by name; Gmsh reads one that is repeated each time


class Element(NamedTuple):
    """One of Gmsh's element types."""

    shape: str
    dim: int
    degree: int
    nodes: int


ELEMENTS = {
    15: Element("point", 0, 1, 1),
    1: Element("interval", 1, 1, 2),
    8: Element("interval", 1, 2, 3),
    26: Element("interval", 1, 3, 4),
    2: Element("triangle", 2, 1, 3),
    9: Element("triangle", 2, 2, 6),
    21: Element("triangle", 2, 3, 10),
    3: Element("quadrilateral", 2, 1, 4),
    10: Element("quadrilateral", 2, 2, 9),
    4: Element("tetrahedron", 3, 1, 4),
    11: Element("tetrahedron", 3, 2, 10),
    29: Element("tetrahedron", 3, 3, 20),
    5: Element("hexahedron", 3, 1, 8),
    12: Element("hexahedron", 3, 2, 27),
}


class Block(NamedTuple):
    """Elements of one type, with their physical tags; 0 stands for none."""

    element: Element
    nodes: np.ndarray
    tags: np.ndarray


class Contents(NamedTuple):
    """An MSH file. An element appears once for each physical group that it is in."""

    node_numbers: np.ndarray
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and tag


def parse(data: bytes) -> Contents:
    """Parse the bytes of an MSH file."""
    try:
        sections: Sections = {}
        for name, body in _sections(data):
            sections.setdefault(name, []).append(body)
        version, binary, size_bytes = sections["MeshFormat"][0].split()[:3]
        if "PartitionedEntities" in sections:
            raise InputError("the mesh is partitioned. Save it from Gmsh without partitions")
        if version.startswith(b"2"):
            mesh = _version_2(sections, binary == b"1")
        elif version == b"4.1":
            mesh = _version_4(sections, binary == b"1", f"<u{int(size_bytes)}")
        else:
            raise InputError(
                f"MSH version {version.decode()} is not read. Save the mesh as version 4.1 or 2.2"
            )
        return Contents(*mesh, _physical_names(b"".join(sections.get("PhysicalNames", []))))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"there is no complete ${error.args[0]} section. Save the mesh from Gmsh again"
        ) from error
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"the file is damaged ({error}). Save the mesh from Gmsh again") from error


class _Numbers:
    """The numbers of a section, taken in order."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._body, self._position = body, 0
        self._parsed = None if binary else np.fromstring(body, sep=" ")

    def take(self, dtype: str, count: int) -> np.ndarray:
        if count < 0:
            raise ValueError("a count is negative")
        if self._parsed is None:
            values = np.frombuffer(self._body, dtype, count, self._position)
            self._position += values.nbytes
        else:
            values = self._parsed[self._position : self._position + count]
            self._position += count
        if len(values) < count:
            raise ValueError("a section ends too soon")
        return values.astype(float if "f" in dtype else np.int64)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    heading = re.compile(rb"\$(\w+)[ \t\r]*\n")
    position = 0
    while match := heading.search(data, position):
        end = data.find(b"$End" + match[1], match.end())
        if end < 0 and match[1].endswith((b"Nodes", b"Elements")):
            raise KeyError(match[1].decode())  # an earlier one of its name may be whole
        if end < 0:
            return
        yield match[1].decode(), data[match.end() : end]
        position = end + 1


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    rows = re.findall(r'(\d+)[ \t]+(\d+)[ \t]+"(.*)"', body.decode(errors="replace"))
    return {(int(dim), int(tag)): name for dim, tag, name in rows if name}


def _element(code: int) -> Element:
    if code not in ELEMENTS:
        raise InputError(
            f"Gmsh's element type {code} is not supported. Mesh with lines, triangles, "
            "quadrangles, tetrahedra or hexahedra of order 1 or 2, with "
            "Mesh.SecondOrderIncomplete = 0 and no prisms or pyramids"
        )
    return ELEMENTS[code]


def _version_2(sections: Sections, binary: bool) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    tables = [_parametric_nodes(body, binary) for body in sections.get("ParametricNodes", [])]
    for section in sections.get("Nodes", []) if tables else sections["Nodes"]:
        count, body = section.split(b"\n", 1)
        if binary:
            nodes = np.frombuffer(body, [("number", "<i4"), ("x", "<f8", 3)], int(count))
            tables.append(np.column_stack([nodes["number"], nodes["x"]]))
        else:
            tables.append(np.fromstring(body, sep=" ").reshape(int(count), 4))

    blocks = []
    for section in sections["Elements"]:
        count, body = section.split(b"\n", 1)
        if binary:
            stream = np.frombuffer(body, "<i4", len(body) // 4).astype(np.int64)
        else:
            stream = np.fromstring(body, np.int64, sep=" ")
        left = int(count)
        while left > 0:
            block, length = _next_run(stream, binary)
            blocks.append(block)
            stream, left = stream[length:], left - len(block.nodes)
    table = np.vstack(tables)
    return table[:, 0].astype(np.int64), table[:, 1:], blocks


def _parametric_nodes(section: bytes, binary: bool) -> np.ndarray:
    """Return the number and the position of each node, without its place on a curve or surface."""
    count, body = section.split(b"\n", 1)
    stream, rows = _Numbers(body, binary), []
    for _ in range(int(count)):
        rows.append([*stream.take("<i4", 1), *stream.take("<f8", 3)])
        dim, _ = stream.take("<i4", 2)
        stream.take("<f8", dim if dim in (1, 2) else 0)
    return np.reshape(rows, (-1, 4))


def _next_run(stream: np.ndarray, binary: bool) -> tuple[Block, int]:
    """Take elements of one layout from the head of a version 2 stream; say how much they span."""
    element, tag_count = _element(stream[0 if binary else 1]), stream[2]
    if binary and stream[1] > 1:  # one header for many elements
        length = 3 + stream[1] * (1 + tag_count + element.nodes)
        rows = stream[3:length].reshape(stream[1], 1 + tag_count + element.nodes)
    else:
        width = (4 if binary else 3) + tag_count + element.nodes
        # The look ahead is limited, or files that alternate types would take quadratic time.
        rows = stream[: width * min(len(stream) // width, 1024)].reshape(-1, width)
        headers = rows[:, :3] if binary else rows[:, 1:3]
        rows = rows[np.logical_and.accumulate((headers == headers[0]).all(axis=1))]
        length = rows.size
    tags = rows[:, -element.nodes - tag_count] if tag_count else np.zeros(len(rows), np.int64)
    return Block(element, rows[:, -element.nodes :], np.abs(tags)), length


def _version_4(
    sections: Sections, binary: bool, size: str
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    def entity_blocks(name: str) -> Iterator[_Numbers]:
        for body in sections[name]:
            stream = _Numbers(body, binary)
            yield from itertools.repeat(stream, stream.take(size, 4)[0])

    physical_tags = {}
    for body in sections.get("Entities", []):
        stream = _Numbers(body, binary)
        for dim, count in enumerate(stream.take(size, 4)):
            for _ in range(count):
                entity = stream.take("<i4", 1)[0]
                stream.take("<f8", 6 if dim else 3)  # bounding box
                physical_tags[dim, entity] = stream.take("<i4", stream.take(size, 1)[0])
                if dim:
                    stream.take("<i4", stream.take(size, 1)[0])  # bounding entities

    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for stream in entity_blocks("Nodes"):
        (dim, _, parametric), count = stream.take("<i4", 3), stream.take(size, 1)[0]
        width = 3 + dim * parametric
        numbers.append(stream.take(size, count))
        points.append(stream.take("<f8", count * width).reshape(count, width)[:, :3])

    blocks = []
    for stream in entity_blocks("Elements"):
        (dim, entity, code), count = stream.take("<i4", 3), stream.take(size, 1)[0]
        element = _element(code)
        rows = stream.take(size, count * (1 + element.nodes)).reshape(count, 1 + element.nodes)
        for tag in list(physical_tags.get((dim, entity), [])) or [0]:
            blocks.append(Block(element, rows[:, 1:], np.full(count, abs(tag))))
    return np.concatenate(numbers), np.concatenate(points), blocks
