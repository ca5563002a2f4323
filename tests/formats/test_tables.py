"""Layouts, encodings, numbers and options of sensor tables, and inflow series."""

import csv
import gzip
import io
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables import decode, parse_date, read_readings, read_series

CLEAN = "station,time,x,y,value\nBrücke,0.5,1250.5,2,1.234\n007,1,3,4.25,-0.5\nNA,0.5,3,4,\n"
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "buoy.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


class Doubling:
    def to_mesh(self, lon, lat):
        return 2 * lon, 2 * lat


RESAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in (
            *("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
            *("cp1252", "mac_roman", "cp850"),
        )
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Time series of dye, March\nLatitude,53.2\nDate,2024-03-01\n\n" + CLEAN,
    "comments": f"# time, x, y, z, value, noise\n{HEADER}\n#S,1,2,3,4\n,,,,\n{BODY}// end\n",
    "commented header": "# " + CLEAN,
    "units": f"{HEADER}\n-,s,m,m,1\n{BODY}",
    "synonyms": f"Site ID,T [s],Easting (m),y_m,Concentration (mg/L)\n{BODY}",
    "wrapped header": f'station,"time\n(s)","x\n(m)",y,value\n{BODY}',
    "header again": CLEAN.replace("007", f"{HEADER}\n007"),
    "trailing cells": CLEAN.replace("\n", ",,\n"),
    "footer": CLEAN + "Total,2,1256.5,10.25,0.734\n",
    "remark": CLEAN + "End of data\n",
    "minus sign": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_file_reads_as_the_clean_one(write, form):
    readings = pickle.loads(pickle.dumps(read_readings(write(RESAVED[form]), noise=0.1)))
    assert list(readings.stations) == ["Brücke", "007", "NA"]
    assert_array_equal(readings.times, [0.5, 1, 0.5])
    assert_array_equal(readings.points, [[1250.5, 2], [3, 4.25], [3, 4]])
    assert_array_equal(readings.values, [1.234, -0.5, np.nan])


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_come_back_exactly(write, seed):
    rng = np.random.default_rng(seed)
    count, axes = rng.integers(1, 400), ["x", "y", "z"][: rng.integers(1, 4)]
    table = {
        name: rng.normal(size=count) * 10.0 ** rng.integers(-8, 8)
        for name in ("time", *axes, "value", "battery")
    }
    table["value"][rng.random(count) < 0.2] = np.nan
    table["noise"] = rng.uniform(0.1, 1, count)
    table["station"] = rng.choice(["007", "NA", "Pier 3, east", 'the "Rock"', "1e3"], count)
    names, mark = rng.permutation(list(table)), rng.choice([".", ","])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=rng.choice(list(",;\t|")), quoting=int(rng.integers(2)))
    writer.writerow(map(rng.choice([str.upper, str.title, str]), names))
    writer.writerows([str(table[n][i]).replace(".", mark) for n in names] for i in range(count))

    readings = read_readings(write(text.getvalue().encode(rng.choice(["utf-8", "utf-16"]))))
    assert_array_equal(readings.times, table["time"])
    assert_array_equal(readings.points.T, [table[axis] for axis in axes])
    assert_array_equal(readings.values, table["value"])
    assert_array_equal(readings.noise, table["noise"])
    assert list(readings.stations) == list(table["station"])


def test_a_damaged_file_is_read_or_refused_by_name(write):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        data = bytearray(CLEAN.encode())
        for place in rng.integers(len(data), size=3):
            data[place] = rng.choice(list(b'",;\t \n#.-:e9\xff'))
        try:
            assert len(read_readings(write(bytes(data)), noise=1)) <= 6
        except InputError as error:
            assert "buoy.csv" in str(error)
            refused += 1
    assert 0 < refused < 300


@pytest.mark.parametrize(
    "gap", ["", "NaN", "MM", "#N/A", "-9999", "-999.90", "9999", "1e36", "Ice"]
)
def test_a_gap_needs_no_time_or_position(write, gap):
    readings = read_readings(write(f"time,x,value\n1,2,3\nlost,?!,{gap}\n4,5,6\n"), noise=1)
    assert_array_equal(readings.values, [3, np.nan, 6])
    assert_array_equal(readings.times, [1, np.nan, 4])


def test_nines_among_their_like_are_values_unless_listed(write):
    path = write("time,x,value\n1,0,999\n2,0,850\n3,0,BAD\n")
    assert_array_equal(read_readings(path, noise=1, missing="bad").values, [999, 850, np.nan])
    values = read_readings(path, noise=1, missing=["bad", 999]).values
    assert_array_equal(values, [np.nan, 850, np.nan])


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_the_decimal_option_settles_a_doubtful_number(write, decimal, value):
    path = write("time;x;value\n1;2;1.234\n")
    assert read_readings(path, noise=1, decimal=decimal).values[0] == value


def test_ndbc_archives_mark_gaps_with_nines(write):
    path = write("#YY MM DD hh mm WTMP\n2020 01 01 00 00 99.0\n2020 01 01 01 00 12.5\n")
    readings = read_readings(path, noise=1, at=0, origin=parse_date("2020-01-01"))
    assert_array_equal(readings.values, [np.nan, 12.5])


def test_a_blank_noise_cell_takes_the_option(write):
    readings = read_readings(write("time,x,value,noise\n1,2,3,0.5\n1,2,3,\n"), noise=0.25)
    assert_array_equal(readings.noise, [0.5, 0.25])


def test_a_first_row_with_only_a_station_is_a_gap(write):
    readings = read_readings(write("station,time,x,value\nA,,,\nB,1,2,3\n"), noise=1)
    assert_array_equal(readings.values, [np.nan, 3])


def test_a_header_alone_gives_no_readings(write):
    readings = read_readings(write("time,x,y,value\n"))
    assert readings.positions(2).shape == (0, 3)


@pytest.mark.parametrize("header", ["Longitude,Latitude", "x,y"])
def test_positions_are_projected(write, header):
    path = write(f"time,{header},z,value\n0,-122.5,37.5,-3,1\n1,,,,\n")
    readings = read_readings(path, noise=1, projection=Doubling())
    assert_array_equal(readings.points, [[-245, 75, -3], [np.nan] * 3])


def test_a_station_takes_its_place_and_name_from_the_options(write):
    path = write("time,Salinity\n0,31\n")
    readings = read_readings(path, noise=1, at=[1, 2], projection=Doubling())
    assert (readings.points.tolist(), readings.stations[0]) == ([[2, 4]], "buoy")
    assert read_readings(path, noise=1, at=3, station="Quay").stations[0] == "Quay"


def test_a_station_may_be_named_with_a_hash(write):
    path = write("station,time,x,value\n#1,0,0,5\n# a comment\n#2,0,1,6\n")
    assert list(read_readings(path, noise=1).stations) == ["#1", "#2"]


def test_other_code_pages_need_the_option_only_for_names(write):
    data = "station,time,x,value\nПристань,0,1,2\n".encode("cp1251")
    assert read_readings(write(data), noise=1, encoding="cp1251").stations[0] == "Пристань"
    with pytest.raises(InputError, match=r"line 2.*encoding"):
        read_readings(write(data), noise=1)
    assert decode(write("a = 1 # Пристань\r\n".encode("cp1251"))).startswith("a = 1 # ")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "time,x,y,value"),
        ("1,2,3\n4,5,6\n", {}, "time,x,y,value"),
        (b"PK\x03\x04", {}, "as CSV"),
        (b"GRIB\0\0\0\0\x01", {}, "not text"),
        ("time;x;value\n1;2;1.234\n", {}, 'line 2: "1.234".*decimal = '),
        ('time,x,value\n1,2,"1,234"\n', {}, 'line 2: "1,234".*decimal = '),
        ("time,x,value\n1,2,3\n1,2,3,5\n", {}, "line 3: 4 cells"),
        ("time,x,value\n1,2,3\n4;5;6\n", {}, "line 3: separate its cells"),
        ("time,x,value\n1,2,3\ntime,x,y,value\n1,2,3,4\n", {}, "line 3: 4 cells"),
        ("time x value\n1 2 3\n1 3\n", {}, "line 3: 2 cells"),
        ('time,x,value\n"1,2,3\n4,5,6\n', {}, "line 2: a cell opens"),
        ("time,x,value\n\n1,2,ND\n", {}, 'line 3: "ND".*detection_limit.*missing'),
        ("time,x,value\n1,2,1_000\n", {}, "not a number"),
        ("time,x,value\n1,2,inf\n", {}, "not a number"),
        ("time,x,value\n,2,3\n", {}, "line 2.*without its time"),
        ("time,x,value\n1,,3\n", {}, "line 2.*without its position"),
        ("time,x,value,noise\n1,2,3,0\n", {}, "line 2.*above 0"),
        ("time,x,value,noise\n1,2,3,\n", {"noise": None}, "line 2.*noise = "),
        ("time,x,value,Value\n1,2,3,4\n", {}, "could each give the value"),
        ("time,x,z,value\n1,2,3,4\n", {}, "no column is called y"),
        ("time,value\n1,2\n", {}, "at = "),
        ("time,A,B\n1,2,3\n", {"at": 0}, 'columns are "time", "A", "B"'),
        ("time,Temp 1,Temp 2\n1,2,3\n", {"columns": {"value": "temp"}}, "more of the name"),
        ("time,lon,lat,value\n1,2,3,4\n", {}, "no projection"),
        (CLEAN, {"projection": Doubling()}, "line 2.*not a longitude"),
        ("time,value\n1,2\n", {"projection": Doubling(), "at": [37, -122]}, "longitude, latitude"),
        (CLEAN, {"at": [0, 0]}, "station = "),
        (CLEAN, {"station": "7"}, "not one of"),
        (CLEAN, {"noise": None}, "noise = "),
        (CLEAN, {"noise": "0.1"}, "noise must be"),
        (CLEAN, {"at": ["1"]}, "at must be"),
        (CLEAN, {"station": 7}, "in quotes"),
        (CLEAN, {"columns": ["time"]}, "must be a table"),
        (CLEAN, {"columns": {"valeu": "a"}}, 'mean "value"'),
        (CLEAN, {"columns": {"value": 3}}, "columns.value must be"),
        (CLEAN, {"time_zone": "UTC"}, 'mean "timezone"'),
        (CLEAN, {"timezone": "Mars/Olympus"}, "not a known time zone"),
        (CLEAN, {"missing": [True]}, "missing must be"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_bad_input_names_the_file_and_the_mend(write, content, options, message):
    path = write(content)
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}.*{message}"):
        read_readings(path, **{"noise": 1, **options})


def test_an_absent_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: cannot read"):
        read_readings(tmp_path / "gone.csv")


def test_a_series_sorts_averages_and_bridges(write):
    series = read_series(write("time,value\n4,8\n0,1\n2,3\n3,\n2,5\n"))
    series = pickle.loads(pickle.dumps(series))
    assert_allclose([series(np.zeros((3, 2)), t) for t in (0, 1, 3, 4 + 1e-14)], [1, 2.5, 6, 8])
    for span in ((-1, 4), (0, 5)):
        with pytest.raises(InputError, match="outside = "):
            series.check_covers(*span)
    with pytest.raises(InputError, match="needed at t = 5"):
        series(np.zeros((3, 2)), 5)


@pytest.mark.parametrize(("outside", "expected"), [("hold", [1, 8]), (0.5, [0.5, 0.5])])
def test_a_series_is_extended_as_told(write, outside, expected):
    series = read_series(write("time,value\n0,1\n4,8\n"), outside=outside)
    assert [series(np.zeros((3, 1)), t) for t in (-1, 5)] == expected


def test_a_series_is_zero_only_beyond_an_end_at_zero(write):
    series = read_series(write("time,value\n1,0\n2,8\n3,5\n"))
    assert series(np.zeros((3, 1)), 0) == 0
    with pytest.raises(InputError, match="needed at t = 4"):
        series.check_covers(0, 4)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,value\n", {}, "no values"),
        (CLEAN, {}, "station = "),
        ("time,x,value\n0,1,2\n0,2,3\n", {}, "one place"),
        ("time,value\n0,1\n", {"outside": "zero"}, "outside must be"),
        ("time,value\n0,1\n", {"outside": True}, "outside must be"),
    ],
)
def test_a_bad_series_is_refused(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_series(write(content), **options)
