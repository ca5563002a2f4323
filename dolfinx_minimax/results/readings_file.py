"""Writes ``readings.csv``, and copies the lines that an earlier part of the run has formatted."""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.results import paraview
from dolfinx_minimax.results.columns import Columns, csv_lines, date_of, select
from dolfinx_minimax.results.folder import replacing
from dolfinx_minimax.results.readings_log import STATUSES, fingerprints, places_in

INDEX, _FORMAT = "readings.index", 1


def write_readings(
    path: Path, table: Columns, origin: datetime | None, projection: Projection | None
) -> None:
    """Write ``readings.csv`` with the index of its lines, and ``sensors.vtp`` if there are any."""
    codes = {name: zlib.crc32(str(name).encode()) for name in set(table["station"].tolist())}
    stations = np.fromiter(map(codes.get, table["station"].tolist()), float)
    keys = fingerprints(stations, *(column for name, column in table.items() if name != "station"))
    header = csv_lines(_rows(select(table, slice(0)), origin, projection))
    text, known, edges = _earlier(path, header)

    lines = places_in(known, keys)
    _, *rows = _rows(select(table, lines < 0), origin, projection)
    fresh = [csv_lines([row]) for row in rows]
    lines[lines < 0] = len(known) + np.arange(len(fresh))
    edges = np.append(edges, edges[-1] + np.cumsum([*map(len, fresh)], dtype=int))
    text += b"".join(fresh)
    spells = np.split(lines, np.flatnonzero(np.diff(lines) != 1) + 1) if len(lines) else []
    text = header + b"".join(text[edges[each[0]] : edges[each[-1] + 1]] for each in spells)
    with replacing(path / "readings.csv") as file:
        file.write(text)
    with replacing(path / INDEX) as file:
        sizes = np.append(len(header), np.diff(edges)[lines])
        np.savez(file, marks=[_FORMAT, zlib.crc32(text)], keys=keys, edges=np.cumsum(sizes))

    placed = np.flatnonzero(np.isfinite(table["position"]).all(axis=1))
    first = placed[np.unique(fingerprints(table["position"][placed] + 0.0), return_index=True)[1]]
    first = first[np.lexsort(table["position"][first].T[::-1])]
    points, names = table["position"][first], table["station"][first]
    paraview.write_points(path / "sensors.vtp", points, "station", names)


def _earlier(path: Path, header: bytes) -> tuple[bytes, np.ndarray, np.ndarray]:
    """Return the earlier file, and the fingerprints and edges of its rows, if it is unchanged."""
    with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        text = (path / "readings.csv").read_bytes()
        with (path / INDEX).open("rb") as file, np.load(file) as index:
            if text.startswith(header) and index["marks"].tolist() == [_FORMAT, zlib.crc32(text)]:
                return text, index["keys"], index["edges"]
    return b"", np.empty(0, np.uint64), np.zeros(1, int)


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
