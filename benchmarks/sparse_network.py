"""A twin experiment with 40 point sensors, four unknown plumes and a velocity that is 10% wrong."""

import dataclasses
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_minimax as dm

DT, WIDTH, NOISE, SENSORS = 0.1, 0.2, 0.02, 40


@dataclasses.dataclass
class SparseNetwork:
    """On [0, 3]², in the loop's flow (``"loop"``) or a steady rotation (``"rotation"``).

    The loop carries plumes out and in again. A smaller circle (``"sway"``) keeps them inside.

    The filter's velocity is the true one times ``faster``, and turned by ``degrees``.
    """

    flow: str
    seed: int
    steps: int = 200
    faster: float = 1.1
    degrees: float = 0.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self._centres = rng.uniform(-0.9, 0.9, (4, 2))
        self.times = DT * np.arange(1, self.steps + 1)
        self._places = rng.uniform(0, 3, (SENSORS, 2))
        exact = np.concatenate([self.truth(self._places.T, t) for t in self.times])
        self._values = exact + NOISE * rng.standard_normal(len(exact))

    def velocity(self, x, t):
        if self.flow == "loop":
            return 0.12 * np.sin(t / 10), 0.24 * np.cos(t / 5)
        if self.flow == "sway":
            return 0.2 * np.cos(t / 3), 0.2 * np.sin(t / 3)
        return 0.2 * (1.5 - x[1]), 0.2 * (x[0] - 1.5)

    def truth(self, x, t):
        if self.flow == "loop":
            drift = 0.6 + 1.2 * (1 - np.cos(t / 10)), 1.5 + 1.2 * np.sin(t / 5)
            centres = self._centres * (1, 0.4) + drift
        elif self.flow == "sway":
            centres = 0.5 * self._centres + (1.5 + 0.6 * np.sin(t / 3), 1.5 - 0.6 * np.cos(t / 3))
        else:
            cos, sin = np.cos(0.2 * t), np.sin(0.2 * t)
            centres = 1.5 + self._centres @ [[cos, sin], [-sin, cos]]
        return sum(
            np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * WIDTH**2)) for a, b in centres
        )

    def readings(self, spikes=0.0):
        """With this share of the readings replaced by spikes of 2 to 20 times a plume's height."""
        rng, values = np.random.default_rng([self.seed, 1]), self._values.copy()
        spiked = rng.random(len(values)) < spikes
        values[spiked] = rng.uniform(2, 20, spiked.sum())
        places = np.tile(self._places, (self.steps, 1))
        return dm.Readings(np.repeat(self.times, SENSORS), places, values, NOISE)

    def wrong_velocity(self, x, t):
        u, v = self.velocity(x, t)
        turned = self.faster * np.exp(1j * np.radians(self.degrees)) * (u + 1j * v)
        return turned.real, turned.imag

    def filter(self, boxes, cells=36, limits=None, **options):
        square = mesh.create_rectangle(
            MPI.COMM_WORLD, [(0, 0), (3, 3)], [cells] * 2, mesh.CellType.quadrilateral
        )
        transport = dm.Transport(
            fem.functionspace(square, ("Lagrange", 1)),
            velocity=self.wrong_velocity,
            diffusivity=1e-5,
        )
        decomposition = boxes and dm.Decomposition.boxes(square, (boxes, boxes))
        # The wrong velocity, up to 0.03, times the slope of two plumes that overlap, up to 6.
        uncertainty = dm.Uncertainty(
            **{"initial": 1.0, "model": 0.2, "length": 0.25} | (limits or {})
        )
        return dm.MinimaxFilter(transport, uncertainty, decomposition, dt=DT, **options)

    def run(self, boxes, cells=36, spikes=0.0, since=0, **options):
        """Return the error from step ``since`` on, and the filter's seconds, set-up included."""
        readings, began = self.readings(spikes), time.perf_counter()
        estimator = self.filter(boxes, cells, **options)
        states = list(estimator.run(readings, until=self.times[-1]))
        seconds, V = time.perf_counter() - began, estimator.transport.V
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
        truths = np.array([self.truth(x, t) for t in self.times])
        errors = np.array([state.estimate.x.array[: x.shape[1]] for state in states]) - truths
        error, size = np.sqrt(V.mesh.comm.allreduce(np.sum(np.square([errors, truths]), axis=2)))
        return error[since:].sum() / size[since:].sum(), seconds
