"""A current or a depth as a function of place and time."""

import dataclasses
from collections.abc import Callable
from datetime import datetime

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.slices import Slices
from dolfinx_minimax.formats.flows.stencil import Places
from dolfinx_minimax.formats.flows.timeline import Timeline
from dolfinx_minimax.formats.geography import Projection

# A point on a good value takes this much from a gap beside it just by rounded coordinates.
_NEGLIGIBLE_WEIGHT = 1e-3
_SLICES_HELD = 3  # a step may begin before a record and end after it


@dataclasses.dataclass
class _Sampling:
    """The interpolation to one set of points, and the slices in use there."""

    points: np.ndarray
    columns: np.ndarray
    weights: sparse.csr_array
    outside: np.ndarray
    axes: np.ndarray | None
    slices: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)


class Flow:
    """The current or the depth in some files, as ``flow(x, t)``.

    Made by :func:`read_flow` or :func:`read_depth`.

    Attributes:
        origin: The date of ``t = 0``; None if neither the files nor the caller gave a date.
        start: The first time in the files, in seconds since the origin; −∞ for a steady flow.
        end: The last; +∞ for a steady flow.
        times: Those of the records, between which it is linear.
        zone: The time zone that was taken for the files, in words; None if they have no dates.
        dimension: 2, or 3 for a current that fills a volume.
        for_water_column: Returns the flow to use with a depth: the mean, if no layer was chosen.
    """

    def __init__(
        self,
        slices: Slices,
        timeline: Timeline,
        grid: Places,
        projection: Projection | None,
        gaps: str,
    ) -> None:
        self.origin: datetime | None = timeline.origin
        self.start: float = timeline.start
        self.end: float = timeline.end
        self.times: np.ndarray = timeline.times
        self.zone: str | None = timeline.zone
        self.dimension: int = grid.dimension
        self.for_water_column: Callable[[], Flow] = lambda: self
        self._slices, self._timeline, self._grid = slices, timeline, grid
        self._projection, self._gaps = projection, gaps
        self._interpolant = grid.interpolant(projection)
        self._sampling: _Sampling | None = None

    def check_covers(self, t0: float, t1: float) -> None:
        """Raise an :class:`InputError` unless the flow is known from ``t0`` to ``t1``."""
        self._timeline.check_covers(t0, t1)

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:
        """Return the current in m/s along the mesh's axes, with shape ``(dimension, n)``.

        A depth is in metres, with shape ``(n,)``, and is 0 or less on land.

        Not collective: a gap raises only on the ranks whose points meet it.

        Args:
            x: Points in mesh coordinates, with shape ``(3, n)`` or ``(2, n)``.
            t: Seconds since the origin.
        """
        shares = self._timeline.weights(t)
        points = np.asarray(x, dtype=float)[: self.dimension]
        if self._sampling is None or not np.array_equal(points, self._sampling.points):
            self._sampling = self._sample(points.copy())
        sampling, held = self._sampling, self._sampling.slices
        for number in shares:
            held[number] = held.pop(number) if number in held else self._slice(sampling, number)
        while len(held) > _SLICES_HELD:
            del held[next(iter(held))]
        values = np.sum([share * held[n] for n, share in shares.items()], axis=0)
        return values[0] if len(values) == 1 else values

    def _sample(self, points: np.ndarray) -> _Sampling:
        if points.ndim != 2 or len(points) != self.dimension or not np.isfinite(points).all():
            raise InputError("a flow from a file takes finite points, in an array of shape (3, n)")
        stencil = self._interpolant.stencil(points)
        columns = np.unique(stencil.weights.indices)
        # With sorted columns, each point adds up its terms in the same order on every rank.
        weights = stencil.weights[:, columns].sorted_indices()
        axes = self._grid.axes(points, self._projection) if stencil.axes is None else stencil.axes
        return _Sampling(points, columns, weights, stencil.outside, axes)

    def _slice(self, sampling: _Sampling, number: int) -> np.ndarray:
        values, _ = self._slices.read(number, sampling.columns)
        gaps, outside = np.isnan(values[0]), sampling.outside
        values[:, gaps] = 0
        current = (sampling.weights @ values.T).T

        if self._gaps == "refuse":
            lost = sampling.weights @ gaps
            self._refuse(sampling.points[:, outside], number, "lies outside the flow's grid")
            self._refuse(sampling.points[:, lost > _NEGLIGIBLE_WEIGHT], number, "lies in a gap")
            current /= 1 - lost
        elif self._gaps == "nearest" and (gaps.any() or outside.any()):
            places = [
                self._interpolant.positions(sampling.columns[gaps]),
                sampling.points[:, outside],
            ]
            nearest = self._nearest(np.hstack(places), number)
            values[:, gaps] = nearest[:, : gaps.sum()]
            current = (sampling.weights @ values.T).T
            current[:, outside] = nearest[:, gaps.sum() :]

        if sampling.axes is None or len(current) == 1:
            return current
        return sampling.axes[:, 0] * current[0] + sampling.axes[:, 1] * current[1]

    def _nearest(self, points: np.ndarray, number: int) -> np.ndarray:
        """Return the nearest values at sea in the whole slice, whatever this rank's share is."""
        source = self._slices.source(number)
        values, land = self._slices.read(number, np.arange(source.shape[1]))
        columns = np.flatnonzero(~np.isnan(values[0]) & ~land)
        positions = self._interpolant.positions(columns)
        mapped = np.isfinite(positions).all(axis=0)
        if not mapped.any():
            raise InputError(
                f"{source.path}: there are no currents at all{self._when(number)}. Leave that "
                'time out, or set gaps="zero"'
            )
        _, nearest = KDTree(positions[:, mapped].T).query(points.T)
        return values[:, columns[mapped][nearest]]

    def _refuse(self, points: np.ndarray, number: int, fault: str) -> None:
        if not points.size:
            return
        place = ", ".join(f"{a} = {x:.8g}" for a, x in zip("xyz", points[:, 0], strict=False))
        if self._projection is not None:
            lon, lat = self._projection.to_lonlat(*points[:2, 0])
            place = f"longitude {lon:.5f}, latitude {lat:.5f} ({place})"
        raise InputError(
            f"{self._slices.source(number).path}: the point at {place} {fault}"
            f"{self._when(number)}. Keep the mesh to where there are currents, or set "
            'gaps="nearest" to take the nearest value at sea, or gaps="zero" for no flow'
        )

    def _when(self, number: int) -> str:
        timeline = self._timeline
        return "" if timeline.steady else f" at {timeline.describe(timeline.times[number])}"
