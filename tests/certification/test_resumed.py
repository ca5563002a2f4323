"""Certificates that leave the flushed past aside, and go on from a stored state."""

import csv

import numpy as np
import pytest
from helpers import unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.certification import adjoint
from dolfinx_minimax.cli import main

PROBES = [dm.Probe.point("intake", [0.8])]


def river(asked=None, decay=12.0):
    def inflow(x, t):
        if asked is not None:
            asked.append(t)
        return 1 + np.sin(t)

    V = unit_space("interval", 8)
    transport = dm.Transport(V, velocity=2.0, diffusivity=0.05, decay=decay, inflow=inflow)
    limits = dm.Uncertainty(initial=1.0, model=dm.Limit(low=-0.1, high=1, total=5), inflow=0.5)
    return dm.MinimaxFilter(transport, limits, dm.Decomposition.boxes(V.mesh, (2,)), dt=0.04)


def buoy(since, until):
    times = np.arange(since, until, 0.2) + 0.1
    return dm.Readings(times, [0.6], 0.05 + 0.02 * np.sin(times), 0.02)


def test_a_resumed_certificate_needs_no_early_steps_and_loses_nothing(tmp_path):
    state, asked = dm.CertificateState(tmp_path), []
    dm.certify(river(), buoy(0, 3), PROBES, at=3, state=state)
    (whole,) = dm.certify(river(), buoy(0, 3.4), PROBES, at=3.4)
    estimator = river(asked)
    (resumed,) = dm.certify(estimator, buoy(0, 3.4), PROBES, at=3.4, state=state)
    assert min(t for t in asked if t > 0) > 0.5
    assert resumed.estimate == pytest.approx(whole.estimate)
    assert resumed.lower <= whole.lower and whole.upper <= resumed.upper
    assert resumed.upper - resumed.lower == pytest.approx(whole.upper - whole.lower, rel=3e-3)


def test_a_past_that_still_matters_is_bounded_and_not_dropped(tmp_path, monkeypatch):
    (whole,) = dm.certify(river(decay=0.0), buoy(0, 0), PROBES, at=1)
    monkeypatch.setattr(adjoint, "_NEGLIGIBLE", 1e9)
    (cut,) = dm.certify(river(decay=0.0), buoy(0, 0), PROBES, at=1, tight=True)
    assert cut.inflow < 0.9 * whole.inflow
    assert cut.lower < whole.lower and whole.upper < cut.upper


def test_readings_that_a_resumed_certificate_lacks_are_reported(tmp_path, recwarn):
    state = dm.CertificateState(tmp_path)
    dm.certify(river(), buoy(0, 3), PROBES, at=3, state=state)
    dm.certify(river(), buoy(0, 3.2), PROBES, at=3.2, state=state)
    assert not [each for each in recwarn if "no longer given" in str(each.message)]
    with pytest.warns(UserWarning, match=r"\d+ reading\(s\) that the last certificate had"):
        dm.certify(river(), buoy(3.2, 3.4), PROBES, at=3.4, state=state)


CASE = """
mesh = {{ box = [0, 1], cells = 8 }}
transport = {{ velocity = 0.5, diffusivity = 0.05, decay = 9 }}
time = {{ end = {end}, step = 0.1 }}
uncertainty = {{ initial = {{ low = 0, high = "2 - x", total = {total} }}, model = 0.1 }}
sensors = [{{ file = "buoy.csv", noise = 0.01 }}]
probes = [{{ name = "=intake", at = [0.8], limit = 3 }}]
certificate = {{ noise = "Gaussian", tight = true, exceedance = true }}
"""


def test_an_hourly_job_certifies_and_refuses_another_model(tmp_path, capsys):
    def job(end, total=1):
        (tmp_path / "case.toml").write_text(CASE.format(end=end, total=total))
        return main(["certify", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--resume"])

    (tmp_path / "buoy.csv").write_text("time,x,value\n5.9,0.7,0.01\n6.2,0.7,0.0\n")
    assert job(6) == job(6.3) == 0
    assert "=intake stays below 3 between t = 5.9 and t = 6.3 (95%" in capsys.readouterr().out
    (row,) = csv.DictReader((tmp_path / "certificate.csv").read_text().splitlines())
    assert -0.03 < float(row["lower"]) < 0 < float(row["upper"]) < 0.03
    assert job(6.4, total=2) == 2
    assert "total was 1 and is 2" in capsys.readouterr().err


def channel(**limits):
    V = unit_space("interval", 8)
    transport = dm.Transport(V, velocity=2.0, diffusivity=0.05, decay=6.0)
    return dm.MinimaxFilter(transport, dm.Uncertainty(**limits), dt=0.05, spread=False)


def clean_but_for(until, faulty=None, since=0.0):
    times = np.arange(0.1, until, 0.2)
    times = times[times > since]
    values = np.zeros(len(times))
    if faulty is not None:
        values[np.argmax(times > faulty)] = -1
    return dm.Readings(times, [0.6], values, 0.02)


@pytest.mark.filterwarnings("ignore:the readings are inconsistent")
@pytest.mark.parametrize("is_early", [False, pytest.param(True, marks=pytest.mark.parallel)])
def test_a_reading_that_changes_after_its_certificate_is_tested_again(shared_tmp, is_early):
    """Just after the stored state, the bound on the past would explain anything."""
    state, estimator = dm.CertificateState(shared_tmp), channel(inflow=dm.Limit(low=0, high=1))
    assert not dm.certify(estimator, clean_but_for(3), PROBES, at=3, state=state).inconsistencies
    stored = state.tested(estimator).t
    assert 0 < stored < 2.5
    given = estimator, clean_but_for(3, stored if is_early else 2.8), PROBES
    fresh, resumed = dm.certify(*given, at=3), dm.certify(*given, at=3, state=state)
    assert fresh.inconsistencies and resumed.inconsistencies
    assert resumed[0].upper == pytest.approx(fresh[0].upper, rel=3e-3)


def test_readings_that_are_gone_are_counted_from_the_start_too(tmp_path):
    state, estimator = dm.CertificateState(tmp_path), channel(inflow=1.0)
    dm.certify(estimator, clean_but_for(3), PROBES, at=3, state=state)
    with pytest.warns(UserWarning, match=r"^13 reading\(s\) that the last certificate had"):
        dm.certify(estimator, clean_but_for(3, since=2.6), PROBES, at=[0, 3], state=state)


@pytest.mark.parallel
def test_a_generous_high_beside_a_total_does_not_end_the_sweep_early():
    estimator = channel(model=dm.Limit(low=0, high=1e4, total=0.5))
    (whole,), (cut,) = (dm.certify(estimator, None, PROBES, at=4, tight=t) for t in (False, True))
    assert cut.initial > 0
    assert [cut.lower, cut.upper] == pytest.approx(
        [whole.lower, whole.upper], abs=1e-3 * whole.upper
    )
