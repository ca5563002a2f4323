"""A field's mean over the stages of a step, in time and then in space."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_minimax.discretisation.loads.narrow import Resolved, Subdivision
from dolfinx_minimax.discretisation.loads.timing import Rule, Timing
from dolfinx_minimax.parallel import collectively, largest, total
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes

USE_RELEASES = (
    "give what enters at a point as a release: [[releases]] in a case, or Release in the library"
)
_UNTRUSTED = 0.1  # the share of its integral by which a field may be off without a word
_FINE_DEGREES = 31, 15, 7  # by dimension


class Window(NamedTuple):
    """The span that a stage's load stands for, and when a smooth one is sampled."""

    start: float
    end: float
    time: float


class Mean(NamedTuple):
    """Cellwise ``values``, with a ``version`` that stays the same while they do."""

    values: np.ndarray
    version: int


def forgiving(function: Callable[[float], Any], usual: np.ndarray) -> Callable[[float], np.ndarray]:
    """Return a function of time that gives the ``usual`` values where it has none of its own.

    A field has to be defined only at the times of the stages.
    """

    def sample(t: float) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(t), dtype=float)
            return np.where(np.isfinite(values), values, usual)
        except Exception:
            return usual

    return sample


class Means:
    """Averages one field. Collective, as are its methods.

    Args:
        field: What to average.
        nodes: Its nodes.
        subdivision: What looks between the nodes, if that is wanted.

    Attributes:
        concern: What the user should know of a field that could not be resolved.
    """

    def __init__(self, field: Field, nodes: Nodes, subdivision: Subdivision | None = None):
        self.field, self._nodes, cells = field, nodes, nodes.cells
        self._subdivision = subdivision
        self._box = cells.as_columns(0 * cells.extent), cells.as_columns(cells.extent)
        self._sampled, self._latest, self._versions = 0, Mean(np.empty(0), 0), itertools.count(1)
        self.concern: str | None = None

    def over(self, windows: Sequence[Window]) -> list[Mean]:
        """Return the mean over each of a step's windows."""
        field, means, is_smooth = self.field, [], True
        for window in windows:
            field.update(window.time)
            sample = forgiving(field.sample, field.latest())
            timing = Timing(field.source, sample, self._box, self._nodes.comm)
            if field.follows_time and window is windows[0]:
                is_smooth = timing.is_smooth(window.start, windows[-1].end)
            if is_smooth:
                means.append(self._at(window.time))
            else:
                rule = timing.rule(window.start, window.end)
                values = np.add.reduce([weight * sample(t) for t, weight in rule])
                values = self._resolve(field.cellwise(values), rule)
                means.append(Mean(values, next(self._versions)))
        return means

    def look_between_nodes(self, t: float) -> Resolved | None:
        """Return the field at its latest time ``t``, with its true integral if that is known."""
        return self.integrate(self.field.cellwise(), [(t, 1.0)])

    def _at(self, t: float) -> Mean:
        field = self.field
        # Between the nodes a field can change with the time while it stays the same at them.
        may_hide = self._subdivision and field.follows_time and field.function
        if field.version != self._sampled or may_hide:
            values = self._resolve(field.cellwise(), [(t, 1.0)])
            if largest(self._nodes.comm, not np.array_equal(values, self._latest.values)):
                self._latest = Mean(values, next(self._versions))
            self._sampled = field.version
        return self._latest

    def _resolve(self, cellwise: np.ndarray, rule: Rule) -> np.ndarray:
        field = self.field
        if self._subdivision is None or (field.function is None and self._sampled):
            return cellwise
        if (resolved := self.integrate(cellwise, rule)) is None:
            return cellwise
        # Without bounds, a source that lies wholly between the samples looks like none at all.
        if not (resolved.size or field.follows_time or hasattr(field.source, "bounds")):
            self.concern = f"{field.name} is 0 wherever it was sampled; {USE_RELEASES}"
        elif resolved.doubt > _UNTRUSTED * resolved.size:
            self.concern = f"{field.name} is too narrow to be integrated; {USE_RELEASES}"
        return resolved.values

    def integrate(self, cellwise: np.ndarray, rule: Rule) -> Resolved | None:
        """Look between the nodes at the mean by a rule, which has these values at them."""
        field, function, nodes = self.field, self.field.function, self._nodes
        if function is None:
            return self._integrate_ufl(cellwise)
        with collectively(nodes.comm):
            varies = callable(field.source) and _varies_anywhere(function, nodes, rule[0][0])
        if self._subdivision is None or largest(nodes.comm, not varies):
            return None
        bounds = getattr(field.source, "bounds", None)

        def mean(x: np.ndarray) -> np.ndarray:
            sample = forgiving(lambda t: function(x, t), np.full(x.shape[1], np.nan))
            return np.add.reduce([weight * sample(t) for t, weight in rule])

        def mean_bounds(low: np.ndarray, high: np.ndarray) -> Any:
            assert bounds is not None
            return sum(w * np.array(np.broadcast_arrays(*bounds(low, high, t, t))) for t, w in rule)

        return self._subdivision.resolve(mean, bounds and mean_bounds, cellwise)

    def _integrate_ufl(self, cellwise: np.ndarray) -> Resolved | None:
        """Compare a formula in the coordinates with a fine rule; UFL cannot follow a peak."""
        source, nodes = self.field.source, self._nodes
        if not ufl.algorithms.extract_type(source, ufl.SpatialCoordinate):
            return None
        dx = ufl.dx(nodes.space.mesh, degree=_FINE_DEGREES[nodes.cells.dimension - 1])
        sums = [fem.assemble_scalar(fem.form(f * dx)) for f in (source, abs(source))]
        amount, size, seen = total(nodes.comm, [*sums, (nodes.integrals * cellwise).sum()]).tolist()
        return Resolved(cellwise, seen, amount, size, abs(amount - seen))


def _varies_anywhere(function: Callable[..., Any], nodes: Nodes, t: float) -> bool:
    """Return whether a callable has a value for each of any points, not just for the nodes."""
    count = len(nodes.coordinates) + 1 if len(nodes.coordinates) == 2 else 2
    middle = nodes.cells.as_columns(np.tile(nodes.cells.extent / 2, count))
    try:
        with np.errstate(all="ignore"):
            return np.shape(function(middle, t)) == (count,)
    except Exception:
        return False
