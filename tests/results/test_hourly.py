"""A run that is resumed with only its new readings, and never looks at the old ones again."""

import json
import shutil
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from result_folders import NAMES, command, contents, numbers, rows, write_case, write_readings

from dolfinx_minimax.results import paraview, readings_archive, readings_file, readings_log
from dolfinx_minimax.results.columns import places_in

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_3_hourly"
STATIONS = dict(zip(NAMES, [(0.3, 0.5), (0.6, 0.4), (0.5, 0.7)], strict=True))


@pytest.fixture(autouse=True)
def archive_even_few(monkeypatch):
    monkeypatch.setattr(readings_log, "_WORTH_ARCHIVING", 1)


def job(folder, since, end, out="out", stations=STATIONS):
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        write_readings(folder, since, end, stations)
        write_case(folder, end, filter={"gate": True})
    MPI.COMM_WORLD.Barrier()
    return command("run", folder, "--resume", out=out)


def assert_as_one_run(folder, end):
    assert job(folder, 0, end, "whole") == 0
    found, wanted = (folder / out / "readings.csv" for out in ("out", "whole"))
    labels = [[(r["station"], r["status"]) for r in rows(table)] for table in (found, wanted)]
    assert labels[0] == labels[1]
    columns = "time", "x", "value", "forecast", "spread", "moved"
    np.testing.assert_allclose(numbers(found, *columns), numbers(wanted, *columns), atol=1e-8)
    found, wanted = (json.loads(t.with_name("summary.json").read_text()) for t in (found, wanted))
    assert found["readings"] == wanted["readings"] and found["warnings"] == wanted["warnings"]
    assert found["stations"] == {n: pytest.approx(s) for n, s in wanted["stations"].items()}


@pytest.mark.parallel
@pytest.mark.parametrize("overlap", [0, 0.3])
def test_parts_with_only_recent_readings_add_up_to_the_whole_run(shared_tmp, overlap):
    for since, end in ((0, 0.4), (0.4, 0.7), (0.7, 0.8), (0.8, 1.2)):
        assert job(shared_tmp, since - overlap, end) == 0
    assert_as_one_run(shared_tmp, 1.2)
    stored = np.load(shared_tmp / "out" / "checkpoint.zip")
    assert stored["readings/time"].min() > 0.8 - overlap


def test_old_readings_are_neither_read_nor_formatted_again(tmp_path, monkeypatch):
    assert job(tmp_path, 0, 0.8) == job(tmp_path, 0.8, 0.9) == 0
    formatted, csv_lines = [], readings_file.csv_lines
    with monkeypatch.context() as patch:
        patch.setattr(readings_file, "csv_lines", lambda r: formatted.append(r) or csv_lines(r))
        patch.delattr(readings_archive.Archive, "whole")
        assert job(tmp_path, 0.9, 1.0) == 0
    assert len(formatted) == 1 + 2 * len(STATIONS)  # the header, and two times
    assert_as_one_run(tmp_path, 1.0)


@pytest.mark.parametrize("mishap", ["given again", "edited", "cut off", "no index", "killed"])
def test_no_reading_is_lost_or_listed_twice(tmp_path, mishap):
    out = tmp_path / "out"
    assert job(tmp_path, 0, 0.4) == job(tmp_path, 0.4, 0.6) == 0
    text, saved = ((out / name).read_bytes() for name in ("readings.csv", "checkpoint.zip"))
    if mishap == "edited":
        (out / "readings.csv").write_bytes(text.replace(b",used,", b",looked at,", 1))
    elif mishap == "cut off":
        (out / "readings.csv").write_bytes(text[:-30])
    elif mishap == "no index":
        (out / "readings.index").unlink()
    elif mishap == "killed":  # after the archive has grown, and before the checkpoint
        assert job(tmp_path, 0.6, 0.8) == 0
        (out / "checkpoint.zip").write_bytes(saved)
    assert job(tmp_path, 0 if mishap == "given again" else 0.6, 1.0) == 0
    assert_as_one_run(tmp_path, 1.0)


def test_a_station_that_has_gone_keeps_its_place_and_a_late_reading_is_reported(tmp_path, capsys):
    assert job(tmp_path, 0, 0.4) == job(tmp_path, 0.4, 0.6) == 0
    assert job(tmp_path, 0.2, 0.7, stations={"new": (1.0, 0.5)}) == 0
    assert "8 reading(s) came after the filter had passed" in capsys.readouterr().err
    assert set(paraview.read_points(tmp_path / "out" / "sensors.vtp")) == {*STATIONS, "new"}


def test_a_lost_archive_is_refused_and_nothing_is_touched(tmp_path, capsys):
    assert job(tmp_path, 0, 0.4) == job(tmp_path, 0.4, 0.6) == 0
    (tmp_path / "out" / "readings.archive").unlink()
    before = contents(tmp_path / "out")
    assert job(tmp_path, 0.6, 0.8) == 2
    assert "readings.archive is missing" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


def test_equal_keys_pair_off_in_their_order():
    random = np.random.default_rng(0)
    for _ in range(200):
        start, known, keys = (random.integers(0, 5, random.integers(6)) for _ in range(3))
        known, keys = np.append(start, known), np.append(start, keys)
        free = list(known)
        for key, place in zip(keys, places_in(known, keys), strict=True):
            assert place == (free.index(key) if key in free else -1)
            if place >= 0:
                free[place] = None


def test_a_stored_hourly_job_goes_on_as_one_from_the_start(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "case")
    with zipfile.ZipFile(folder / "out" / "certificate_state.zip") as state:
        assert json.loads(state.read("past.json"))["t"] > 0
    for name in ("run", "certify"):
        assert command(name, folder, "--resume") == 0
    header, *recent = (folder / "buoy.csv").read_text().splitlines()
    dropped = [f"{t / 10},0.6,0.02" for t in range(1, 10)]
    (folder / "buoy.csv").write_text("\n".join([header, *dropped, *recent]))
    for name in ("run", "certify"):
        assert command(name, folder, out="whole") == 0
    for name, columns in (
        ("readings.csv", ("time", "value", "forecast", "moved")),
        ("certificate.csv", ("estimate", "lower", "upper")),
    ):
        found, wanted = (numbers(folder / out / name, *columns) for out in ("out", "whole"))
        np.testing.assert_allclose(found, wanted, atol=1e-4)
