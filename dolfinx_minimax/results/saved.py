"""Reads back the tables of a folder of results, and the list of its frames."""

import contextlib
import csv
import io
import json
import math
import os
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.results import paraview
from dolfinx_minimax.results.columns import Columns, select, unquoted

_WORDS = "probe", "station", "status", "verdict", "date"


class Saved:
    """A folder of results, which a run may still be writing to."""

    def __init__(self, folder: str | os.PathLike[str]):
        self.folder = Path(folder)
        if not any((self.folder / name).is_file() for name in ("results.pvd", "certificate.csv")):
            raise InputError(f"{folder} holds no results; give the folder that was a run's --out")

    @cached_property
    def probes(self) -> dict[str, Columns]:
        """The rows of ``probes.csv`` by probe."""
        return self._grouped("probes.csv", "probe", ("time", "estimate", "spread"))

    @cached_property
    def bounds(self) -> dict[str, Columns]:
        """The rows of ``certificate.csv`` by probe."""
        return self._grouped("certificate.csv", "probe", ("time", "estimate", "bound", "limit"))

    @cached_property
    def budget(self) -> Columns:
        """The columns of ``budget.csv``; none in results of format 1."""
        return self._grouped("budget.csv", None, ("time", "mass", "residual")).get("", {})

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether the run's probes were made nonnegative, which a certificate's are not."""
        return self._summary.get("nonnegative", False)

    @property
    def units(self) -> dict[str, str]:
        """The names that the run was given for the units of value, length, time and mass."""
        return self._summary.get("units", {})

    @property
    def probe_kinds(self) -> dict[str, str]:
        """Whether each probe of the run is a point, a mean, a total or a form."""
        return self._summary.get("probes", {})

    @cached_property
    def _summary(self) -> dict[str, Any]:
        with _intact(self.folder / "summary.json") as path:
            return json.loads(path.read_bytes()) if path.is_file() else {}

    @cached_property
    def stations(self) -> dict[str, Columns]:
        """The rows of ``readings.csv`` that met a forecast, by station and in order of time."""
        needed = "time", "x", "value", "noise", "status", "forecast", "spread"
        stations = {}
        for name, table in self._grouped("readings.csv", "station", needed).items():
            rows = np.flatnonzero(np.isfinite(table["forecast"]))
            table["position"] = np.column_stack([table.get(a, 0 * table["x"]) for a in "xyz"])
            if len(rows := rows[np.argsort(table["time"][rows], kind="stable")]):
                stations[name] = select(table, rows)
        return stations

    @cached_property
    def probe_points(self) -> dict[str, np.ndarray]:
        """The position of each probe that is a point."""
        with _intact(self.folder / "probes.vtp") as path:
            return paraview.read_points(path)

    @cached_property
    def is_consistent(self) -> bool:
        """Whether the certificate found the readings to agree with the stated limits."""
        with _intact(self.folder / "certificate.json") as path:
            return not path.is_file() or json.loads(path.read_bytes())["consistent"]

    @cached_property
    def frames(self) -> list[tuple[float, Path]]:
        """The time and the file of each frame."""
        return paraview.frames_of(self.folder / "results.pvd")

    @cached_property
    def origin(self) -> datetime | None:
        """The date of ``t = 0``, if the run has dates."""
        for table in (self.probes or self.bounds or self.stations).values() or [self.budget]:
            if "date" in table and table["date"][0]:
                date = datetime.fromisoformat(table["date"][0])
                return date - timedelta(seconds=table["time"][0])
        return None

    def frame_at(self, at: float | str | None) -> tuple[float, Path]:
        """Return the frame nearest to a time or a date, or the last."""
        if not self.frames:
            raise InputError(f"{self.folder} holds no frames; make them with dolfinx-minimax run")
        if at is None:
            return self.frames[-1]
        if isinstance(at, str) and self.origin:
            try:
                date = datetime.fromisoformat(at)
            except ValueError:
                raise InputError(f"{at!r} is not a date such as 2026-05-01T06:00Z") from None
            at = (_zoned(date) - _zoned(self.origin)).total_seconds()
        t, first, last = check_number("the time to draw", at), self.frames[0][0], self.frames[-1][0]
        if abs(t - np.clip(t, first, last)) > 1e-9 * (last - first):
            raise InputError(f"the frames run from t = {first:g} to {last:g}, not to {t:g}")
        return min(self.frames, key=lambda frame: abs(frame[0] - t))

    def moments(self, times: np.ndarray) -> Any:
        """Return times as a time axis shows them: as dates, if the run has them."""
        origin = self.origin
        return np.array([origin + timedelta(seconds=t) for t in times]) if origin else times

    def caption(self, t: float) -> str:
        """Return a time in words."""
        if self.origin:
            return f"{self.origin + timedelta(seconds=t):%Y-%m-%d %H:%M:%S %Z}".strip()
        return f"t = {t:.8g}"

    def _grouped(self, name: str, key: str | None, needed: tuple[str, ...]) -> dict[str, Columns]:
        path = self.folder / name
        if not path.is_file():
            return {}
        content = path.read_bytes()
        groups: dict[str, list[list[str]]] = {}
        with _intact(path):
            # A run that is going on, or was killed, may have left half a row.
            whole = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
            header, *rows = csv.reader(io.StringIO(whole, newline=""))
            place, *_ = [header.index(column) for column in (key or "time", *needed)]
            for row in rows:
                groups.setdefault(row[place] if key else "", []).append(row)
            return {unquoted(label): _columns(header, rows) for label, rows in groups.items()}


@contextlib.contextmanager
def _intact(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (ValueError, LookupError, SyntaxError, csv.Error, zlib.error) as error:
        raise InputError(f"{path} is not as it was written ({error}); restore it") from None


def _columns(header: list[str], rows: list[list[str]]) -> Columns:
    return {
        name: np.array(cells if name in _WORDS else [float(cell or math.nan) for cell in cells])
        for name, cells in zip(header, zip(*rows, strict=True), strict=True)
    }


def _zoned(date: datetime) -> datetime:
    return date if date.tzinfo else date.replace(tzinfo=UTC)
