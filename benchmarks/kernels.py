"""The split Riccati step's rate of arithmetic, against that of a matrix product."""

import timeit

import numpy as np
import peers
from scipy import sparse
from scipy.linalg import blas

from dolfinx_minimax.estimation.riccati.dense import Dense
from dolfinx_minimax.estimation.riccati.propagator import BandedPropagator, DensePropagator
from dolfinx_minimax.estimation.riccati.steppers import split_forecast, split_update


def fastest(work):
    return min(timeit.repeat(work, number=3, repeat=15)) / 3


def riccati():
    # Until a large array has been freed, glibc gives each step's temporaries back to the
    # system, and the next step pays page faults for them.
    np.empty(2**21)
    for side in (16, 32):
        measure(side)


def measure(side):
    """Every node is read, and the propagator is that of a steady flow, and so made only once."""
    n, band, grid = side**2, 2 * side, peers.Grid((side, side), stabilisation=0.01)
    operator, seen = grid.operator((0.2, 0.1)), sparse.eye_array(n, format="csr")
    sigma = Dense(np.eye(n) + 0.1)
    peak = 2 * n**3 / fastest(lambda: blas.dgemm(1.0, sigma.array, sigma.array))
    update = (1 / 3 + 1 + 1) * n**3  # Cholesky, triangular solve, symmetric product
    for name, propagator, forecast in (
        ("dense", DensePropagator(grid.mass, operator, 0.1), 4 * n**3),
        (
            "banded",
            BandedPropagator(grid.mass, operator, 0.1, band),
            20 * band * n**2 - 16 * band**2 * n,
        ),
    ):

        def step(propagator=propagator):
            ahead = split_forecast(sigma, propagator, sigma.array.T, 0.1)
            split_update(sigma, propagator, ahead, np.ones(n), seen)

        seconds = fastest(step)
        share = (forecast + update) / seconds / peak
        print(
            f"Riccati step, n = {n}, {name}: {share:.0%} "
            f"of dgemm's {peak / 1e9:.0f} Gflop/s, {seconds * 1e3:.1f} ms"
        )
