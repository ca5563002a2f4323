"""What changes the meaning of a row under an unusual name: flags, limits, labels and zones."""

from datetime import UTC, datetime

import netcdf_samples as nc
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_minimax as dm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ORIGIN = datetime(2024, 1, 1, tzinfo=UTC)
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(source, value=None, **options):
        if isinstance(source, str):
            (tmp_path / "table").write_text(source.replace("|", "\n"))
            source = tmp_path / "table"
        elif isinstance(source, dict):
            clock = {"time": ("time", [1.0, 2, 3], nc.HOURS)}
            source = nc.write(tmp_path / "a.nc", clock | source, **options.pop("notes", {}))
        options["columns"] = options.get("columns", {}) | ({"value": value} if value else {})
        return dm.read_readings(source, **{"noise": 0.3, "at": 0, "origin": ORIGIN} | options)

    return read


@pytest.mark.parametrize(
    ("value", "name", "good", "bad"),
    [
        *((f"salt{unit}", "salt_qc", 1, 4) for unit in ("_psu", " (ppt)", "PSU")),
        ("Salinity", "sal_flag", 1, 3),
        ("water_quality", "water_quality_flag", 1, 4),
        ("NO3", "NO3QC", 1, 4),
        ("pH", "pHFlag", 1, 4),
        *(
            ("salt", name, 1, 4)
            for name in (
                *("SaltFlag", "salt.qc", "Salt (psu) QC", "salt_qc_primary_flag", "status"),
                *("aggregate_flag", "qc_status", "salt_qc_spike_test"),
            )
        ),
        ("salt", "data_quality", "Good", "Poor"),
        ("salt", "status", "Provisional", "error"),
        ("salt", "qualifier", "J", "suspect"),
        ("salt", "is_valid", "True", "False"),
        *(
            ("salt", "flag", "no error", bad)
            for bad in ("not valid", "unacceptable", "NotAccepted", "below_valid_range")
        ),
    ],
)
def test_flags_are_found_by_the_words_of_their_name(read, value, name, good, bad):
    text = f"time,temp_c,temp_qc,{value},{name}|1,9,4,5,{good}|2,9,1,6,{bad}"
    assert_array_equal(read(text, value).values, [5, nan])


@pytest.mark.parametrize(
    "text",
    [
        "time,temp,temp_air,temp_air_qc|1,5,9,4",
        "time,temp,temp_qc_tests|1,5,2242",
        "time,temp,QC,salt,QC.1|1,5,1,9,4",
        "time,salt,QC,temp,QC.1|1,9,4,5,1",
        "time,QC,salt,QC,temp|1,4,9,1,5",
        "time,temp,battery_status,Cd,Nd|1,5,bad,<0.1,<0.2",
        "time,temp,remarks|1,5,bad weather below the weir",
        "time,temp,temp_cd|1,5,4",
        "time,a,lead,b,temp,c,zinc|1,<,1,,5,<,1",
        "time,lead,a,temp,b|1,1,<,5,|2,1,,,<",
        "time,temp,status|1,5,below limit",
    ],
)
def test_what_is_about_something_else_is_ignored(read, text):
    assert read(text, "temp", detection_limit=1).values[0] == 5


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,temp,wt_qc|1,5,4", {}, 'flag = "wt_qc"'),
        ("time,temp,review_qualifier|1,5,U", {}, 'flag = "review_qualifier"'),
        ("time,temp,detection_limit_flag|1,5,N", {}, "flag = "),
        ("time,temp,sign,depth|1,5,<,1", {}, 'flag = "sign"'),
        ("time,temp|1,5", {"good_flags": [1]}, "no effect.*flag = "),
        ("time,temp,flag|1,5,Unapproved", {}, "good_flags"),
        ("time,temp,status|1,5,6", {}, "good_flags"),
        ("time,temp,validity|1,5,-1", {}, "good_flags"),
    ],
)
def test_a_flag_in_doubt_gets_a_warning(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text, "temp", **options).values[0] == 5


def test_good_flags_choose_among_qualifiers(read):
    assert_array_equal(read("time,q,q_cd|1,5,A|2,6,P", "q", good_flags=["A"]).values, [5, nan])


def test_known_words_count_beside_unknown_ones(read):
    with pytest.warns(UserWarning, match='"fair", whose'):
        assert_array_equal(read("time,value,quality|1,5,fair|2,6,bad").values, [5, nan])


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize(
    ("name", "measured", "below"),
    [
        ("lab_qualifier", "J", "U"),
        ("Qual", "", "UJ"),
        ("ResultQualCode", "=", "ND"),
        ("flag", "J", "U"),
        ("detect_flag", "Y", "N"),
        ("not_detected", "no", "yes"),
        ("censored", "FALSE", "TRUE"),
        ("Vorzeichen", "=", "<"),
    ],
)
def test_a_column_marks_non_detects(read, name, measured, below, is_named):
    columns = {"flag": name} if is_named else {}
    readings = read(f"time,{name},zinc|1,{measured},5|2,{below},0.8", columns=columns)
    assert_array_equal([readings.values, readings.below_limit], [[5, 0.4], [0, 1]])


def test_a_sign_may_first_come_late(read):
    assert read("time,,result|" + "1,,5|" * 300 + "2,<,0.8").values[-1] == 0.4


def test_a_limit_has_its_own_unit(read):
    assert_allclose(read("time,result,MDL (µg/L),unit|1,ND,50,mg/L").values, [0.025])
    assert_allclose(read("time,result (ppb),LOD_mg_L|1,ND,0.05").values, [25])
    with pytest.raises(dm.InputError, match="convert the limit"):
        read("time,result (mg/L),MDL (umol/L)|1,ND,50")


def two_series(name, *labels):
    rows = [f"{n // 2},{labels[n % len(labels)]},{n}" for n in range(8)]
    return "|".join([f"time,{name},value", *rows])


@pytest.mark.parametrize(
    ("name", "labels"),
    [("_field", ("Cl", "NO3")), ("pcode", ("00618", "00940")), ("channel", ("1", "2"))],
)
def test_repeated_times_with_few_labels_are_several_series(read, name, labels):
    text = two_series(name, *labels)
    with pytest.raises(dm.InputError, match=f'where = {{ "{name}" = "{labels[0]}"'):
        read(text)
    assert_array_equal(read(text, where={name: labels[1]}).values, [1, 3, 5, 7])
    assert len(read(text, where={name: labels})) == 8


def test_stations_under_any_name_do_not_merge(read):
    with pytest.raises(dm.InputError, match='station = "Location"'):
        read("time,Location,value|1,Weir,5|1,Pier,6")
    assert len(read("time,x,Location,value|1,0,Weir,5|1,9,Pier,6", at=None)) == 2
    with pytest.raises(dm.InputError, match="several series"):
        read("time,x,kind,value|1,0,a,5|1,0,b,6", at=None)
    with pytest.warns(UserWarning, match="several series"):
        read("time,kind,value|0,b,6|" + "|".join(f"{t},a,5" for t in range(30)))


@pytest.mark.parametrize(
    "column",
    [
        ("Rep", "1", "2"),
        ("bottle", "A", "B"),
        ("type", "Routine", "Field duplicate"),
        ("barcode", *"abcdefgh"),
        ("temp", 9.1, 9.2, 9.2, 9.2, 9.3, 9.2, 9.3, 9.1),
    ],
)
def test_replicates_are_one_series(read, column):
    assert_array_equal(read(two_series(*column)).values, range(8))


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{title}|time,value|2024-01-01 07:00,1"
            for title in (
                *("tz: Etc/GMT+5", "Zone: -05:00", "Offset: -5 h", "LoggerTimeZone=EST"),
                "Exported 2024-03-02 10:00 PST, all times in EST",
            )
        ),
        "Zone: 33N|Offset: -0.5|Date: today, Site: PORT|time,value|2024-01-01 12:00,1",
        *(f"{name},value|2024-01-01 07:00,1" for name in ("DateTimeEST", "Time (Etc/GMT+5)")),
        *(f"{name},value|2024-01-01 12:00,1" for name in ("MSMT_DATE", "time_out", "created_at")),
        *(f"time,{name},value|2024-01-01 07:00,-5,1" for name in ("zone", "tzone")),
        "datetime_utc,timezone,salt|2024-01-01 12:00,America/New_York,1",
        "Date,Time (GMT),UTC offset,value|2024-01-01,12:00,-5,1",
    ],
)
def test_zones_in_further_places(read, text):
    assert_array_equal(read(text).times, [12 * 3600])


@pytest.mark.parametrize(
    "head",
    [
        *("LocalDateTime", "TimestampLocal", "datetime_ET", "datetime_sgt", "Time (-5)"),
        *("Times in HKT|time", "TimeZoneOffset=-300|time", "Heure locale|time"),
    ],
)
def test_what_seems_a_zone_needs_the_option(read, head):
    text = f"{head},value|2024-01-01 07:00,1"
    with pytest.raises(dm.InputError, match="timezone = "):
        read(text)
    assert_array_equal(read(text, timezone="-05:00").times, [12 * 3600])


def test_the_zone_of_netcdf_stations(read):
    dye = {"dye": ("time", [5.0, 6, 7], {})}
    assert read(dye, timezone="-05:00").times[0] == 6 * 3600
    assert read(dye, notes={"time_zone": "EST"}).times[0] == 6 * 3600
    local = {"time": ("time", [1.0, 2, 3], nc.HOURS | {"long_name": "local time"})}
    with pytest.raises(dm.InputError, match="timezone = "):
        read(dye | local)
    in_utc = {"time": ("time", [1.0, 2, 3], {"units": "hours since 2024-01-01 00:00 UTC"})}
    assert read(dye | in_utc, timezone="-05:00").times[0] == 3600


@pytest.mark.parametrize(
    ("name", "flags", "notes"),
    [
        ("state", [0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "good outside_valid_range"}),
        ("bits", [0, 3, 1], {"flag_masks": [1, 2], "flag_meanings": "interpolated sensor_failure"}),
        ("dye_qc_agg", [1, 4, 2], {}),
        ("dye_flag", [1, 4, 2], {}),
    ],
)
def test_netcdf_flags_linked_or_named(read, name, flags, notes):
    variables = {
        "dye": ("time", [5.0, 6, 7], {"ancillary_variables": name} if notes else {}),
        name: ("time", flags, notes),
        **dict.fromkeys(["salt", "salt_qc"], ("time", [4, 4, 4], {})),
    }
    assert_array_equal(read(variables, "dye").values, [5, nan, 7])


def test_a_long_table_in_netcdf(read):
    labels = np.array([[*"Cl"], [*"Br"], [*"Cl"]], "S1")
    variables = {"dye": ("time", [5.0, 6, 7], {}), "parameter": ("time n", labels, {})}
    with pytest.raises(dm.InputError, match='"Br", "Cl"'):
        read(variables)
    assert_array_equal(read(variables, where={"parameter": "Cl"}).values, [5, 7])


def test_merged_cells_and_notes_in_a_workbook(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["parameter", "time", "value"])
    for hour, label in enumerate(["Cl", None, "Br", None]):
        book.active.append([label, datetime(2024, 1, 1, hour), 5 + hour])
    for cells in ("A2:A3", "A4:A5"):
        book.active.merge_cells(cells)
    book.create_sheet("Notes").append(["All times in PST"])
    book.save(tmp_path / "a.xlsx")
    readings = read(tmp_path / "a.xlsx", where={"parameter": "Br"})
    assert_array_equal([readings.times / 3600, readings.values], [[10, 11], [7, 8]])
    with pytest.warns(UserWarning, match="label above"):
        read("parameter,time,value|Cl,1,5|,2,6|Br,1,7|,2,8", where={"parameter": "Br"})


def test_times_of_day_without_a_colon(read):
    text = "Date,Time,value|2024-01-01,{},1|2024-01-01,{},2"
    assert_array_equal(read(text.format(15, 1315)).times / 60, [15, 795])
    for seconds in ((0, 600), (600, 1290)):
        with pytest.raises(dm.InputError, match="could each give the time"):
            read(text.format(*seconds))


def test_periods_count_from_their_start(read):
    pandas = pytest.importorskip("pandas")
    series = pandas.Series([5, 6], pandas.period_range("2024-01-01", periods=2, freq="D"))
    assert_array_equal(read(series).times, [0, 86400])


def test_readings_at_several_depths_all_count_with_a_warning(tmp_path):
    rows = "".join(f"{t},0.5,{depth},{t + depth}\n" for t in (1, 2, 3) for depth in (1, 5))
    (tmp_path / "profile.csv").write_text("time,x,sample depth,value\n" + rows)
    with pytest.warns(UserWarning, match='differ in column "sample depth"'):
        readings = dm.read_readings(tmp_path / "profile.csv", noise=1)
    assert readings.values.tolist() == [2, 6, 3, 7, 4, 8]
