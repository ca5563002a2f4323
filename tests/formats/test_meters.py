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
        ("time,u,v\n5,0,0\n9,1,1\n", {}, "a value is needed at t = 0"),
    ],
)
def test_a_record_that_could_be_misread_is_refused(tmp_path, text, options, message):
    with pytest.raises(dm.InputError, match=message):
        read(tmp_path, text, **options)
