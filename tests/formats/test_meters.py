"""The records of wind and current meters."""

import numpy as np
import pytest

import dolfinx_minimax as dm


def read(tmp_path, text, t=0.0, **options):
    (tmp_path / "meter.csv").write_text(text)
    return dm.read_meter(tmp_path / "meter.csv", **options)(np.zeros((3, 1)), t)[:, 0]


def test_components_are_linear_between_whole_records(tmp_path):
    text = "time,u,v,w\n0,1,2,3\n5,,9,9\n10,3,0,1\n"
    assert read(tmp_path, text, 5.0) == pytest.approx([2, 1])
    assert read(tmp_path, text, 5.0, dimension=3) == pytest.approx([2, 1, 2])
    assert read(tmp_path, text, 99.0, outside="hold") == pytest.approx([3, 0])


@pytest.mark.parametrize(("direction", "sign"), [("from", -1), ("towards", 1)])
def test_a_direction_is_a_compass_bearing_and_turns_through_north(tmp_path, direction, sign):
    text = "time,Wind speed (km/h),Wind direction (deg)\n0,36,90\n10,36,350\n20,36,10\n30,0,\n"
    found = [read(tmp_path, text, t, direction=direction) for t in (0, 15, 30)]
    expected = [[10, 0], [0, 10 * np.cos(np.radians(10))], [0, 0]]
    assert np.array(found) == pytest.approx(sign * np.array(expected))


def test_columns_and_units_can_be_named(tmp_path):
    options = {"columns": {"u": "a", "v": "b"}, "units": "cm/s"}
    assert read(tmp_path, "time;b;a\n0;2,5;1\n1;0;0\n", **options) == pytest.approx([0.01, 0.025])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,speed,direction\n0,1,90\n", {}, '"from".*"towards"'),
        ("time,speed,direction\n0,1,90\n", {"direction": "to"}, '"from" or "towards"'),
        ("time,speed,direction\n0,1,400\n", {"direction": "from"}, "no direction"),
        ("time,u,v\n0,1,1\n", {"direction": "from"}, "no column is called speed"),
        ("time,u\n0,1\n", {}, "no column is called v"),
        ("time,u (furlongs),v\n0,1,1\n", {}, "not a known speed"),
        ('time,"u, Bft",v\n0,1,1\n', {}, "not a known speed.*convert"),
        ("time,u (2 m) [m/s],u (9 m) [m/s],v\n0,1,2,1\n", {}, "could each give u"),
        ("time,u,v,w (a),w (b)\n0,1,2,1,1\n", {"dimension": 3}, "could each give w"),
        ('time,speed,"dir, rad"\n0,1,1\n', {"direction": "from"}, "in radians"),
        ("time,u,v\n0,1,1\n", {"outside": 2.0}, '"hold" or 0'),
        ("time,u,v\n5,0,0\n9,1,1\n", {}, "a value is needed at t = 0"),
    ],
)
def test_a_record_that_could_be_misread_is_refused(tmp_path, text, options, message):
    with pytest.raises(dm.InputError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("Speed, cm/s", 0.01),
        ("speed_cm_s", 0.01),
        ("speed [cm s⁻¹]", 0.01),
        ("Wind Speed km/h", 1 / 3.6),
        ("speed (10 min avg) [kph]", 1 / 3.6),
        ("windspeedmph", 0.44704),
        ("speed_knots", 1852 / 3600),
        ("speed (ms-1)", 1),
        ("speed (mms-1)", 0.001),
        ("Speed, mean", 1),
    ],
)
def test_a_unit_counts_wherever_the_heading_has_it(tmp_path, heading, scale):
    text = f'time,"{heading}",direction\n0,10,90\n'
    assert read(tmp_path, text, direction="towards") == pytest.approx([10 * scale, 0])


@pytest.mark.parametrize(
    "text",
    [
        "time,speed,direction (deg),direction (std)\n0,1,90,5\n",
        "time,speed [m/s] avg,speed [m/s] max,direction\n0,1,9,90\n",
        "time,speed (m/s),speed (cm/s),direction\n0,1,100,90\n",
    ],
)
def test_spreads_and_extremes_are_passed_over(tmp_path, text):
    assert read(tmp_path, text, direction="towards") == pytest.approx([1, 0])


@pytest.mark.parametrize(("name", "later"), [("Depth (m)", 9.1), ("Tiefe", 9), ("x", 9)])
def test_rows_of_several_places_are_not_averaged(tmp_path, name, later):
    text = f"time,{name},u,v\n0,1,2,0\n0,9,4,0\n5,1,2,0\n5,{later},4,0\n"
    with pytest.raises(dm.InputError, match=f'differ in column "{name[:5]}.*where'):
        read(tmp_path, text)
    assert read(tmp_path, text, where={name: "1"}) == pytest.approx([2, 0])
    assert read(tmp_path, text, where={name: [1, 9]}) == pytest.approx([3, 0])


def test_samples_under_a_coarse_clock_are_averaged_and_may_end_in_still_water(tmp_path):
    text = "time,depth,temp,u,v\n0,1,7.1,2,0\n0,1,7.2,4,0\n5,2,7.3,2,0\n"
    assert read(tmp_path, text) == pytest.approx([3, 0])
    assert read(tmp_path, text, 9.0, outside=0.0) == pytest.approx([0, 0])
