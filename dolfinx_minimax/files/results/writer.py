"""Writes a run into its folder, and takes it up again from there."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import numpy as np

from dolfinx_minimax.discretisation.functionals import probe_rows
from dolfinx_minimax.errors import InputError, check_count, check_number
from dolfinx_minimax.estimation.filter import MinimaxFilter, engine_of
from dolfinx_minimax.estimation.state import Innovations, State
from dolfinx_minimax.files.geography import Projection
from dolfinx_minimax.files.results import checkpoint, folder, ledger, paraview
from dolfinx_minimax.parallel import collectively, largest, on_root, total
from dolfinx_minimax.problem.probes import Probe

RUN_FILES = (
    *("checkpoint.zip", "probes.csv", "summary.json", "readings.csv"),
    *("results.pvd", "sensors.vtp", "frames"),
)
_USUAL_FRAMES = 200


class ResultWriter:
    """Writes a run's ParaView series, tables, summary and checkpoints. Collective throughout.

    Use it in a ``with`` block, and pass it every state. It writes the first state itself.

    Args:
        path: The folder.
        estimator: The filter. With ``resume``, it is put into the stored state.
        probes: The quantities for ``probes.csv``.
        until: The end of the run. If given, the model's fields are checked up to then before
            any file is touched.
        every: The number of steps between ParaView frames. By default every step is one, or
            about 200 are if the run up to ``until`` is longer.
        checkpoint_seconds: The wall time between checkpoints.
        checkpoint_every: A number of steps after which to write one sooner.
        resume: Go on from the folder's checkpoint, or from the start if it has none.
        overwrite: Replace earlier results in the folder.
        origin: The date of ``t = 0``, to add dates to the tables.
        projection: The mesh's projection, to add longitudes and latitudes to ``readings.csv``.
        model: Anything that JSON can hold; a checkpoint written with another is refused.

    Attributes:
        summary: The contents of ``summary.json``. Add your own entries before closing.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        estimator: MinimaxFilter,
        *,
        probes: Sequence[Probe] = (),
        until: float | None = None,
        every: int | None = None,
        checkpoint_seconds: float = 60.0,
        checkpoint_every: int | None = None,
        resume: bool = False,
        overwrite: bool = False,
        origin: datetime | None = None,
        projection: Projection | None = None,
        model: Mapping[str, Any] | None = None,
    ):
        self.summary: dict[str, Any] = {}
        self._path, self._estimator, self._probes = Path(path), estimator, probes
        self._origin, self._projection, self._model = origin, projection, dict(model or {})
        self._engine = engine = engine_of(estimator)
        nodes = estimator.transport.nodes
        self._comm = comm = nodes.comm
        self._rows = probe_rows(probes, nodes, engine.locator)
        self._grid = paraview.Grid(nodes, estimator.decomposition.tags)
        self._pause = check_number("checkpoint_seconds", checkpoint_seconds, above=0)
        self._stride = checkpoint_every and check_count("checkpoint_every", checkpoint_every)

        stored = self._path / "checkpoint.zip"
        resumed = resume and on_root(comm, stored.exists)
        earlier = checkpoint.load(stored, estimator, self._model) if resumed else {}
        steps = 0 if until is None else engine.check_fields(until)
        if every is None:
            every = comm.bcast(earlier.get("every")) or max(steps // _USUAL_FRAMES, 1)
        self._every = check_count("every", every)
        with collectively(comm):
            if comm.rank == 0:
                if not (resume or overwrite):
                    folder.refuse_existing(self._path, RUN_FILES, "go on with --resume, ")
                self._open(earlier)
        self._seconds, self._written = earlier.get("seconds", 0.0), None
        if resumed:
            self._written = estimator.state.step
        else:
            self.write(estimator.state)
        self._began = self._saved = time.perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        # After a failure the ranks may be out of step, so nothing collective is safe.
        if failure is None:
            self.close()

    def write(self, state: State) -> None:
        """Write the filter's latest state."""
        if state.step == self._written:
            return
        if state is not self._estimator.state:
            raise InputError("write each state before the filter takes its next step")
        is_first, self._written = self._written is None, state.step
        rows = self._probe_rows(state)
        with collectively(self._comm):
            if self._comm.rank == 0:
                self._ledger.note(self._engine.sensors, state.innovations)
                if rows:
                    with (self._path / "probes.csv").open("ab") as file:
                        file.write(folder.csv_lines(rows))
        if is_first or state.step % self._every == 0:
            self._write_frame(state)
        if not is_first:
            is_due = time.perf_counter() - self._saved > self._pause
            if largest(self._comm, is_due or bool(self._stride and state.step % self._stride == 0)):
                self.checkpoint()

    def checkpoint(self) -> None:
        """Store the latest state, so that a run with ``resume=True`` goes on from it."""
        self.write(self._estimator.state)
        extras: dict[str, Any] = {}
        with collectively(self._comm):
            if self._comm.rank == 0:
                with (self._path / "probes.csv").open("ab") as file:
                    os.fsync(file.fileno())
                    extras["probes_size"] = file.tell()
                extras |= {
                    f"ledger/{name}": column for name, column in self._ledger.scored().items()
                }
                extras["ledger/station"] = extras["ledger/station"].tolist()
                extras |= {"frames": self._series.frames, "every": self._every}
                extras["seconds"] = self._seconds + time.perf_counter() - self._began
        checkpoint.save(self._path / "checkpoint.zip", self._estimator, self._model, extras)
        self._saved = time.perf_counter()

    def close(self) -> None:
        """Write a checkpoint, the last frame, ``readings.csv`` and ``summary.json``."""
        state = self._estimator.state
        self.write(state)
        seconds = self._seconds + time.perf_counter() - self._began
        # The checkpoint leaves out a last frame between the regular ones, as a longer run would.
        self.checkpoint()
        if self._comm.bcast(self._comm.rank == 0 and self._series.frames[-1][0] != state.t):
            self._write_frame(state)
        self.summary = on_root(self._comm, lambda: self._write_reports(state, seconds))

    def _open(self, earlier: dict[str, Any]) -> None:
        probes, readings = self._path / "probes.csv", None
        frames = [(t, name) for t, name in earlier.get("frames", ())]
        if earlier:
            if not probes.is_file() or probes.stat().st_size < earlier["probes_size"]:
                raise InputError(f"cannot resume: {probes} is missing or has lost rows; restore it")
            os.truncate(probes, earlier["probes_size"])
            (self._path / "summary.json").unlink(missing_ok=True)
            kept = {Path(name).stem for _, name in frames}
            for file in (self._path / "frames").glob("*.*vtu"):
                if file.stem.partition("_")[0] not in kept:
                    file.unlink()
            readings = {n[7:]: column for n, column in earlier.items() if n.startswith("ledger/")}
            readings["station"] = np.array(readings["station"], dtype=object)
        else:
            folder.clear(self._path, RUN_FILES)
            header = ["time", "probe", "estimate", "spread"] + ["date"] * bool(self._origin)
            folder.write_csv(probes, [header])
        (self._path / "frames").mkdir(exist_ok=True)
        self._series = paraview.Collection(self._path / "results.pvd", frames)
        self._ledger = ledger.Ledger(self._engine.layout.nodes.cells.dimension, readings)

    def _probe_rows(self, state: State) -> list[list[Any]]:
        if not self._probes:
            return []
        owned = self._rows.shape[1]
        estimates = total(self._comm, self._rows @ state.estimate.x.array[:owned]).tolist()
        spreads = [None] * len(estimates)
        if state.spread is not None:
            spreads = np.abs(total(self._comm, self._rows @ state.spread.x.array[:owned])).tolist()
        date = [folder.date_of(self._origin, state.t)] if self._origin else []
        columns = zip(self._probes, estimates, spreads, strict=True)
        return [[state.t, probe.name, *values, *date] for probe, *values in columns]

    def _write_frame(self, state: State) -> None:
        velocity, owned = self._estimator.transport.velocity, self._rows.shape[1]
        velocity.update(state.t)
        fields = {
            f.name: f.x.array[:owned] for f in (state.estimate, state.spread) if f is not None
        }
        stem = self._path / "frames" / f"{state.step:06d}"
        frame = self._grid.write(stem, fields | {"velocity": velocity.nodal()})
        on_root(self._comm, lambda: self._series.add(state.t, frame))

    def _write_reports(self, state: State, seconds: float) -> dict[str, Any]:
        estimator = self._estimator
        self._ledger.note(self._engine.sensors, Innovations.none())
        table = self._ledger.table(estimator.start, state.t)
        folder.write_csv(
            self._path / "readings.csv", ledger.rows(table, self._origin, self._projection)
        )
        known = np.isfinite(table["position"]).all(axis=1)
        places, first = np.unique(table["position"][known], axis=0, return_index=True)
        if len(places):
            places = np.pad(places, ((0, 0), (0, 3 - places.shape[1])))
            paraview.write_points(
                self._path / "sensors.vtp", places, table["station"][known][first]
            )

        stations, surprises = ledger.score_stations(table)
        summary = {
            "format": 1,
            "dofs": estimator.transport.nodes.count,
            "subdomains": estimator.decomposition.count,
            "steps": state.step,
            "seconds_per_step": seconds / max(state.step, 1),
            "readings_used": state.readings_used,
            "time": state.t,
            "ranks": self._comm.size,
            "correlation_length": self._engine.limits.length,
            "readings": ledger.count_statuses(table),
            "stations": stations,
            "warnings": surprises,
        } | self.summary
        folder.write_json(self._path / "summary.json", summary)
        if surprises:
            more = f" ({len(surprises) - 1} more in summary.json)" if len(surprises) > 1 else ""
            warnings.warn(surprises[0] + more, stacklevel=2)
        return summary
