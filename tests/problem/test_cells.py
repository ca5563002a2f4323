"""The arithmetic on many small matrices, against LAPACK."""

import numpy as np
import pytest

from dolfinx_minimax.problem.cells import definite_inverses


@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_inverses_hold_for_the_matrices_of_thin_cells_too(size):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.standard_normal((50, size, size)))[0]
    matrices = axes * 10 ** rng.uniform(-4, 4, (50, 1, size)) @ axes.swapaxes(1, 2)
    expected = np.linalg.inv(matrices)
    errors = np.abs(definite_inverses(matrices) - expected).max(axis=(1, 2))
    assert (errors <= 1e-7 * np.abs(expected).max(axis=(1, 2))).all()
