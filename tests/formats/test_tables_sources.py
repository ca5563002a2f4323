"""Zones, long tables, flags and detection limits, and tables that are not plain text."""

import csv
from datetime import UTC, datetime, time

import netcdf_samples as nc
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_models_real import DATA, rows

import dolfinx_minimax as dm

ORIGIN = datetime(2024, 3, 1, tzinfo=UTC)
NOON, nan = 12 * 3600, np.nan
ROW = "time,value\n2024-03-01 07:00,1"


@pytest.fixture
def read(tmp_path):
    def read(source, **options):
        if isinstance(source, str):
            (tmp_path / "table").write_text(source)
            source = tmp_path / "table"
        return dm.read_readings(source, **{"noise": 0.3, "at": 0, "origin": ORIGIN} | options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"Station 7, West pier\n{title}\n{ROW}"
            for title in (
                "Time Offset = -05:00:00,,,",
                "# utc_offset: -5",
                "Timezone,America/New_York",
                "TZ\tEST",
                "All times are in Eastern Standard Time",
                "Times: UTC-5\n# retrieved: 2024-04-01 10:00:00 PDT",
                "Instrument number = UTC-5",
                "Start: 2024-03-01T06:00:00-05:00\nTime series in the Pacific Ocean: just dust",
            )
        ),
        *(
            f"time,{name},value\n2024-03-01 07:00,{zone},1"
            for name, zone in (
                ("UTC offset", "-5"),
                ("Sample_TimeZoneCode", "EST"),
                ("zone", "-05:00"),
                ("Zone", "Eastern Standard Time"),
                ("GMT", "-5"),
                ("UTC offset (min)", "-300"),
                ("utc_offset_seconds", "-18000"),
                ("anything", "US/Eastern"),
            )
        ),
        f"{ROW}\nAll times in EST",
        "year,month,day,Sample time,half,value\n2024,3,1,12:00,PM,1",
        "time,utc_offset,value\n2024-03-01 17:30,5.5,1",
        "time,zone,Messplatz,Time offset (s),value\n2024-03-01 12:00,33N,A,10,1",
        "StartDate,StartTime,StartTZ,EndTime,EndTZ,value\n2024-03-01,07:00,EST,09:00,EDT,1",
        "time_est,value\n2024-03-01 07:00,1",
        "Time -0500,value\n2024-03-01 07:00,1",
        "Time (Central European Time),value\n2024-03-01 13:00,1",
        "Time zone: EST\ntime (seconds since 1970-01-01),value\n1709294400,1",
        "time,value\n'2024-03-01 12:00',1",
        "time value\n'2024-03-01 12:00' 1",
        'time value\n"2024-03-01 12:00:00" 1',
        'time,value\n"=""2024-03-01 12:00""",1',
        "date,time,value\n'2024-03-01','12:00',1",
        "Date,Sample time,value\n2024-03-01,12:00,1",
        "Date,Time,value\n2024-03-01 00:00:00,12:00:00,1",
        "Date,Time,AM/PM,value\n2024-03-01,12:00,PM,1",
        "date,hour,value\n2024-03-01,12,1",
        "date,hour,minute,value\n2024-03-01,12,0,1",
        ",level\n2024-03-01 12:00,1",
    ],
)
def test_every_part_of_a_time_is_heeded(read, text):
    assert_array_equal(read(text).times, [NOON])


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{title}\n{ROW}"
            for title in (
                "Time zone: Eastern",
                "Time zone: 5",
                "Time zone: (UTC-05:00) Eastern Time (US & Canada)",
                "UTC offset (minutes): -300",
                "Times are local",
                "Times are 5 hours behind UTC",
                "UTC offset: -300",
                "Time zone: EST\nTZ: PST",
                "Logger 7 PST",
            )
        ),
        "Time (SAST),value\n2024-03-01 07:00,1",
        "time_pacific,value\n2024-03-01 07:00,1",
        "time,tz,value\n2024-03-01 07:00,Eastern,1",
        "time,tz,value\n2024-03-01 07:00,EST,1\n2024-03-01 08:00,,1",
        "time,value\n2024-03-01 07:00 UTC-5 DST,1",
    ],
)
def test_a_zone_that_is_not_understood_is_refused(read, text):
    with pytest.raises(dm.InputError, match="timezone = "):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,value\n2024-03-01 下午 3:00,1",
        "date,duration,value\n2024-03-01,12:00,1",
        "date,start time,value\n2024-03-01,0730,1",
    ],
)
def test_no_time_of_day_is_dropped_or_guessed(read, text):
    with pytest.raises(dm.InputError, match=r"not a date|could each give the time"):
        read(text)


def test_the_zone_that_was_taken_is_told(read):
    assert read(ROW).zone == "UTC, since it names no zone"
    assert read(f"TZ: EST\n{ROW}").zone == "UTC-05:00, from a line beside its table"
    assert read(f"TZ: ?\n{ROW}", timezone="US/Eastern").zone == "US/Eastern, as set by timezone"
    eastern = read("time,tz,value\n2024-03-01 07:00,Eastern,1", timezone="-05:00")
    assert (eastern.times[0], eastern.zone) == (NOON, "UTC-05:00, as set by timezone")
    assert read("TZ: ?\ntime,value\n1,1").zone is None


LONG = "time,parameter,unit,value\n1,pm25,ug/m3,5\n1,no2,ppb,6\n2,no2,ug/m3,7\n3,no2,PPB,8\n"


def test_a_long_table_is_refused_until_where_picks_one_quantity(read):
    for where, message in (
        ({}, '"parameter" has "no2", "pm25".*where = '),
        ({"parameter": "no2"}, '"unit" has "PPB", "ug/m3"'),
        ({"parameter": "o3"}, 'no row has "o3".*"no2", "pm25"'),
        ({"kind": "no2"}, "fits no column"),
        ("no2", "where must be a table"),
    ):
        with pytest.raises(dm.InputError, match=message):
            read(LONG, where=where)
    with pytest.raises(dm.InputError, match='"ppb", "ppm"'):
        read("time,conc,conc_units\n1,1,ppb\n2,1,ppm")
    assert len(read(LONG, where={"parameter": "no2", "unit": ["ppb", "PPB", "ug/m3"]})) == 3
    assert_array_equal(read(LONG, where={"Parameter": "NO2", "time": [1, 3]}).values, [6, 8])


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("salt_qc_agg", ["1", "2", "4", "3"]),
        ("SALT_QC", ["0", "8.0", "9", "4"]),
        ("F_salt", ["<0>", "<1> [SCC]", "<-3> [GIM]", "<-5>"]),
        ("Quality", ["good", "", "Suspect", "fail"]),
        ("salt_cd", ["A", "P:e", ">", "A:>"]),
    ],
)
def test_flags_rule_readings_out(read, name, flags):
    lines = [f"{t},{t},9,4,{flag}" for t, flag in enumerate(flags)]
    readings = read(
        "\n".join([f"time,salt,temp,temp_qc,{name}", *lines]), columns={"value": "salt"}
    )
    assert_array_equal(readings.values, [0, 1, nan, nan])
    assert_array_equal(readings.flagged, [0, 0, 1, 1])


@pytest.mark.parametrize("flags", [("0", "1"), ("A", "X")])
def test_flags_of_no_known_scale_need_good_flags(read, flags):
    text = "time,value,flag\n1,5,{}\n2,6,{}".format(*flags)
    with pytest.warns(UserWarning, match="all readings are used.*good_flags"):
        assert not read(text).flagged.any()
    assert_array_equal(read(text, good_flags=flags[0]).values, [5, nan])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,value\n1,<0.8", {}),
        ("time;value\n1;< 0,8", {}),
        ("time,value\n1,n.d.", {"detection_limit": 0.8}),
        ("time,value,LOD\n1,<LOD,0.8", {}),
        ("time,value,qualifier\n1,0.8,U", {}),
        ("time,value,F_value\n1,0.8,<-4> [SBL]", {}),
        ("time,value,ResultDetectionConditionText,Detection limit\n1,,Not Detected,0.8", {}),
    ],
)
def test_a_reading_below_a_limit_lies_between_zero_and_it(read, text, options):
    readings = read(text, **options)
    assert_allclose([readings.values, readings.noise, readings.below_limit], [[0.4], [0.5], [1]])


SEABIRD = """* Sea-Bird SBE 9 Data File:
# nvalues = 2
# name 0 = {}: Time
# name 1 = sal00: Salinity, Practical [PSU]
# name 2 = flag:  0.000e+00
# start_time = Mar 01 2024 11:00:00 [System UTC, header]
# bad_flag = -9.990e-29
*END*
{:>11}    31.5000  0.000e+00
{:>11}    32.0000 -9.990e-29
"""
STAR_ODDI = """#B\tCreated:\t02.03.2024 12:49:20
##\tVersion\tSeaStar\t8.74
#7\tDate def.:\tmm.dd.yyyy\t.
##\tSeries\t0\tSalinity(psu)\tclGreen\t1
#D\tData:\t2\t03.01.2024 12:00:00
1\t03.01.2024 12:00:00\t31,500
2\t03.01.2024 12:10:00\t____
"""
VAN_ESSEN = """Data file for DataLogger.
DATE       : 02/03/2024
  Instrument number       =   UTC+1
[Channel 1]
  Identification          =1: SALINITY
[Data]
2
2024/03/01 13:00:00.0   31.500
2024/03/01 13:10:00.0   NaN
"""
EXPORTS = [STAR_ODDI, VAN_ESSEN] + [
    SEABIRD.format(clock, first, first + 1)
    for clock, first in (("timeS", 3600), ("timeJ", 61.5), ("timeK", 762609600))
]


@pytest.mark.parametrize("text", EXPORTS, ids=range(len(EXPORTS)))
def test_a_logger_export_is_read_unless_it_is_cut_off(read, text):
    readings = read(text, columns={"value": "salinity"})
    assert readings.times[0] == NOON
    assert_array_equal(readings.values, [31.5, nan])
    with pytest.raises(dm.InputError, match="cut off"):
        read(text[: text.rindex("\n", 0, -1)], columns={"value": "salinity"})


def test_each_site_of_an_rdb_file_has_its_own_columns(read):
    site = "# site\nsite_no\tdatetime\t{}\t{}\n15s\t20d\t14n\t14n\n{}\t2024-03-02\t1\t2\n"
    text = site.format("a", "b", "01") + site.format("b", "c", "02")
    values = [read(text, columns={"value": "b"}, station=name).values[0] for name in ("01", "02")]
    assert values == [2, 1]


def test_a_workbook_gives_its_one_sheet_of_readings(read, tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Time zone", "EST"])
    for count, name in enumerate(["May", "June"], start=1):
        sheet = book.create_sheet(name)
        sheet.append(["Date", "Time", "Site", "Dye, ppb"])
        sheet.append([datetime(2024, 3, 1), time(7), 7, 1.234 * count])
        book.save(path)
        readings = read(path, sheet=name if count > 1 else None)
        assert (*readings.times, *readings.values, *readings.stations) == (NOON, 1.234 * count, "7")
    with pytest.raises(dm.InputError, match=r'"May", "June".*sheet = '):
        read(path)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(dm.InputError, match="cut off"):
        read(path)


def test_a_dataframe_keeps_its_zone_its_names_and_its_digits(read):
    pandas = pytest.importorskip("pandas")
    times = pandas.date_range("2024-03-01 07:00", periods=2, freq="h", tz="US/Eastern")
    frame = pandas.DataFrame({"station": ["#1", "NA"], "x": [1, 2], "value": [1 / 3, nan]}, times)
    readings = read(frame, at=None)
    assert_array_equal([readings.times, readings.values], [[NOON, NOON + 3600], [1 / 3, nan]])
    assert list(readings.stations) == ["#1", "NA"]
    assert dm.read_series(frame["x"].rename(None), origin=ORIGIN)(None, NOON + 1800) == 1.5
    with pytest.raises(dm.InputError, match=r"^the DataFrame.*no column is called time"):
        read(frame.reset_index(drop=True))


LAYOUTS = {
    "orthogonal": ("time", [1.0, 2], "station time", [[5.0, 6], [7, 8]], {}),
    "incomplete": ("station obs", [[1.0, 2], [1, 2]], "station obs", [[5.0, 6], [7, 8]], {}),
    "contiguous": ("obs", [1.0, 2, 1, 2], "obs", [5.0, 6, 7, 8], {"sample_dimension": "obs"}),
    "indexed": ("obs", [1.0, 2, 1, 2], "obs", [5.0, 6, 7, 8], {"instance_dimension": "station"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_netcdf_stations_in_each_layout(read, layout, tmp_path):
    clock, times, dimensions, values, link = LAYOUTS[layout]
    flags = {"flag_values": [1, 2], "flag_meanings": "good bad"}
    variables = {
        "name": ("station n", np.array([[*"A1"], [*"B2"]], "S1"), {"cf_role": "timeseries_id"}),
        "x": ("station", [1.0, 2.0], {"units": "km"}),
        "y": ("station", [0.0, 0.0], {"units": "km"}),
        "t": (clock, times, {"units": "hours since 2024-03-01 00:00 -05:00"}),
        "dye": (dimensions, values, {"ancillary_variables": "dye_flag"}),
        "dye_flag": (dimensions, 1 + (np.array(values) == 7), flags),
    }
    if link:
        counts = ("obs", [0, 0, 1, 1]) if layout == "indexed" else ("station", [2, 2])
        variables["link"] = (*counts, link)
    readings = read(nc.write(tmp_path / "a.nc", variables), at=None)
    assert_array_equal([readings.times / 3600, readings.values], [[6, 7, 6, 7], [5, 6, nan, 8]])
    assert_array_equal(readings.points[:, 0], [1000, 1000, 2000, 2000])
    assert list(readings.stations) == ["A1", "A1", "B2", "B2"]


def test_netcdf_needs_one_variable_and_one_depth(read, tmp_path):
    variables = {"time": ("time", [0.0], nc.HOURS), "depth": ("depth", [0.5, 9], {})}
    variables |= {name: ("time depth", [[1.0, 2.0]], {}) for name in ("salt", "temp")}
    path = nc.write(tmp_path / "a.nc", variables)
    with pytest.raises(dm.InputError, match='"salt", "temp"'):
        read(path)
    with pytest.raises(dm.InputError, match=r'"depth" has "0\.5", "9"'):
        read(path, columns={"value": "salt"})
    assert_array_equal(read(path, columns={"value": "salt"}, where={"depth": 9}).values, [2])


@pytest.mark.parametrize("row", rows("loggers"))
def test_a_real_export(read, row):
    readings = read(
        DATA / "loggers" / row["file"],
        columns={"value": row["value_column"]},
        where=dict([row["where"].split("=")] if row["where"] else []),
        timezone=row["timezone_if_file_has_none"] or None,
    )
    measured = np.flatnonzero(~np.isnan(readings.values) & ~readings.below_limit)
    assert len(measured) == int(row["count"])
    order = measured[np.argsort(readings.times[measured], kind="stable")]
    for end, index in (("first", order[0]), ("last", order[-1])):
        seconds = (datetime.fromisoformat(row[f"{end}_time_utc"]) - ORIGIN).total_seconds()
        assert readings.times[index] == pytest.approx(seconds, abs=0.5, rel=0)
        assert readings.values[index] == pytest.approx(float(row[f"{end}_value"]))
    below = {"NH4F": 52, "Result_Measure": 2 * ("Ammonia" in row["where"])}
    assert readings.below_limit.sum() == below.get(row["value_column"], 0)


def test_real_samples_of_many_substances_are_refused_with_their_list(read, shared_data):
    path = shared_data / "loggers" / "usgs_samples.csv"
    with pytest.raises(dm.InputError) as refusal:
        read(path)
    for row in csv.DictReader(path.read_text().splitlines()):
        assert row["Result_Characteristic"] in str(refusal.value)
    with pytest.raises(dm.InputError, match='"as N", "as NO2"'):
        read(path, where={"Result_Characteristic": "Nitrite"})
