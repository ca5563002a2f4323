"""Real logger and tracer files, each against a plain reading of its own text."""

import csv
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dolfinx_minimax.formats.tables import read_readings, read_series

ORIGIN = datetime(2021, 6, 1, tzinfo=UTC)


def read_station(path, **columns):
    return read_readings(path, noise=0.1, at=[1, 2], origin=ORIGIN, columns=columns)


def seconds(text, pattern):
    return (datetime.strptime(text, pattern) - ORIGIN).total_seconds()


@pytest.mark.parametrize("named", [{}, {"time": "Date Time"}])
def test_hobo(shared_data, named):
    path = shared_data / "loggers" / "hobo_logger.csv"
    _, header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    zone = header[1].removeprefix("Date Time, GMT")
    readings = read_station(path, value="Temp", **named)
    expected = [seconds(row[1] + zone, "%m/%d/%y %I:%M:%S %p%z") for row in rows]
    assert_array_equal(readings.times, expected)
    assert_array_equal(readings.values, [float(row[2] or "nan") for row in rows])
    assert set(readings.stations) == {"hobo_logger"}


def test_usgs(shared_data):
    path = shared_data / "loggers" / "usgs_daily.rdb"
    rows = [line.split("\t") for line in path.read_text().splitlines() if line.startswith("USGS")]
    readings = read_station(path, value="01_00060_00003")
    assert_array_equal(readings.times, [seconds(row[2] + "Z", "%Y-%m-%d%z") for row in rows])
    assert_array_equal(readings.values, [float(row[3]) for row in rows])
    assert list(readings.stations) == [row[1] for row in rows]


@pytest.mark.parametrize("name", ["OTMP", "SAL", "O2%"])
@pytest.mark.parametrize("named", [{}, {"time": ["#YY", "MM", "DD", "hh", "mm"]}])
def test_ndbc(shared_data, name, named):
    path = shared_data / "loggers" / "ndbc_44029.ocean"
    header, _, *rows = (line.split() for line in path.read_text().splitlines())
    readings = read_station(path, value=name, **named)
    moments = [datetime(*map(int, row[:5]), tzinfo=UTC) for row in rows]
    assert_array_equal(readings.times, [(moment - ORIGIN).total_seconds() for moment in moments])
    cells = [row[header.index(name)] for row in rows]
    assert_array_equal(readings.values, [np.nan if cell == "MM" else float(cell) for cell in cells])


@pytest.mark.parametrize("name", ["sand_column.csv", "antietam_1970_03.csv"])
def test_tracers(shared_data, name):
    path = shared_data / "tracers" / name
    rows = list(csv.DictReader(path.read_text().splitlines()))
    readings = read_readings(path, noise=0.1)
    assert_array_equal(readings.times, [float(row["time"]) for row in rows])
    assert_array_equal(readings.points, [[float(row["x"])] for row in rows])
    assert_array_equal(readings.values, [float(row["value"]) for row in rows])
    assert list(readings.stations) == [row.get("station", "") for row in rows]


def test_a_breakthrough_curve_serves_as_inflow_for_a_longer_run(shared_data):
    path = shared_data / "tracers" / "antietam_1970_03.csv"
    rows = [row for row in csv.DictReader(path.read_text().splitlines()) if row["station"] == "S1"]
    series, x = read_series(path, station="S1"), np.zeros((3, 1))
    series.check_covers(0, 60)
    assert [series(x, float(row["time"])) for row in rows] == [float(row["value"]) for row in rows]
    assert series(x, 0) == series(x, 60) == 0
