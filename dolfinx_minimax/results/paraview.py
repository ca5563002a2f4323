"""VTK's XML files. DOLFINx's own writers cannot go on with a series after a restart."""

import base64
import contextlib
import os
import re
import zlib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx import cpp

from dolfinx_minimax.parallel import collectively
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.results.folder import replacing

# Version 2.2 fixes the order of the nodes in hexahedra of high degree.
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="2.2" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)
_SERIES_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
_SERIES_TAIL = b"</Collection>\n</VTKFile>\n"
_HEADER_LENGTH = 44  # an array's four sizes, in Base64
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_CELL_TYPES = {  # VTK's numbers for the plain cell and for the Lagrange cell
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


class FrameWriter:
    """Writes nodal fields of any degree, each rank its own cells. Collective throughout."""

    def __init__(self, nodes: Nodes, subdomains: np.ndarray):
        self._nodes, self._subdomains = nodes, subdomains
        self._unsynced: list[Path] = []
        element, cells = nodes.element, nodes.cells
        # VTK's Lagrange cells have evenly spaced nodes; from degree 3 on, DOLFINx's do not.
        even = basix.create_element(
            element.family, element.cell_type, element.degree, basix.LagrangeVariant.equispaced
        ).points
        self._resample = element.tabulate(0, even)[0, :, :, 0] if element.degree > 2 else None
        self._used, self._first = np.unique(nodes.of_cells, return_index=True)
        points = cells.as_columns(cells.element.tabulate(0, even)[0, :, :, 0] @ cells.points()).T

        order = np.argsort(cpp.io.perm_vtk(nodes.space.mesh.topology.cell_type, element.dim))
        corners = np.searchsorted(self._used, _upright(nodes, even)[:, order])
        # ParaView is much faster with plain cells than with Lagrange cells of degree 1.
        kind = _CELL_TYPES[element.cell_type.name][element.degree > 1]
        self._mesh = (
            f"<Points>{_array('Points', points[self._first])}</Points>\n<Cells>"
            + _array("connectivity", corners.ravel())
            + _array("offsets", element.dim * np.arange(1, cells.owned + 1))
            + _array("types", np.full(cells.owned, kind, np.uint8))
            + "</Cells>\n"
        )

    def write(
        self,
        stem: Path,
        fields: Mapping[str, np.ndarray],
        in_cells: Mapping[str, np.ndarray] | None = None,
        nonnegative: Container[str] = (),
    ) -> Path:
        """Write nodal fields and those in cells beside ``stem``, and return the file to open.

        Rounding leaves no negative value in the fields that are named as ``nonnegative``.
        """
        comm = self._nodes.comm
        fields = {name: self._at_points(values) for name, values in fields.items()}
        fields = {n: f.clip(0) if n in nonnegative else f for n, f in fields.items()}
        in_cells = {"subdomain": self._subdomains, **(in_cells or {})}
        in_cells = {name: _padded(values) for name, values in in_cells.items()}
        active = f'Scalars="{next(iter(fields))}"'
        piece = (
            f'{_HEAD.format("UnstructuredGrid")}<UnstructuredGrid>\n<Piece NumberOfPoints="'
            f'{len(self._used)}" NumberOfCells="{self._nodes.cells.owned}">\n{self._mesh}'
            f"<CellData>{''.join(_array(*item) for item in in_cells.items())}</CellData>\n"
            f"<PointData {active}>{''.join(_array(*item) for item in fields.items())}</PointData>\n"
            "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
        )
        if comm.size == 1:
            self._put(stem.with_suffix(".vtu"), piece)
            return stem.with_suffix(".vtu")
        with collectively(comm):
            self._put(stem.with_name(f"{stem.name}_{comm.rank}.vtu"), piece)
            if comm.rank == 0:
                arrays, of_cells = (
                    "".join(f"<PDataArray {_attributes(*item)}/>" for item in each.items())
                    for each in (fields, in_cells)
                )
                pieces = (
                    f'<Piece Source="{stem.name}_{rank}.vtu"/>\n' for rank in range(comm.size)
                )
                self._put(
                    stem.with_suffix(".pvtu"),
                    f'{_HEAD.format("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
                    '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
                    f"<PCellData>{of_cells}</PCellData>\n"
                    f"<PPointData {active}>{arrays}</PPointData>\n{''.join(pieces)}"
                    "</PUnstructuredGrid>\n</VTKFile>\n",
                )
        return stem.with_suffix(".pvtu")

    def sync(self) -> None:
        """Put the frames on the disk, so that a power cut spares those that a checkpoint lists."""
        with collectively(self._nodes.comm):
            while self._unsynced:
                # The user may have deleted old frames.
                with contextlib.suppress(FileNotFoundError), self._unsynced.pop().open() as file:
                    os.fsync(file.fileno())

    def _put(self, path: Path, text: str) -> None:
        path.write_text(text)
        self._unsynced.append(path)

    def _at_points(self, nodal: np.ndarray) -> np.ndarray:
        values = _padded(self._nodes.with_ghosts(nodal))
        if self._resample is None:
            return values[self._used]
        cellwise = np.einsum("pn,cn...->cp...", self._resample, values[self._nodes.of_cells])
        return cellwise.reshape(-1, *values.shape[1:])[self._first]


class Collection:
    """A ``.pvd`` file, whole after every frame, and the folder of its frames. Not collective.

    Args:
        path: The file, which is written anew.
        folder: Where the frames lie, beside the file. Frames not in ``frames`` are removed.
        frames: The times and relative paths to begin with, as far as their files still exist.
    """

    def __init__(self, path: Path, folder: Path, frames: Iterable[tuple[float, str]] = ()):
        self._path = path
        self.frames = [(t, name) for t, name in frames if (path.parent / name).exists()]
        folder.mkdir(parents=True, exist_ok=True)
        entries = b"".join(_entry(*frame) for frame in self.frames)
        with replacing(path) as file:
            file.write(_SERIES_HEAD + entries + _SERIES_TAIL)
        kept = {Path(name).stem for _, name in self.frames}
        for piece in folder.glob("[0-9]*.*vtu"):
            if piece.stem.partition("_")[0] not in kept:
                piece.unlink()

    def add(self, t: float, frame: Path) -> None:
        """Append a frame."""
        self.frames.append((t, frame.relative_to(self._path.parent).as_posix()))
        with self._path.open("r+b") as file:
            file.seek(-len(_SERIES_TAIL), os.SEEK_END)
            file.write(_entry(*self.frames[-1]) + _SERIES_TAIL)

    def ends_at(self, t: float) -> bool:
        """Return whether the last frame is of this time."""
        return bool(self.frames) and self.frames[-1][0] == t


def frames_of(path: Path) -> list[tuple[float, Path]]:
    """Return the times and files that a ``.pvd`` file lists, even while a run appends to it."""
    text = path.read_text() if path.is_file() else ""
    entries = re.findall(r'<DataSet timestep="([^"]+)" file="([^"]+)"/>', text)
    return [(float(t), path.parent / name) for t, name in entries]


def write_points(path: Path, places: Iterable[Any], title: str, names: Iterable[str]) -> None:
    """Write named points as a ``.vtp`` file, or remove it if there are none. Not collective."""
    points = np.array([[*np.ravel(place), 0, 0][:3] for place in places], dtype=float)
    if not (count := len(points)):
        path.unlink(missing_ok=True)
        return
    # VTK stores text as byte values, so no character in a name can be taken for XML.
    codes = np.frombuffer(b"".join(str(name).encode() + b"\0" for name in names), np.int8)
    with replacing(path) as file:
        text = (
            f'{_HEAD.format("PolyData")}<PolyData>\n<Piece NumberOfPoints="{count}" '
            f'NumberOfVerts="{count}">\n<Points>{_array("Points", points)}</Points>\n<Verts>'
            f"{_array('connectivity', np.arange(count))}{_array('offsets', np.arange(count) + 1)}"
            f'</Verts>\n<PointData><Array type="String" Name="{title}" format="ascii">'
            f"{' '.join(map(str, codes))}</Array></PointData>\n</Piece>\n</PolyData>\n</VTKFile>\n"
        )
        file.write(text.encode())


def read_points(path: Path) -> dict[str, np.ndarray]:
    """Return by name the points that :func:`write_points` wrote, or none if there is no file."""
    if not path.is_file():
        return {}
    root = ElementTree.parse(path)
    packed = base64.b64decode(root.findtext(".//Points/DataArray", "")[_HEADER_LENGTH:])
    codes = np.array(root.findtext(".//PointData/Array", "").split(), dtype=np.int8)
    names = codes.tobytes().decode().split("\0")
    return dict(zip(names, np.frombuffer(zlib.decompress(packed)).reshape(-1, 3), strict=False))


def _upright(nodes: Nodes, even: np.ndarray) -> np.ndarray:
    """Return each cell's nodes, mirrored if it is inside out: VTK's volumes have a sign."""
    cells = nodes.cells
    if cells.dimension == 1:
        return nodes.of_cells
    slopes = cells.element.tabulate(1, even.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    is_inside_out = np.linalg.det(slopes @ cells.points()) < 0
    mirrored = even[:, [1, 0, 2][: cells.dimension]]
    mirror = np.linalg.norm(mirrored[:, None] - even, axis=2).argmin(axis=1)
    return np.where(is_inside_out[:, None], nodes.of_cells[:, mirror], nodes.of_cells)


def _padded(values: np.ndarray) -> np.ndarray:
    """Give vectors the three components that VTK wants."""
    return np.pad(values, ((0, 0), (0, 3 - values.shape[1]))) if values.ndim == 2 else values


def _entry(t: float, file: str) -> bytes:
    return f'<DataSet timestep="{float(t)!r}" file="{file}"/>\n'.encode()


def _attributes(name: str, values: np.ndarray) -> str:
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    return f'type="{_TYPES[values.dtype.name]}" Name="{name}"{components}'


def _array(name: str, values: np.ndarray) -> str:
    raw = values.tobytes()
    packed = zlib.compress(raw, 1) if raw else b""
    sizes = [1, len(raw), len(raw), len(packed)] if raw else [0, 0, 0]
    text = base64.b64encode(np.array(sizes, "<u8").tobytes()) + base64.b64encode(packed)
    return f'<DataArray {_attributes(name, values)} format="binary">{text.decode()}</DataArray>\n'
