"""Measured and simulated plumes, as the benchmarks set them up."""

import numpy as np
import pytest
import tracers
from sparse_network import SparseNetwork


@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize(
    ("options", "lowest", "highest"),
    [
        ({"free": True}, 0.55, 0.6),
        ({}, 0, 0.2),
        ({"subdomains": 3}, 0, 0.2),
        ({"fitted": True}, 0, 0.06),
    ],
)
def test_the_sand_columns_last_sensor_is_predicted(tmp_path, options, lowest, highest):
    assert lowest < tracers.sand_column(tmp_path, **options) < highest


def test_cuts_cost_little_accuracy_with_few_sensors():
    twin = SparseNetwork("rotation", seed=11, steps=80)
    whole, cut = (twin.run(boxes, spread=False)[0] for boxes in (1, 3))
    assert np.isfinite(whole)
    assert cut < 1.15 * whole < 0.6
