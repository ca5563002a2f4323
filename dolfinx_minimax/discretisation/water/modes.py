"""The shapes that the error of a flow may take."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.nodes import Nodes

_EXPLAINED, _MOST_MODES = 0.95, 30  # the share of the smooth error's energy that modes are to hold
_SAMPLES = 48  # along each axis, for the eigenfunctions of the correlation
_SHARE = math.sqrt(1 / 3)  # of the size, for the flow's speed, its direction and the smooth error
_NOTHING = 1e-6  # of a mode, which the walls leave


class FlowModes:
    """Velocities at the nodes, of which the flow's error is a sum. Collective, as are its methods.

    The first few follow the flow: a change of its speed, and one of its direction. A flow that is
    not balanced also has its own divergent part. The rest are steady: the leading eigenfunctions
    of a stream function with a Gaussian correlation.

    Args:
        nodes: Where they are given.
        size: The root mean square of the error.
        lengths: Its correlation length along each axis.
        solenoidal: Returns the nodal part of a cellwise velocity that keeps the mass.
        is_balanced: Whether the flow is.

    Attributes:
        shapes: By node, axis and mode.
        following: How many of them follow the flow.
    """

    def __init__(
        self,
        nodes: Nodes,
        size: float,
        lengths: np.ndarray,
        solenoidal: Callable[[np.ndarray], np.ndarray],
        *,
        is_balanced: bool,
    ):
        self._nodes, self._size, self._solenoidal = nodes, size, solenoidal
        self._is_balanced, self._turns = is_balanced, nodes.cells.dimension > 1
        self.following = 1 + self._turns + (not is_balanced)
        given = _eddies(nodes.positions, nodes.cells.extent, lengths)
        kept = np.stack([solenoidal(nodes.on_cells(each)) for each in given], axis=2)
        before, after = (self.mean_squares(each).sum() for each in (np.stack(given, axis=2), kept))
        kept *= _SHARE * size / math.sqrt(after) if after > _NOTHING**2 * before else 0
        self.shapes = np.dstack([np.zeros((*kept.shape[:2], self.following)), kept])

    def follow(self, velocity: np.ndarray) -> None:
        """Take the given flow of a step, which is cellwise."""
        solenoidal = self._solenoidal(velocity)
        shapes = [solenoidal, *([self._solenoidal(_turned(velocity))] if self._turns else [])]
        if not self._is_balanced:
            shapes[0] = self._nodes.average(velocity)
            shapes.append(shapes[0] - solenoidal)
        self.shapes[..., : self.following] = np.stack(shapes, axis=2)
        self._strengths = np.sqrt(self.mean_squares(self.shapes[..., : self.following]))

    def precisions(self) -> np.ndarray:
        """Return one over the variance of each coefficient that gives the error its size now."""
        precisions = np.ones(self.shapes.shape[2])
        precisions[: self.following] = (self._strengths / (_SHARE * self._size)).clip(1) ** 2
        return precisions

    @property
    def speed(self) -> float:
        """The root mean square of the flow, or of its error if that is more. Not collective."""
        return max(float(self._strengths[0]), self._size)

    def split(self, velocity: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return a multiple of the given flow, and a correction that has to be made solenoidal."""
        if self._is_balanced:
            return [velocity, self._nodes.on_cells(self.shapes @ coefficients)]
        # The divergent part is the flow less its solenoidal part.
        faster, divergent = coefficients[[0, self.following - 1]]
        others = np.delete(self.shapes, [0, self.following - 1], axis=2)
        others = self._nodes.on_cells(others @ np.delete(coefficients, [0, self.following - 1]))
        return [(1 + faster + divergent) * velocity, others - divergent * velocity]

    def mean_squares(self, shapes: np.ndarray) -> np.ndarray:
        """Return the mean over the mesh of each of some shapes' squared speed."""
        nodes = self._nodes
        sums = np.einsum("n,nam,nam->m", nodes.fold(nodes.shares), shapes, shapes)
        return total(nodes.comm, sums) / nodes.cells.volume


def _turned(velocity: np.ndarray) -> np.ndarray:
    """Return the horizontal flow, turned to the left by a right angle."""
    turned = np.zeros(velocity.shape)
    turned[..., 0], turned[..., 1] = -velocity[..., 1], velocity[..., 0]
    return turned


def _eddies(positions: np.ndarray, extent: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """Return the curls of the stream functions that hold most of the error's energy."""
    if (dimension := len(extent)) == 1:
        return [np.ones(positions.shape)]
    axes = [_Eigenfunctions(e / length) for e, length in zip(extent, lengths, strict=True)]
    found = []
    for orders in itertools.product(*(range(axis.count) for axis in axes)):
        variance = math.prod(axis.variances[k] for axis, k in zip(axes, orders, strict=True))
        for pair in itertools.combinations(range(dimension), 2):
            (a, b), slopes = pair, [axes[axis].slopes[orders[axis]] for axis in pair]
            energy = variance * (lengths[a] ** 2 * slopes[1] + lengths[b] ** 2 * slopes[0])
            found.append((energy, orders, pair))
    # Equal energies, as on a square, are kept or dropped together.
    whole = sum(energy for energy, *_ in found)
    shares = np.array([energy / whole for energy, *_ in found], dtype=np.float32)
    ranked = np.sort(shares)[::-1]
    least = ranked[min(int(np.cumsum(ranked).searchsorted(_EXPLAINED)), _MOST_MODES - 1)]
    eddies, places = [], (positions / lengths).T
    for _, orders, (a, b) in itertools.compress(found, shares > least * (1 - 1e-4)):
        factors = np.array([f(k, x) for f, k, x in zip(axes, orders, places, strict=True)])
        eddies.append(eddy := np.zeros(positions.shape))
        for along, across, sign in ((a, b, 1), (b, a, -1)):
            others = np.delete(factors[:, 0], across, axis=0).prod(axis=0)
            eddy[:, along] = sign * lengths[along] * factors[across, 1] * others
    return eddies


class _Eigenfunctions:
    """Those of the correlation ``exp(−r²/2)`` on an interval of this ``width``.

    Attributes:
        count: How many matter.
        variances: Their eigenvalues.
        slopes: The mean square of each one's derivative, over its own.
    """

    def __init__(self, width: float):
        # Eddies far smaller than the interval would be more than can be learnt.
        self._scale = min(_SAMPLES / 4 / width, 1)
        self._samples = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * width * self._scale
        correlation, slope = self._kernels(self._samples)
        values, vectors = (each[..., ::-1] for each in np.linalg.eigh(correlation))
        self.count = max(int((values > 1e-4 * values[0]).sum()), 2)
        values, vectors = values[: self.count].clip(1e-12), vectors[:, : self.count]
        self._weights = vectors * np.sign(vectors[0]) / np.sqrt(values)
        self.variances, self.slopes = values, ((slope @ self._weights) ** 2).sum(axis=0) / values

    def __call__(self, order: int, x: np.ndarray) -> list[np.ndarray]:
        """Return one of them, as large as its eigenvalue says, and its derivative."""
        distinct, places = np.unique(x, return_inverse=True)
        return [
            (k @ self._weights[:, order])[places] for k in self._kernels(self._scale * distinct)
        ]

    def _kernels(self, x: np.ndarray) -> list[np.ndarray]:
        offsets = self._samples - x[:, None]
        correlation = np.exp(-(offsets**2) / 2)
        return [correlation, self._scale * offsets * correlation]
