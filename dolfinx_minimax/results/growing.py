"""The tables that grow with every step: ``probes.csv`` and ``budget.csv``."""

import os
import zlib
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.results.columns import csv_lines, date_of


class GrowingTable:
    """A table whose first column is the time, and that can go back to a mark. Not collective."""

    def __init__(self, path: Path, columns: Sequence[str], origin: datetime | None):
        self._path, self._columns, self._origin = path, columns, origin
        self._checksum = 0

    def begin(self) -> None:
        """Start the file anew, with its header."""
        self._path.unlink(missing_ok=True)
        self._write([["time", *self._columns] + ["date"] * bool(self._origin)])

    def append(self, t: float, rows: Sequence[Sequence[Any]]) -> None:
        """Add the rows of one time."""
        date = [date_of(self._origin, t)] if self._origin else []
        self._write([[t, *row, *date] for row in rows])

    def mark(self) -> dict[str, int]:
        """Put the rows on the disk, and return what :meth:`rewind` needs to come back to here."""
        with self._path.open("ab") as file:
            os.fsync(file.fileno())
            return {"size": file.tell(), "checksum": self._checksum}

    def check(self, size: int, checksum: int) -> None:
        """Raise unless the file begins as it did at a mark."""
        if not self._path.is_file() or zlib.crc32(self._path.read_bytes()[:size]) != checksum:
            raise InputError(
                f"cannot resume: {self._path} is missing or has been changed since the "
                "checkpoint. Restore it, or start again with --overwrite in place of --resume"
            )

    def rewind(self, size: int, checksum: int) -> None:
        """Drop the rows that came after a mark."""
        os.truncate(self._path, size)
        self._checksum = checksum

    def _write(self, rows: list[list[Any]]) -> None:
        if lines := csv_lines(rows):
            with self._path.open("ab") as file:
                file.write(lines)
            self._checksum = zlib.crc32(lines, self._checksum)
