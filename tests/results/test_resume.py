import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from importlib.metadata import distributions
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from result_folders import (
    STATIONS,
    command,
    contents,
    frames,
    numbers,
    rows,
    write_case,
    write_readings,
)

import dolfinx_minimax as dm
from dolfinx_minimax.case.case import writer_options
from dolfinx_minimax.discretisation.subdomains import lattice
from dolfinx_minimax.estimation.filter import control_of, report_of
from dolfinx_minimax.results import checkpoint, identity
from dolfinx_minimax.results import folder as careful

PROGRAM = [sys.executable, "-m", "dolfinx_minimax"]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_1"
HAS_KNOWN_SCOTCH = "CONDA_PREFIX" in os.environ or any(distributions(name="dolfinx-solver-real"))
needs_mpiexec = pytest.mark.skipif(not shutil.which("mpiexec"), reason="there is no mpiexec")


def assert_same_results(one, other, tolerance=1e-10):
    for name, label, columns in (
        ("probes.csv", "probe", ("time", "estimate", "spread")),
        ("readings.csv", "status", ("time", "value", "forecast", "spread")),
    ):
        assert [r[label] for r in rows(one / name)] == [r[label] for r in rows(other / name)]
        found, wanted = (numbers(out / name, *columns) for out in (one, other))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)
    found, wanted = (frames(out / "results.pvd") for out in (one, other))
    np.testing.assert_allclose([t for t, _ in found], [t for t, _ in wanted], rtol=1e-14)
    assert {file.stem[:6] for file in (one / "frames").iterdir()} == {f.stem for _, f in wanted}
    found, wanted = (json.loads((out / "summary.json").read_text()) for out in (one, other))
    assert all(found[key] == wanted[key] for key in ("steps", "readings_used", "readings"))


@pytest.fixture
def half(tmp_path):
    """A folder whose case has been run to t = 0.5, and now ends at t = 1."""
    write_case(tmp_path, end=0.5)
    assert command("run", tmp_path) == 0
    write_case(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        ({}, ["--no-spread"]),
        ({"gate": True}, []),
        ({"subdomains": 4}, []),
        ({"method": "paper", "window": 0.3}, []),
        ({"method": "paper"}, ["--no-spread"]),
        ({"method": "global", "subdomains": 1, "horizon": 1.0}, []),
    ],
    ids=str,
)
def test_a_run_in_parts_is_the_whole_run(tmp_path, options, flags):
    for end in (0.2, 0.5, 0.5, 1.0):  # the gate has a suspect at 0.5, which is resumed at its end
        write_readings(tmp_path, until=end)
        write_case(tmp_path, end, filter=options)
        assert command("run", tmp_path, "--resume", *flags) == 0
    assert command("run", tmp_path, *flags, out="whole") == 0
    assert_same_results(tmp_path / "out", tmp_path / "whole")
    statuses = {row["status"] for row in rows(tmp_path / "out" / "readings.csv")}
    assert ("rejected" in statuses) == ("gate" in options)


def test_each_part_may_have_only_its_own_readings(tmp_path):
    for start, end in ((0, 0.4), (0.4, 0.7), (0.7, 1.0)):
        write_readings(tmp_path, start, end)
        write_case(tmp_path, end)
        assert command("run", tmp_path, "--resume") == 0
    write_readings(tmp_path, until=1.0)
    assert command("run", tmp_path, out="whole") == 0
    assert_same_results(tmp_path / "out", tmp_path / "whole")


def test_an_end_between_steps_loses_and_doubles_no_reading(tmp_path):
    for start, end in ((0, 0.36), (0.36, 1.0)):
        write_readings(tmp_path, start, end)
        write_case(tmp_path, end)
        assert command("run", tmp_path, "--resume") == 0
    times = numbers(tmp_path / "out" / "probes.csv", "time")[::2, 0]
    np.testing.assert_allclose(times, sorted([0.36, *np.arange(11) / 10]))
    assert [row["status"] for row in rows(tmp_path / "out" / "readings.csv")] == ["used"] * 60


def test_readings_that_come_too_late_are_reported(tmp_path, capsys):
    for known, end in ((0.3, 0.5), (1.0, 1.0)):
        write_readings(tmp_path, until=known)
        write_case(tmp_path, end)
        assert command("run", tmp_path, "--resume") == 0
    assert "12 reading(s) came after the filter had passed" in capsys.readouterr().err
    late = [r["time"] for r in rows(tmp_path / "out" / "readings.csv") if r["status"] == "late"]
    assert set(late) == {"0.35", "0.4", "0.45", "0.5"}


@pytest.mark.parametrize("flags", [[], ["--no-spread"]], ids=str)
def test_a_new_station_gives_the_whole_run_or_a_warning(tmp_path, capsys, flags):
    write_readings(tmp_path, until=0.5)
    write_case(tmp_path, 0.5)
    assert command("run", tmp_path, *flags) == 0
    with (tmp_path / "buoys.csv").open("a") as file:
        file.write("0.8,far,2.8,0.5,0.3\n")
    write_case(tmp_path)
    assert command("run", tmp_path, "--resume", *flags) == 0
    if "new sensors reach" in capsys.readouterr().err:
        assert flags
    else:
        assert command("run", tmp_path, *flags, out="whole") == 0
        assert_same_results(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"mesh": {"cells": [12, 5]}}, "another mesh: the number of cells was 48 and is 60"),
        ({"mesh": {"box": [[0, 0], [3, 1.01]]}}, "another mesh: the nodes or the cuts changed"),
        ({"filter": {"subdomains": [1, 3]}}, "another mesh: the nodes or the cuts changed"),
        ({"transport": {"diffusivity": 0.02}}, "transport.diffusivity was 0.01 and is 0.02"),
        ({"transport": {"decay": "0.1*t"}}, "transport.decay was not given and is 0.1*t"),
        ({"boundaries": {"ymin": "wall"}}, "boundaries.ymin was not given and is wall"),
        ({"filter": {"method": "paper"}}, "method.name was DefaultMethod and is PaperMethod"),
        ({"filter": {"spread": False}}, "spread"),
        ({"time": {"step": 0.05}}, "step was 0.1 and is 0.05"),
        ({"time": {"end": 0.3}}, "the end time 0.3 is before the present time 0.5"),
        ({"time": {"start": "2026-05-01T00:00:00Z"}}, "start date was not given"),
        ({"probes": [{"at": [9, 9]}]}, "outside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_case_is_refused_and_nothing_is_touched(half, capsys, tables, reason):
    before = contents(half / "out")
    write_case(half, **tables)
    assert command("run", half, "--resume") == 2
    assert reason in capsys.readouterr().err
    assert contents(half / "out") == before


def test_the_spread_cannot_be_switched_on_half_way(tmp_path, capsys):
    write_case(tmp_path, 0.2)
    assert command("run", tmp_path, "--no-spread") == 0
    assert command("run", tmp_path, "--resume") == 2
    assert "spread was off and is on. Pass --no-spread" in capsys.readouterr().err


def test_the_global_method_asks_for_its_horizon(tmp_path, capsys):
    options = {"method": "global", "subdomains": 1}
    for end, given, status in ((0.2, {}, 0), (0.4, {}, 2), (0.4, {"horizon": 0.2}, 0)):
        write_case(tmp_path, end, filter=options | given)
        assert command("run", tmp_path, "--resume") == status
    assert "horizon was 0.2 and is 0.4. The horizon follows the end" in capsys.readouterr().err


def test_the_solver_options_may_change(half):
    write_case(half, filter={"max_sweeps": 5000})
    assert command("run", half, "--resume") == 0


def line_filter(comm=MPI.COMM_SELF, **fields):
    line = mesh.create_unit_interval(comm, 12)
    transport = dm.Transport(fem.functionspace(line, ("Lagrange", 1)), velocity=[0.5], **fields)
    limits = dm.Uncertainty(initial=1.0, model=0.1, length=0.2)
    return dm.MinimaxFilter(transport, limits, dm.Decomposition.boxes(line, [2]), dt=0.1)


def write_run(path, estimator, until, **options):
    readings = dm.Readings([0.1, 0.4], [[0.3], [0.7]], [1.0, 0.5], 0.1)
    probes = [dm.Probe.point("p", [0.6])]
    with dm.ResultWriter(path, estimator, probes=probes, resume=True, **options) as writer:
        for state in estimator.run(readings, until=until):
            writer.write(state)


@pytest.mark.parametrize(
    ("then", "now", "reason"),
    [
        (0.1, lambda x, t: 0.1 + t, "source was steady and is varying in time"),
        (lambda x, t: 0.1 + t, 0.1, "source was varying in time and is steady"),
        (0.0, 1e-12, "the source changed"),
    ],
)
def test_the_library_tells_models_apart_by_their_fields(tmp_path, then, now, reason):
    write_run(tmp_path, line_filter(source=then), 0.2)
    with pytest.raises(dm.InputError, match=reason):
        dm.ResultWriter(tmp_path, line_filter(source=now), resume=True)


def test_a_damaged_checkpoint_is_refused_unless_the_damage_is_harmless(tmp_path):
    estimator = line_filter()
    write_run(tmp_path, estimator, 0.3)
    path, wanted = tmp_path / "checkpoint.zip", control_of(estimator).snapshot()
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(dm.InputError, match="truncated or damaged"):
            dm.ResultWriter(tmp_path, estimator, resume=True)
    refusals = []
    for place in random.integers(len(whole), size=150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            dm.ResultWriter(tmp_path, estimator, resume=True)
        except dm.InputError as error:
            refusals.append(str(error))
        found = control_of(estimator).snapshot()
        assert np.array_equal(found.estimate, wanted.estimate)
        assert all(np.array_equal(found.filters[k].sigma, wanted.filters[k].sigma) for k in (0, 1))
    assert len(refusals) > 75
    assert all("truncated or damaged" in refusal for refusal in refusals)


def replace_entry(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in entries.items():
            archive.writestr(entry, change(content) if entry == name else content)


def test_a_later_format_is_refused(half, capsys):
    later = lambda header: json.dumps(json.loads(header) | {"format": 99})  # noqa: E731
    replace_entry(half / "out" / "checkpoint.zip", "header.json", later)
    assert command("run", half, "--resume") == 2
    assert "format 99; upgrade" in capsys.readouterr().err


def test_a_pickle_in_a_checkpoint_is_not_loaded(half, capsys):
    pickled = io.BytesIO()
    np.save(pickled, np.zeros(25, dtype=object))
    replace_entry(half / "out" / "checkpoint.zip", "0/estimate.npy", lambda _: pickled.getvalue())
    assert command("run", half, "--resume") == 2
    assert "damaged" in capsys.readouterr().err


def test_a_changed_table_is_refused_but_frames_may_be_deleted(half, capsys):
    table = half / "out" / "probes.csv"
    original = table.read_bytes()
    table.write_bytes(original.replace(b"intake", b"the intake"))
    assert command("run", half, "--resume") == 2
    assert "probes.csv is missing or has been changed" in capsys.readouterr().err
    table.write_bytes(original + b"0.6,inta")
    shutil.rmtree(half / "out" / "frames")
    assert command("run", half, "--resume") == 0
    np.testing.assert_allclose(numbers(table, "time")[::2, 0], np.arange(11) / 10)
    assert [t for t, _ in frames(half / "out" / "results.pvd")] == pytest.approx([0.6, 0.9, 1.0])


def test_results_are_replaced_only_with_the_flag(half, capsys):
    (half / "out" / "notes.txt").write_text("mine")
    (half / "out" / "checkpoint.zip").unlink()
    before = contents(half / "out")
    for flags in ([], ["--resume"]):
        assert command("run", half, *flags) == 2
        assert "--overwrite" in capsys.readouterr().err
    write_case(half, transport={"source": "sqrt(0.8 - t)"})
    assert command("run", half, "--overwrite") == 2
    assert contents(half / "out") == before
    assert command("run", half, out="new") == 2
    assert not (half / "new").exists()

    write_case(half, 0.1)
    assert command("run", half, "--overwrite") == 0
    assert len(list((half / "out" / "frames").iterdir())) == 2
    assert (half / "out" / "notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(half, capsys, monkeypatch):
    monkeypatch.setattr(careful, "_PATIENCE", 0)
    with careful.reserved(half / "out"):
        assert command("run", half, "--resume") == 2
    assert "another run is writing" in capsys.readouterr().err
    assert command("run", half, "--resume") == 0


@pytest.mark.parallel
def test_all_that_a_checkpoint_lists_is_on_the_disk_before_it(shared_tmp, monkeypatch):
    comm, synced, fsync = MPI.COMM_WORLD, [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append(os.fstat(file).st_ino) or fsync(file)
    )
    estimator = line_filter(comm)
    writer = dm.ResultWriter(shared_tmp, estimator)
    for state in estimator.run(until=0.3):
        writer.write(state)
    synced.clear()
    writer.checkpoint()
    if comm.rank == 0:
        assert synced[-1] == (shared_tmp / "checkpoint.zip").stat().st_ino
    listed = [shared_tmp / "probes.csv", *(shared_tmp / "frames").iterdir()]
    assert len(listed) > 4
    assert {file.stat().st_ino for file in listed} <= set(comm.allreduce(synced))


def test_a_state_that_is_passed_over_is_refused(tmp_path):
    estimator = line_filter()
    writer = dm.ResultWriter(tmp_path, estimator)
    first, second = estimator.run(until=0.2)
    for state in (first, second):
        with pytest.raises(dm.InputError, match=r"needs step 1, .* at step 2.* set every"):
            writer.write(state)


def fill_the_disk(monkeypatch):
    """Let the next checkpoint run out of room half way."""

    def write(file, array, **options):
        file.write(b"\x93NUM")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np.lib.format, "write_array", write)


def test_a_full_disk_leaves_the_last_checkpoint(half, capsys, monkeypatch):
    before = (half / "out" / "checkpoint.zip").read_bytes()
    with monkeypatch.context() as patch:
        fill_the_disk(patch)
        assert command("run", half, "--resume") == 1
    assert "Make room" in capsys.readouterr().err
    assert (half / "out" / "checkpoint.zip").read_bytes() == before
    assert not list((half / "out").glob("*.partial"))
    assert command("run", half, "--resume") == command("run", half, out="whole") == 0
    assert_same_results(half / "out", half / "whole")


@pytest.mark.parallel
def test_a_failure_on_one_rank_reaches_all_and_one_rank_can_go_on(shared_tmp, monkeypatch):
    comm = MPI.COMM_WORLD
    write_run(shared_tmp, line_filter(comm), 0.2)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        if comm.rank == 0:
            fill_the_disk(patch)
        write_run(shared_tmp, line_filter(comm), 0.3)
    resumed, whole = line_filter(), line_filter()
    if comm.rank == 0:
        write_run(shared_tmp, resumed, 0.5)
        write_run(shared_tmp / "whole", whole, 0.5)
    comm.Barrier()
    assert_same_results(shared_tmp, shared_tmp / "whole", 1e-8)


LONG = {"time": {"end": 1.5, "step": 0.01}, "output": {"every": 7, "checkpoint_every": 1}}


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    write_case(folder, time=LONG["time"], output={"every": 7})
    assert command("run", folder) == 0
    return folder / "out"


def interrupt(folder, number, ranks=1):
    """Resume in a child, signal it some steps later, and return its status and its output."""
    table = folder / "out" / "probes.csv"
    size = lambda: table.stat().st_size if table.exists() else 0  # noqa: E731
    goal, launcher = size() + 1000, ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    arguments = [*launcher, *PROGRAM, "run", "case.toml", "--out", "out", "--resume"]
    with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, text=True) as child:
        while size() < goal and child.poll() is None:
            time.sleep(0.001)
        child.send_signal(number)
        output, _ = child.communicate(timeout=120)
    return child.returncode, output


def test_a_run_survives_kills_and_stops_cleanly_on_signals(tmp_path, uninterrupted):
    write_case(tmp_path, **LONG)
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        status, output = interrupt(tmp_path, number)
        if number == signal.SIGKILL:
            assert status == -number
        else:
            assert status == 128 + number and "Go on with --resume" in output
            stored = json.loads(
                zipfile.ZipFile(tmp_path / "out/checkpoint.zip").read("header.json")
            )
            assert stored["t"] == numbers(tmp_path / "out" / "probes.csv", "time").max()
    write_case(tmp_path, time=LONG["time"], output={"every": 7})
    assert command("run", tmp_path, "--resume") == 0
    assert_same_results(tmp_path / "out", uninterrupted)


@needs_mpiexec
def test_a_run_stopped_on_two_ranks_goes_on_on_three(tmp_path, uninterrupted):
    write_case(tmp_path, time=LONG["time"], output={"every": 7})
    for ranks, number in ((2, signal.SIGINT), (3, signal.SIGTERM)):
        _, output = interrupt(tmp_path, number, ranks)
        if "Stopped at" not in output and "Open MPI" in MPI.Get_library_version():
            pytest.skip("this mpiexec kills its ranks before they can stop")
        assert output.count("Stopped at") == 1
    assert command("run", tmp_path, "--resume") == 0
    assert_same_results(tmp_path / "out", uninterrupted, 1e-8)


@needs_mpiexec
def test_an_error_on_one_rank_ends_all():
    script = """
from mpi4py import MPI
from dolfinx_minimax.cli import terminal
terminal._PATIENCE = 0.1
terminal.guarded(lambda: 1 // 0 if MPI.COMM_WORLD.rank else MPI.COMM_WORLD.Barrier())
"""
    arguments = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    ended = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert ended.returncode and "ZeroDivisionError" in ended.stderr


def test_a_checkpoint_of_format_1_is_restored_exactly_and_goes_on(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "case")
    earlier = (folder / "out" / "probes.csv").read_bytes()
    stored = np.load(FIXTURE / "out" / "checkpoint.zip")
    header = json.loads(stored["header.json"])
    case = dm.Case(folder / "case.toml")
    estimator = case.build()
    checkpoint.load(folder / "out" / "checkpoint.zip", estimator, header)
    order, snapshot = report_of(estimator).by_subdomain, control_of(estimator).snapshot()
    assert (header["format"], snapshot.t, snapshot.step) == (1, 0.5, 5)
    assert snapshot.suspects.keys() == header["suspects"].keys() == {next(iter(STATIONS))}
    for label, part in order.parts.items():
        assert np.array_equal(snapshot.estimate[order.numbers[part]], stored[f"{label}/estimate"])
        assert np.array_equal(snapshot.filters[label].sigma, stored[f"{label}/sigma"])
    # The numbers also have to mean what they meant: the same unknowns, in the same order.
    with dm.ResultWriter(folder / "again", estimator, probes=case.probes):
        then, now = (numbers(folder / out / "probes.csv", "estimate") for out in ("out", "again"))
    np.testing.assert_allclose(now, then[-2:], rtol=1e-12)

    assert command("run", folder, "--resume") == 0
    assert (folder / "out" / "probes.csv").read_bytes().startswith(earlier)
    table = numbers(folder / "out" / "probes.csv", "time", "estimate", "spread")
    np.testing.assert_allclose(table[::2, 0], np.arange(11) / 10)
    assert np.isfinite(table).all()
    assert all(file.exists() for _, file in frames(folder / "out" / "results.pvd"))


def resume_in_two_parts(name, folder):
    """Return the stored case's probe, after a stop on the way that writes the present format."""
    shutil.copytree(FIXTURE.with_name(name), folder)
    case = (folder / "case.toml").read_text()
    for end in ("0.3", "0.4"):
        (folder / "case.toml").write_text(case.replace("end = 0.4", f"end = {end}"))
        assert command("run", folder, "--resume") == 0
    return numbers(folder / "out" / "probes.csv", "estimate", "spread")


@pytest.mark.skipif(not HAS_KNOWN_SCOTCH, reason="another Scotch may cut otherwise")
def test_a_run_that_began_in_format_1_keeps_its_automatic_cuts_and_bases(tmp_path, monkeypatch):
    monkeypatch.setattr(lattice, "_FEW_CELLS", 0)  # so that a new run would have other bases too
    resumed = resume_in_two_parts("format_1_automatic", tmp_path / "case")
    # As the release that wrote it goes on, but for the weights of readings and the halos' spread.
    assert resumed[-1] == pytest.approx([0.5551, 0.3593], abs=0.025)


@pytest.mark.parallel
def test_splines_of_format_1_are_split_at_a_dike_and_keep_what_they_knew(shared_tmp):
    folder = shared_tmp / "case"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(FIXTURE.with_name("format_1_dike"), folder)
    case = dm.Case(folder / "case.toml")
    estimator, options = case.build(), writer_options(case)
    stored = numbers(folder / "out" / "probes.csv", "estimate", "spread")[-2:]
    with dm.ResultWriter(folder / "out", estimator, resume=True, **options):
        pass
    with dm.ResultWriter(folder / "again", estimator, probes=case.probes):
        pass
    assert numbers(folder / "again" / "probes.csv", "estimate", "spread") == pytest.approx(
        stored, abs=2e-3
    )
    sizes = [len(f.sigma) for f in control_of(estimator).snapshot().filters.values()]
    old = np.load(FIXTURE.with_name("format_1_dike") / "out" / "checkpoint.zip")
    assert MPI.COMM_WORLD.allreduce(sum(sizes)) != sum(len(old[f"{i}/sigma"]) for i in range(4))


def test_a_run_that_began_in_format_1_keeps_its_default_length(tmp_path):
    resumed = resume_in_two_parts("format_1_flat", tmp_path / "case")
    summary = json.loads((tmp_path / "case/out/summary.json").read_text())
    assert summary["correlation_length"] == pytest.approx(1)
    assert resumed[-1, 0] == pytest.approx(0.55, abs=0.05)


def test_a_jump_that_format_1_saw_through_rounding_is_still_the_same_model(tmp_path, monkeypatch):
    def described(limit):
        write_case(tmp_path, uncertainty={"initial": limit})
        estimator = dm.Case(tmp_path / "case.toml").build()
        return identity.describe(estimator, {}), estimator

    exact = fem.FunctionSpace.tabulate_dof_coordinates
    monkeypatch.setattr(fem.FunctionSpace, "tabulate_dof_coordinates", lambda V: exact(V) - 1e-15)
    then, _ = described("where(x <= 1.5, 1, 0)")  # which is what that rounding made of <
    now, estimator = described("where(x < 1.5, 1, 0)")
    assert then != now == identity.resampled(then, now, estimator)
    other, estimator = described("where(x < 1.2, 1, 0)")
    assert identity.resampled(then, other, estimator) == then


def test_a_checkpoint_of_format_3_goes_on_as_a_whole_run_does(tmp_path):
    resumed = resume_in_two_parts("format_3", tmp_path / "case")
    assert command("run", tmp_path / "case", "--overwrite") == 0
    whole = numbers(tmp_path / "case" / "out" / "probes.csv", "estimate", "spread")
    assert resumed == pytest.approx(whole, rel=1e-9)
