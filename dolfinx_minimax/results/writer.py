"""Writes a run into its folder, and takes it up again from there."""

import dataclasses
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from dolfinx_minimax.errors import InputError, check_count, check_number
from dolfinx_minimax.estimation.budget import TERMS
from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of, warn_of_concerns
from dolfinx_minimax.estimation.state import Innovations, State
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.units import check_units
from dolfinx_minimax.parallel import largest, on_root
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.results import checkpoint, folder, identity, paraview, reports
from dolfinx_minimax.results.growing import GrowingTable
from dolfinx_minimax.results.readings_archive import ARCHIVE
from dolfinx_minimax.results.readings_file import INDEX, write_readings
from dolfinx_minimax.results.readings_log import ReadingsLog
from dolfinx_minimax.results.shown import Shown

# In the order of their removal, which leaves a folder fit to resume wherever a kill cuts it short.
RUN_FILES = (
    *("summary.json", "checkpoint.zip", "readings.csv", INDEX, ARCHIVE, "sensors.vtp"),
    *("probes.vtp", "results.pvd", "frames", "budget.csv", "probes.csv"),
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
        resume: Go on from the folder's checkpoint, or from the start if it has none yet.
        overwrite: Replace earlier results in the folder.
        origin: The date of ``t = 0``, to add dates to the tables.
        projection: The mesh's projection, to add longitudes and latitudes to ``readings.csv``.
        model: Anything that JSON can hold; a checkpoint written with another is refused.
        nonnegative: Write frames and probes without negative values, and with the same mass.
        units: Names for the units of "value", "length", "time" and "mass", which plots show.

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
        nonnegative: bool = False,
        units: Mapping[str, str] | None = None,
    ):
        self.summary: dict[str, Any] = {}
        self._labels = {"units": check_units(units), "probes": {p.name: p.kind for p in probes}}
        self._path, self._estimator = Path(path), estimator
        self._origin, self._projection = origin, projection
        self._nodes = estimator.transport.nodes
        self._comm = comm = self._nodes.comm
        self._pause = check_number("checkpoint_seconds", checkpoint_seconds, above=0)
        self._stride = 0
        if checkpoint_every is not None:
            self._stride = check_count("checkpoint_every", checkpoint_every)
        self._checkpoint = self._path / "checkpoint.zip"
        resumed = resume and on_root(comm, self._checkpoint.exists)
        self._has_old_cuts = resumed and checkpoint.take_patches(self._checkpoint, estimator)
        self._filter = report_of(estimator)
        self._shown, self._nonnegative = Shown(estimator, probes, nonnegative), nonnegative
        columns = {"probes": ("probe", "estimate", "spread"), "budget": TERMS}
        self._tables = {
            name: GrowingTable(self._path / f"{name}.csv", each, origin)
            for name, each in columns.items()
        }
        self._frames = paraview.FrameWriter(self._nodes, estimator.decomposition.tags)
        self._identity = identity.describe(estimator, {"start date": origin, **(model or {})})

        extras = checkpoint.load(self._checkpoint, estimator, self._identity) if resumed else {}
        earlier = comm.bcast(extras.get("output.json", {}))
        steps = 0 if until is None else self._filter.check_fields(until)
        if every is None:
            every = earlier.get("every", max(steps // _USUAL_FRAMES, 1))
        self._every = check_count("every", every)

        # Up to here nothing has been touched, so bad input leaves earlier results as they were.
        on_root(comm, lambda: self._rewind(extras) if resumed else self._begin(resume, overwrite))
        on_root(comm, lambda: reports.write_probe_points(self._path, probes))
        self._earlier_seconds = earlier.get("seconds", 0.0)
        self._written = estimator.state.step
        if not resumed:
            self._record(estimator.state)
            self._write_frame(estimator.state)
        self._began = self._saved = time.perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        # After a failure the ranks may be out of step, so nothing collective is safe.
        if failure is None:
            self.close()

    def write(self, state: State) -> None:
        """Write the filter's latest state, and a checkpoint if one is due."""
        if self._catch_up(state):
            is_due = time.perf_counter() - self._saved > self._pause
            if largest(self._comm, is_due) or (self._stride and state.step % self._stride == 0):
                self.checkpoint()

    def checkpoint(self) -> None:
        """Store the latest state, so that a run with ``resume=True`` goes on from it."""
        self._catch_up(self._estimator.state)
        self._frames.sync()
        extras: checkpoint.Entries = {}
        on_root(self._comm, lambda: extras.update(self._extras()))
        header = self._identity | {"old_cuts": self._has_old_cuts}
        checkpoint.save(self._checkpoint, self._estimator, header, extras)
        self._saved = time.perf_counter()

    def close(self) -> None:
        """Write a checkpoint, the last frame, ``readings.csv`` and ``summary.json``."""
        state, seconds = self._estimator.state, self._seconds()
        self._catch_up(state)
        on_root(self._comm, self._close_log)
        # The checkpoint leaves out a last frame between the regular ones, as a longer run would.
        self.checkpoint()
        if not on_root(self._comm, lambda: self._series.ends_at(state.t)):
            self._write_frame(state)
        self.summary = on_root(self._comm, lambda: self._report(seconds))
        warn_of_concerns(self._estimator)
        said = self._filter.concerns().values()
        concerns = [concern for concern in self.summary["warnings"] if concern not in said]
        if concerns and self._comm.rank == 0:
            more = f" ({len(concerns) - 1} more in summary.json)" if len(concerns) > 1 else ""
            warnings.warn(concerns[0] + more, stacklevel=2)

    def _catch_up(self, state: State) -> bool:
        """Write a state's rows and frame unless that is done, and return whether it was new."""
        if state.step == self._written:
            return False
        # The rows and the readings of a step that was passed over could not be recovered.
        if state is not self._estimator.state or state.step != self._written + 1:
            raise InputError(
                f"the writer needs step {self._written + 1}, but the filter is at step "
                f"{self._estimator.state.step}. Write each state before the next step; for fewer "
                "ParaView frames, set every"
            )
        self._written = state.step
        self._record(state)
        if state.step % self._every == 0:
            self._write_frame(state)
        return True

    def _record(self, state: State) -> None:
        rows = self._shown.probes(state)

        def note() -> None:
            self._log.note(self._filter.sensors, state.innovations)
            self._tables["probes"].append(state.t, rows)
            self._record_budget()

        on_root(self._comm, note)

    def _write_frame(self, state: State) -> None:
        fields = self._shown.nodal_fields(state), self._shown.cell_fields()
        stem = self._path / "frames" / f"{state.step:06d}"
        frame = self._frames.write(stem, *fields, nonnegative=["estimate"] * self._nonnegative)
        on_root(self._comm, lambda: self._series.add(state.t, frame))

    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._began

    # The rest runs on rank 0 only.

    def _record_budget(self) -> None:
        budget = dataclasses.astuple(self._filter.accounts.budget)
        self._tables["budget"].append(self._estimator.state.t, [budget])

    def _begin(self, resume: bool, overwrite: bool) -> None:
        path = self._path
        was_cut_short = (path / "probes.csv").exists() and not (path / "summary.json").exists()
        if not (overwrite or (resume and was_cut_short)):
            mend = "restore its checkpoint.zip, " if resume else "go on with --resume, "
            folder.refuse_existing(path, RUN_FILES, mend)
        folder.clear(path, RUN_FILES)
        for table in self._tables.values():
            table.begin()
        self._series = paraview.Collection(path / "results.pvd", path / "frames")
        self._log = ReadingsLog(path, self._nodes.cells.dimension, {})

    def _rewind(self, extras: dict[str, Any]) -> None:
        path, output = self._path, extras["output.json"]
        self._log = ReadingsLog(path, self._nodes.cells.dimension, extras)
        marks = {table: output[name] for name, table in self._tables.items() if name in output}
        for table, mark in marks.items():
            table.check(**mark)
        for table, mark in marks.items():
            table.rewind(**mark)
        if "budget" not in output:  # format 1
            self._tables["budget"].begin()
            self._record_budget()
        (path / "summary.json").unlink(missing_ok=True)
        self._series = paraview.Collection(path / "results.pvd", path / "frames", output["frames"])

    def _extras(self) -> dict[str, Any]:
        output = {name: table.mark() for name, table in self._tables.items()}
        pace = {"frames": self._series.frames, "every": self._every, "seconds": self._seconds()}
        return {"output.json": output | pace} | self._log.stored()

    def _close_log(self) -> None:
        sensors, estimator = self._filter.sensors, self._estimator
        self._log.note(sensors, Innovations.none())
        self._listed = self._log.close(estimator.start, estimator.state.t, sensors.offsets)

    def _report(self, seconds: float) -> dict[str, Any]:
        archive, listed = self._log.archive, self._listed
        write_readings(self._path, archive, listed, self._origin, self._projection)
        tally = archive.contents.tally.add(listed, self._filter.sensors.offsets)
        summary = reports.summarise(self._estimator, tally, seconds)
        summary["warnings"] += self._shown.concerns
        summary |= {"nonnegative": self._nonnegative} | self._labels | self.summary
        folder.write_json(self._path / "summary.json", summary)
        return summary
