"""Readings that were met and are no longer given, kept where a resumed run need not read them."""

import dataclasses
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.results.columns import Columns, fingerprints, joined_tables, numbered, select
from dolfinx_minimax.results.tally import Tally

ARCHIVE = "readings.archive"


class Mark(NamedTuple):
    """The number of records up to some point, and their checksum."""

    records: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Contents:
    """What a checkpoint knows of the archive.

    Attributes:
        mark: Its end.
        latest: The time of its latest reading.
        names: Its stations, by the numbers in the records.
        places: For each distinct position, its station's number and its coordinates.
        tally: The sums over all its readings.
    """

    mark: Mark = field(default_factory=Mark)
    latest: float = -math.inf
    names: tuple[str, ...] = ()
    places: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    tally: Tally = field(default_factory=Tally)


class Archive:
    """A file of records that only grows. Not collective.

    Args:
        folder: Where it is.
        dimension: That of the mesh.
        stored: From :meth:`stored` of the run that this one resumes.
    """

    def __init__(self, folder: Path, dimension: int, stored: Mapping[str, Any]):
        self._path = folder / ARCHIVE
        self._record = np.dtype(
            [("time", "<f8"), ("position", "<f8", (dimension,)), ("value", "<f8"), ("noise", "<f8")]
            + [("station", "<i4"), ("status", "i1")]
            + [(name, "<f8") for name in ("forecast", "spread", "moved")]
        )
        self.contents = Contents(places=np.empty((0, 1 + dimension)))
        if notes := stored.get("archive.json"):
            known = Mark(*notes["mark"]), notes["latest"], tuple(notes["names"])
            self.contents = Contents(*known, stored["archive.npy"], Tally(**notes["tally"]))
            if not self._path.is_file() or self._path.stat().st_size < self._size:
                raise self._damage()

    def stored(self) -> dict[str, Any]:
        """Return its entries of a checkpoint."""
        notes = dataclasses.asdict(self.contents)
        places = notes.pop("places")
        return {"archive.json": notes, "archive.npy": places} if self.contents.mark.records else {}

    def add(self, table: Columns, offsets: Mapping[str, float]) -> None:
        """Put these readings on the disk, in the place of any that no checkpoint counts."""
        old = self.contents
        names, stations = numbered(table["station"], old.names)
        records = np.empty(len(stations), self._record)
        for name, column in (table | {"station": stations}).items():
            records[name] = column
        with self._path.open("ab") as file:
            file.truncate(self._size)
            file.write(written := records.tobytes())
            file.flush()
            os.fsync(file.fileno())
        mark = Mark(old.mark.records + len(records), zlib.crc32(written, old.mark.checksum))
        places = np.vstack([old.places, np.column_stack([stations, table["position"]])])
        places = places[first_at_each(places[:, 1:])]
        latest = max(old.latest, float(table["time"].max()))
        self.contents = Contents(mark, latest, tuple(names), places, old.tally.add(table, offsets))

    def since(self, mark: Mark) -> Columns | None:
        """Return the readings after a mark, or None if the mark is not of this archive."""
        start, end, content = mark.records * self._record.itemsize, self.contents.mark, b""
        if mark.records < end.records:
            with self._path.open("rb") as file:
                file.seek(start)
                content = file.read(self._size - start)
        if mark.records > end.records or zlib.crc32(content, mark.checksum) != end.checksum:
            return None
        records = np.frombuffer(content, self._record)
        table = {name: records[name] for name in self._record.names or ()}
        return table | {"station": self._named(table["station"])}

    def whole(self) -> Columns:
        """Return all its readings."""
        if (table := self.since(Mark())) is None:
            raise self._damage()
        return table

    def places_with(self, table: Columns) -> Columns:
        """Return each distinct ``position`` of its readings and these, with its ``station``."""
        places = self.contents.places
        known = {"position": places[:, 1:], "station": self._named(places[:, 0].astype(int))}
        both = joined_tables([known, table])
        return select(both, first_at_each(both["position"]))

    @property
    def _size(self) -> int:
        return self.contents.mark.records * self._record.itemsize

    def _named(self, numbers: np.ndarray) -> np.ndarray:
        return np.array(self.contents.names, dtype=object)[numbers]

    def _damage(self) -> InputError:
        return InputError(
            f"{self._path} is missing or has been changed since the checkpoint. Restore it, or "
            "start again with --overwrite in place of --resume"
        )


def first_at_each(positions: np.ndarray) -> np.ndarray:
    """Return the first row at each finite position, in the order of their coordinates."""
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
    first = placed[np.unique(fingerprints(positions[placed] + 0.0), return_index=True)[1]]
    return first[np.lexsort(positions[first].T[::-1])]
