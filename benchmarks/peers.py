"""Other filters for the paper's experiments. Each yields its estimate, as a grid, step by step.

They use bilinear elements on the same mesh, built from one-dimensional matrices because the flow
is uniform in space. That costs them far less than the general assembly costs the product.
"""

import os
import tempfile

import numpy as np
from paper_experiment import DIFFUSIVITY, DT, NODES_PER_UNIT, NOISE
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

H, VARIANCE = 1 / NODES_PER_UNIT, NOISE**2 / 3


class Grid:
    """``M`` and ``S`` on a rectangle with this many nodes along each axis, with upwind inflow."""

    def __init__(self, shape, stabilisation=0.0):
        x, y = map(along_line, shape)
        self.mass = sparse.kron(x["mass"], y["mass"], "csr")
        self._parts = [
            {name: sparse.kron(matrix, y["mass"], "csr") for name, matrix in x.items()},
            {name: sparse.kron(x["mass"], matrix, "csr") for name, matrix in y.items()},
        ]
        self._stabilisation = stabilisation

    def operator(self, velocity):
        damping = self._stabilisation * H**2 * np.hypot(*velocity)
        return -sum(
            mu * part["slope"]
            + abs(mu) * part["low" if mu > 0 else "high"]
            + DIFFUSIVITY * part["stiffness"]
            + damping * part["kinks"]
            for mu, part in zip(velocity, self._parts, strict=True)
        )


def along_line(n):
    mean = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=(n - 1, n))
    slope = sparse.diags_array([-1 / H, 1 / H], offsets=[0, 1], shape=(n - 1, n))
    kinks = sparse.diags_array([1 / H, -2 / H, 1 / H], offsets=[0, 1, 2], shape=(n - 2, n))
    return {
        "mass": H * (mean.T @ mean + H**2 / 12 * slope.T @ slope),
        "slope": H * mean.T @ slope,
        "stiffness": H * slope.T @ slope,
        "kinks": kinks.T @ kinks,
        "low": sparse.diags_array(np.eye(n)[0]),
        "high": sparse.diags_array(np.eye(n)[-1]),
    }


def flow(experiment, step):
    velocity = experiment.velocity
    return velocity(None, (step + 0.5) * DT) if callable(velocity) else velocity


def plain_paper(experiment, twin):
    """A 2n Möbius solve and an n filter solve for every subdomain and step, swept downwind."""
    side, limits, gamma = NODES_PER_UNIT + 1, experiment.paper_uncertainty, 1 + DT
    square = Grid((side, side))
    mass = square.mass.toarray()
    n, inverse, line = len(mass), np.linalg.inv(mass), along_line(side)["mass"].toarray()
    identity, boxes = np.eye(n), list(np.ndindex(*experiment.size))
    sigma = dict.fromkeys(boxes, gamma * limits.initial**2 * inverse)
    u, b, w = (
        dict.fromkeys(boxes, np.zeros(n)),
        gamma * limits.model**2 * inverse,
        mass / (gamma * VARIANCE),
    )
    for step in range(len(twin.readings)):
        velocity, middles = flow(experiment, step), {}
        signs = np.where(np.array(velocity) > 0, 1, -1)
        a, estimate = inverse @ square.operator(velocity), np.empty(twin.shape)
        for box in sorted(boxes, key=lambda box, signs=signs: signs @ box):
            nodes = tuple(slice(NODES_PER_UNIT * i, NODES_PER_UNIT * i + side) for i in box)
            load = np.zeros((side, side))
            for axis, sign in enumerate(signs):
                if (
                    upwind := middles.get(tuple(box - sign * np.eye(2, dtype=int)[axis]))
                ) is not None:
                    trace = upwind.take(-1 if sign > 0 else 0, axis)
                    np.moveaxis(load, axis, 0)[0 if sign > 0 else -1] += (
                        abs(velocity[axis]) * line @ trace
                    )
            d = w * bool(experiment.observed(np.add(box, 0.5)))
            start = np.vstack([sigma[box] * (1 + DT if step and d.any() else 1), identity])
            system = np.eye(2 * n) - DT / 2 * np.block([[a, b], [d, -a.T]])
            end = 2 * np.linalg.solve(system, start) - start
            sigma[box] = np.linalg.solve(end[n:].T, end[:n].T)
            gain = (start[:n] + sigma[box]) / 2 @ d
            right = u[box] + DT / 2 * (
                inverse @ load.ravel() + gain @ twin.readings[step][nodes].ravel()
            )
            middle = np.linalg.solve(identity - DT / 2 * (a - gain), right)
            middles[box], u[box] = middle.reshape(side, side), 2 * middle - u[box]
            estimate[nodes] = u[box].reshape(side, side)
        yield estimate


def filterpy_kalman(experiment, twin):
    """FilterPy's Kalman filter on the whole mesh. It keeps the first step's dense propagator."""
    from filterpy.kalman import KalmanFilter

    grid = Grid(twin.shape, stabilisation=0.01)
    mass, half = grid.mass.toarray(), DT / 2 * grid.operator(flow(experiment, 0)).toarray()
    kalman = KalmanFilter(dim_x=len(mass), dim_z=len(twin.observed))
    kalman.F, kalman.H = np.linalg.solve(mass - half, mass + half), np.eye(len(mass))[twin.observed]
    kalman.P, kalman.Q, kalman.R = 9 * kalman.P, 0.01 * kalman.Q, VARIANCE * kalman.R
    for readings in twin.readings:
        kalman.predict()
        kalman.update(readings.ravel()[twin.observed])
        yield kalman.x.reshape(twin.shape)


def dapper_letkf(experiment, twin, *, radius, noise, length, batch):
    """DAPPER's LETKF analysis with 40 members, without the statistics that DAPPER would gather.

    The localisation radius, the noise's correlation length and the side of a batch are in cells.
    """
    os.environ.setdefault("DAPPER_DATA_ROOT", tempfile.gettempdir())
    os.environ.setdefault("DAPPER_LIVEPLOTTING", "no")
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.matrices import CovMat

    grid, rng = Grid(twin.shape, stabilisation=0.01), np.random.default_rng(0)

    def perturbations():
        fields = ndimage.gaussian_filter(
            rng.standard_normal((40, *twin.shape)), (0, *[length / 2**0.5] * 2)
        )
        fields -= fields.mean(axis=0)
        return fields.reshape(40, -1) / fields.std()

    localiser = nd_Id_localization(twin.shape, (batch, batch), twin.observed, periodic=False)
    batches, taper = localiser(radius, "x2y", "GC")
    covariance, members = CovMat(np.full(len(twin.observed), VARIANCE), "diag"), 3 * perturbations()
    for step, readings in enumerate(twin.readings):
        half = DT / 2 * grid.operator(flow(experiment, step))
        members = splu((grid.mass - half).tocsc()).solve((grid.mass + half) @ members.T).T
        members += noise * perturbations()
        seen, y = members[:, twin.observed], readings.ravel()[twin.observed]
        members, _ = local_analyses(members, seen, covariance, y, batches, taper)
        yield members.mean(axis=0).reshape(twin.shape)
