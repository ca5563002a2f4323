"""Dates and time zones in sensor tables."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables import parse_date, read_readings

ORIGIN = datetime(2024, 3, 1, tzinfo=UTC)
NEW_YORK = {"timezone": "America/New_York"}


@pytest.fixture
def times(tmp_path):
    def times(text, origin=ORIGIN, **options):
        path = tmp_path / "logger.csv"
        path.write_text(text)
        return read_readings(path, noise=1, at=[0, 0], origin=origin, **options).times

    return times


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T15:30:00Z",
        "2024-03-14 15:30",
        "2024-03-14 11:30:00.000-04:00",
        "2024-03-14 21:00 +0530",
        "2024-03-14 16:30 +01:00 CET",
        "2024-03-14 16:30 Europe/Berlin",
        "2024/3/14 11:30 EDT",
        "20240314T153000Z",
        "20240314T1130-04:00",
        "14.03.2024 15:30",
        "3/14/2024 3:30 pm",
        "14-Mar-24 15:30",
        "March 14th, 2024 at 3:30 PM",
        "Thu, 14 Mar 2024 15:30:00 GMT",
        "Thu Mar 14 15:30:00 UTC 2024",
    ],
)
def test_a_date_in_its_usual_spellings(text):
    assert parse_date(text) == datetime(2024, 3, 14, 15, 30, tzinfo=UTC)


def test_a_date_takes_the_zone_only_if_it_has_none():
    assert parse_date("2024-03-01 01:00", "+01:00") == ORIGIN
    assert parse_date("2024-03-01 00:00Z", "+01:00") == ORIGIN
    assert parse_date("2024-03-01 08:00 CST", "Asia/Shanghai") == ORIGIN


@pytest.mark.parametrize(
    "text", ["", "soon", "12:00", "01/02/2024", "2024-02-30", "2024-1-1 25:00"]
)
def test_a_bad_date_shows_how_to_write_one(text):
    with pytest.raises(InputError, match="write it as 2024-03-31T"):
        parse_date(text)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date,Time,value\n2024-03-02,01:30,1", {}),
        ("Time,T,Date\n1:30 AM,7,2024-03-02", {"columns": {"value": "T"}}),
        ("Date,Time,value\n2024-03-02,01:30,1", {"columns": {"time": "Date"}}),
        ("Day,Clock,value\n2024-03-02,130,1", {"columns": {"time": ["Day", "Clock"]}}),
        ("year,month,day,hour,minute,value\n2024,3,2,1,30,1", {}),
        ("year,month,day,time,value\n2024,3,2,01:30,1", {}),
        ("YY MM DD hh mm value\n24 03 02 01 30 1", {}),
        ("time value\n2024-03-02 01:30:00 1", {}),
        ("time,value\n202403020130,1", {}),
        ("time,value\n02.03.2024 01:30,1", {}),
        ("time,value\n02/03/2024 01:30,1", {"date_order": "dmy"}),
        ("time,value\n03/02/24 01:30,1", {"date_order": "mdy"}),
        ("Date (MM/DD/YYYY),Time (HH:mm),value\n03/02/2024,01:30,1", {}),
        ("time,value\n2024-062 01.30,1", {"date_format": "%Y-%j %H.%M"}),
        ("time,value\n45353.0625,1", {"date_format": "days since 1899-12-30"}),
        ("time,value\nhours since 2024-03-02,-\n1.5,1", {}),
        ("time,value\n2024-03-01 20:30,1", NEW_YORK),
        ("time (EST/EDT),value\n2024-03-01 20:30,1", NEW_YORK),
        ('Time series\n"#","Date Time, GMT-04:00","Temp"\n1,2024-03-01 21:30,1', {}),
        ("time,value\nUTC+1,mg/L\n2024-03-02 02:30,1", NEW_YORK),
        ("Time zone: UTC-05:00\ntime,value\n2024-03-01 20:30,1", {}),
        ("datetime\ttz_cd\t1_00010\n20d\t6s\t14n\n2024-03-01 19:30\tCST\t1", {}),
        ('"TOA5","Pier","CR1000"\n"TIMESTAMP","C"\n"TS","ppb"\n"","Avg"\n"2024-03-02 01:30",1', {}),
        ("Sampled,DO\n2024-03-02 01:30,1", {}),
        ("time (s),value\n91800,1", {}),
    ],
)
def test_the_ways_to_give_a_time(times, text, options):
    assert_array_equal(times(text, **options), [25.5 * 3600])


def test_one_date_settles_the_order_of_all(times):
    assert_array_equal(times("time,value\n03/02/24,1\n03/13/24,1"), [86400, 12 * 86400])
    assert_array_equal(times("time,value\n02/03/24,1\n13/03/24,1"), [86400, 12 * 86400])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f%z",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d/%m/%Y %H:%M:%S.%f",
        "%d %B %Y %H:%M:%S.%f",
    ],
)
def test_random_dates_come_back_exactly(times, pattern):
    seconds = np.random.default_rng(0).uniform(-3e7, 3e7, 500).round(6)
    zone = timezone(timedelta(hours=-3.5))
    moments = [(ORIGIN + timedelta(seconds=s)).astimezone(zone) for s in seconds]
    text = "time,value\n" + "".join(f"{moment:{pattern}},1\n" for moment in moments)
    assert_allclose(times(text, timezone="-03:30"), seconds, rtol=0, atol=1e-7)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Dublin", "America/Santiago"])
@pytest.mark.parametrize("step", [1800, 3600, -3600])
def test_the_order_of_rows_carries_local_time_through_a_year(times, zone, step):
    seconds = np.arange(0, 260 * 86400, abs(step))[:: np.sign(step)]
    moments = [(ORIGIN + timedelta(seconds=int(s))).astimezone(ZoneInfo(zone)) for s in seconds]
    text = "time,value\n" + "".join(f"{moment:%Y-%m-%d %H:%M},1\n" for moment in moments)
    assert_array_equal(times(text, timezone=zone), seconds)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,value\n2024-03-02,1", {"origin": None}, "`start` as a date"),
        ("time,value\n1,1", {"origin": datetime(2024, 3, 1)}, "with a time zone"),
        ("time,value\n3/3/2024,1\n3/4/2024,1", {}, 'line 3: "3/4/2024".*date_order = "dmy"'),
        ("time,value\n24/03/02,1", {}, "ambiguous"),
        ("time,value\n13/03/2024,1\n03/14/2024,1", {}, 'line 3.*"dmy"'),
        ("time,value\n13/03/2024,1", {"date_order": "mdy"}, 'line 2.*"mdy"'),
        ("time,value\n2024-03-02,1\n17,1", {}, "line 3.*not a date"),
        ("time,value\n2024-03-02 13:00 PM,1", {}, "impossible time"),
        ("time,value\n12:30,1", {}, "has no date"),
        ("date,time,value\n2024-03-02,1230,1", {}, "could each give the time"),
        ("time,value\n2024-03-02 01:00 IST,1", {}, "unknown time zone"),
        ("time (LST),value\n2024-03-02,1", {}, "timezone = "),
        ("time (GMT 07:00),value\n2024-03-02,1", {}, "timezone = "),
        ("time,value\n2024-03-10 02:30,1", NEW_YORK, "line 2.*clocks changed"),
        ("time,value\n2024-11-03 01:30,1", NEW_YORK, "line 2.*clocks changed"),
        ("time,value\n1709343000,1", {}, "seconds since 1970-01-01"),
        ("time,value\n45353.0625,1", {}, "days since 1899-12-30"),
        ("time (h),value\n1.5,1", {}, "h since 2024-03-01"),
        ("time,value\n2024-03-02,1", {"date_format": "%d.%m.%Y"}, "line 2.*does not fit"),
        ("time,value\n2024-03-02,1", {"date_format": "YYYY-MM-DD"}, "date_format must be"),
    ],
)
def test_a_doubtful_time_is_refused(times, text, options, message):
    with pytest.raises(InputError, match=message):
        times(text, **options)
