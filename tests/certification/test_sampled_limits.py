"""Limits that lie between the nodes, or between the times at which they are sampled."""

import numpy as np
import pytest
from helpers import WORLD, unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.certification.sampling import missed_limits

pytestmark = pytest.mark.parallel
CASE = """
mesh = {{ box = [0, 10], cells = 10 }}
transport = {{ velocity = 0.8, diffusivity = 0.5 }}
time = {{ end = 4, step = 0.25 }}
uncertainty = {{ {} }}
probes = [{{ name = "intake", at = [7.3] }}]
"""


def built(folder, limit):
    if WORLD.rank == 0:
        (folder / "case.toml").write_text(CASE.format(limit))
    WORLD.Barrier()
    return dm.Case(folder / "case.toml").build(spread=False)


@pytest.mark.parametrize(
    ("limit", "between"),
    [
        ('initial = "0.1 + where(2.05 < x < 2.1, 5, 0)"', "nodes"),
        ('model = { low = "where(2.05 < x < 2.1, -5, 0)", high = 1 }', "nodes"),
        ('model = "where(2.05 < x < 2.1 and 0.75 < t < 1, 5, 0)"', "nodes"),
        ('model = { low = 0, high = "where(x < 2 and 1 < t < 1.1, 10, 0)" }', "middles"),
        ('inflow = "0.1 + where(1 < t < 1.1, 10, 0)"', "middles"),
        ('model = "where(x < 2.9 and t < 1.1, 6, 0)"', None),
        ('model = "exp(-(x - 2.5 - t)**2 / 2)"', None),
        ('inflow = "where(x < 0.9, 1, 0)"', None),
        ('initial = "where(2.05 < x < 2.1, 0, 5)"', None),
    ],
)
def test_only_a_limit_that_its_samples_miss_is_named(shared_tmp, limit, between):
    found = list(missed_limits(built(shared_tmp, limit), np.linspace(0, 4, 17).tolist()))
    assert len(found) == bool(between)
    for line in found:
        assert limit.split()[0] in line and f"lies between the {between}" in line


@pytest.mark.filterwarnings("ignore:the intervals may be too narrow")
def test_a_certificate_says_that_it_never_saw_a_limit():
    transport = dm.Transport(unit_space("interval", 6), velocity=0.0)
    limits = dm.Uncertainty(initial=lambda x: 1.0 * (abs(x[0] - 0.41) < 1e-3))
    estimator = dm.MinimaxFilter(transport, limits, dt=1, spread=False)
    (line,) = dm.certify(estimator, None, [dm.Probe.total("mass")], at=1).assumptions
    assert "the initial uncertainty is 0 wherever it was sampled" in line
