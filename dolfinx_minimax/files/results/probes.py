"""The table ``probes.csv``, which grows by a row for each probe and step."""

import os
import zlib
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.observation.functionals import probe_rows
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.engine import Engine
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.files.results.columns import csv_lines, date_of
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.probes import Probe


class ProbeTable:
    """Measures the probes, collectively, and keeps their file, on one rank."""

    def __init__(
        self, path: Path, probes: Sequence[Probe], engine: Engine, origin: datetime | None
    ):
        self._path, self._probes, self._origin = path, probes, origin
        self._nodes = engine.transport.nodes
        self._weights = probe_rows(probes, self._nodes, engine.locator)
        self._checksum = 0

    def measure(self, state: State) -> list[list[Any]]:
        """Return a state's rows. Collective."""
        if not self._probes:
            return []
        comm, owned = self._nodes.comm, self._nodes.owned
        estimates = total(comm, self._weights @ state.estimate.x.array[:owned]).tolist()
        spreads = [None] * len(estimates)
        if state.spread is not None:
            spreads = np.abs(total(comm, self._weights @ state.spread.x.array[:owned])).tolist()
        date = [date_of(self._origin, state.t)] if self._origin else []
        columns = zip(self._probes, estimates, spreads, strict=True)
        return [[state.t, probe.name, *values, *date] for probe, *values in columns]

    def begin(self) -> None:
        """Write the header."""
        self.append([["time", "probe", "estimate", "spread"] + ["date"] * bool(self._origin)])

    def append(self, rows: list[list[Any]]) -> None:
        """Add rows to the file."""
        if lines := csv_lines(rows):
            with self._path.open("ab") as file:
                file.write(lines)
            self._checksum = zlib.crc32(lines, self._checksum)

    def mark(self) -> dict[str, int]:
        """Put the rows on the disk, and return what :meth:`rewind` needs to come back to here."""
        with self._path.open("ab") as file:
            os.fsync(file.fileno())
            return {"size": file.tell(), "checksum": self._checksum}

    def rewind(self, size: int, checksum: int) -> None:
        """Drop the rows that came after a mark."""
        if not self._path.is_file() or zlib.crc32(self._path.read_bytes()[:size]) != checksum:
            raise InputError(
                f"cannot resume: {self._path} is missing or has been changed since the "
                "checkpoint. Restore it, or start again with --overwrite in place of --resume"
            )
        os.truncate(self._path, size)
        self._checksum = checksum
