"""Writes ``readings.csv``, and formats no line again that an earlier part of the run has written.

The archive's readings come first, and their lines stay where they are. The others are copied
where the index shows them to be unchanged.
"""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.results import paraview
from dolfinx_minimax.results.columns import (
    Columns,
    csv_lines,
    date_of,
    fingerprints,
    joined_tables,
    numbered,
    places_in,
    select,
)
from dolfinx_minimax.results.folder import replacing
from dolfinx_minimax.results.readings_archive import Archive, Mark
from dolfinx_minimax.results.tally import STATUSES

INDEX, _FORMAT = "readings.index", 2
_SAMPLED = 4096  # the last bytes of the lines that stay, which any edit before them would move


class _Earlier(NamedTuple):
    """The file's ``text`` after the first bytes, which ``stay``, with its rows' keys and edges."""

    stay: int
    text: bytes
    keys: np.ndarray
    edges: np.ndarray
    archived: Columns  # what the archive has gained since


def write_readings(
    folder: Path,
    archive: Archive,
    table: Columns,
    origin: datetime | None,
    projection: Projection | None,
) -> None:
    """Write ``readings.csv`` with the index of its lines, and ``sensors.vtp`` if there are any."""
    path, header = folder / "readings.csv", csv_lines(_rows(select(table, []), origin, projection))
    earlier = _earlier(path, header, archive)
    earlier = earlier or _Earlier(0, b"", np.empty(0, np.uint64), np.zeros(1, int), archive.whole())
    moved, listed = len(earlier.archived["time"]), joined_tables([earlier.archived, table])
    lines = places_in(earlier.keys, keys := _keys(listed))
    _, *rows = _rows(select(listed, lines < 0), origin, projection)
    text, edges = _spliced(earlier, lines, [csv_lines([row]) for row in rows])

    if moved < archive.contents.mark.records:
        with path.open("r+b") as file:
            file.truncate(file.seek(start := earlier.stay))
            file.write(text)
    else:
        with replacing(path) as file:
            start = file.write(header)
            file.write(text)
    stay = start + int(edges[moved])
    with path.open("rb") as file, replacing(folder / INDEX) as index:
        marks = [_FORMAT, stay, *archive.contents.mark, zlib.crc32(b"".join(_ends(file, stay)))]
        np.savez(index, marks=marks, keys=keys[moved:], edges=edges[moved:] - edges[moved])

    places = archive.places_with(table)
    paraview.write_points(folder / "sensors.vtp", places["position"], "station", places["station"])


def _earlier(path: Path, header: bytes, archive: Archive) -> _Earlier | None:
    """Return the file as it was last written, unless it has changed."""
    with (
        contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        path.with_name(INDEX).open("rb") as stored,
        np.load(stored) as index,
    ):
        version, stay, *mark, checksum = index["marks"].tolist()
        if version == _FORMAT and file.read(len(header)) == header:
            sample, text = _ends(file, stay)
            archived = archive.since(Mark(*mark))
            if archived and zlib.crc32(text, zlib.crc32(sample)) == checksum:
                return _Earlier(stay, text, index["keys"], index["edges"], archived)
    return None


def _ends(file: IO[bytes], stay: int) -> tuple[bytes, bytes]:
    """Return the last of the bytes that stay, and all after them."""
    start = file.seek(max(stay - _SAMPLED, 0))
    return file.read(stay - start), file.read()


def _keys(table: Columns) -> np.ndarray:
    names, station = numbered(table["station"])
    codes = np.array([zlib.crc32(name.encode()) for name in names])[station]
    return fingerprints(codes, *(column for name, column in table.items() if name != "station"))


def _spliced(earlier: _Earlier, lines: np.ndarray, fresh: list[bytes]) -> tuple[bytes, np.ndarray]:
    """Return these earlier lines with a fresh one for each −1, and the edges of all."""
    text, edges = memoryview(earlier.text + b"".join(fresh)), earlier.edges
    lines[lines < 0] = len(earlier.keys) + np.arange(len(fresh))
    edges = np.append(edges, edges[-1] + np.cumsum([*map(len, fresh)], dtype=int))
    spells = np.split(lines, np.flatnonzero(np.diff(lines) != 1) + 1) if len(lines) else []
    spliced = b"".join(text[edges[each[0]] : edges[each[-1] + 1]] for each in spells)
    return spliced, np.append(0, np.cumsum(np.diff(edges)[lines]))


def _rows(table: Columns, origin: datetime | None, projection: Projection | None) -> Iterator[Any]:
    """Return the header and the rows of ``readings.csv``."""
    columns = {"time": table["time"], **dict(zip("xyz", table["position"].T, strict=False))}
    columns |= {name: table[name] for name in ("value", "noise", "station")}
    columns["status"] = np.array(STATUSES, dtype=object)[table["status"]]
    columns |= {"forecast": table["forecast"], "innovation": table["value"] - table["forecast"]}
    columns |= {"spread": table["spread"], "moved": table["moved"]}
    if projection is not None:
        columns["lon"], columns["lat"] = projection.to_lonlat(columns["x"], columns["y"])
    if origin is not None:
        times, row = np.unique(table["time"], return_inverse=True)
        columns["date"] = np.array([date_of(origin, t) for t in times], dtype=object)[row]
    yield list(columns)
    yield from zip(*(column.tolist() for column in columns.values()), strict=True)
