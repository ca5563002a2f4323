"""Quantities that vary in space and time, in any of the forms that users give them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, largest, total
from dolfinx_minimax.problem.nodes import Nodes


class Field:
    """A number, Constant, Function, UFL expression or callable, sampled at nodes. Collective.

    Args:
        name: What messages call it, unless the source has a ``label`` of its own.
        source: What the user gave. A callable with ``steady = True`` is evaluated only once.
        nodes: Where to sample it.
        clock: A Constant that is set to the time before each evaluation.
        vector: Whether it has a component for each axis.
        signed: Whether it may be negative.
        gaps: Whether it may be NaN.

    Attributes:
        version: Grows whenever a value changes.
        steady: Whether it is known never to change.
        is_set_by_hand: Whether it can change only by the user's doing, and not with the time.
        follows_time: Whether its values depend on the time that they are asked for.
        source: What the user gave.
        function: That as a function of any ``(x, t)``, or None for a Function or UFL.
    """

    def __init__(
        self,
        name: str,
        source: Any,
        nodes: Nodes,
        clock: fem.Constant | None = None,
        *,
        vector: bool = False,
        signed: bool = True,
        gaps: bool = False,
    ):
        self.name = getattr(source, "label", name) if not _is_ufl(source) else name
        self.version = 0
        self._nodes, self._clock, self._signed, self._gaps = nodes, clock, signed, gaps
        self._shape = (nodes.cells.dimension,) if vector else ()
        self._values = np.empty(0)
        self._mean_square: np.ndarray | None = None
        if isinstance(source, list | tuple) and any(map(_is_ufl, source)):
            source = ufl.as_vector(source)
        self.is_set_by_hand = _is_ufl(source) and clock is None
        self._cellwise = _is_ufl(source) and not isinstance(source, fem.Constant)
        self.source, self.function = source, None
        if self._cellwise:
            self._evaluate, self.steady = self._compile(source), False
        else:
            function, self.steady = as_function(source)
            self._evaluate = lambda t: self._arrange(function(nodes.coordinates.T, t))
            self.function = function
        self.follows_time = not self.steady and _follows_time(source, clock)

    def update(self, t: float) -> None:
        """Sample at time ``t``; ``version`` grows if any value changed. Collective."""
        if self.steady and self.version:
            return
        with collectively(self._nodes.comm):
            values = self.sample(t)
            changed = not self.version or not np.array_equal(values, self._values)
            if changed:
                self._check(values, t)
        if largest(self._nodes.comm, changed):
            self._values, self._mean_square = values, None
            self.version += 1

    def sample(self, t: float) -> np.ndarray:
        """Return unchecked values at time ``t``, for :meth:`cellwise`. Not collective."""
        if self._clock is not None:
            self._clock.value = t
        return self._evaluate(t)

    def cellwise(
        self, sample: np.ndarray | None = None, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the latest values, or those of a sample, at the nodes of these cells."""
        values, of_cells = self._values if sample is None else sample, self._nodes.of_cells[cells]
        if self._cellwise:
            return values[cells]
        if len(values) and not values.strides[0]:
            return np.broadcast_to(values[0], of_cells.shape + self._shape)
        return values.take(of_cells, axis=0)

    def as_tabulated(self, t: float) -> np.ndarray:
        """Return a function's values at the owned nodes, rounded as DOLFINx has them."""
        assert self.function is not None
        points = self._nodes.space.tabulate_dof_coordinates()
        return self._arrange(self.function(points.T, t))[: self._nodes.owned]

    def latest(self) -> np.ndarray:
        """Return the latest values in the form of a :meth:`sample`."""
        return self._values

    def nodal(self) -> np.ndarray:
        """Return the latest values at the owned nodes. Collective."""
        if self._cellwise:
            return self._nodes.average(self._values)
        return self._values[: self._nodes.owned]

    def mean_square(self) -> float:
        """Return the mean over the mesh of the squared magnitude. Collective."""
        return float(self.mean_squares().sum())

    def mean_squares(self) -> np.ndarray:
        """Return the same for each component. Collective."""
        if self._mean_square is None:
            nodes, squares = self._nodes, np.square(self._values)
            if self._cellwise:
                parts = np.tensordot(nodes.cells.volumes, squares, 1).mean(axis=0)
            else:
                parts = nodes.shares @ squares
            self._mean_square = total(nodes.comm, parts) / nodes.cells.volume
        return self._mean_square

    def _compile(self, source: Any) -> Callable[[float], np.ndarray]:
        nodes = self._nodes
        mesh = nodes.space.mesh
        if self._shape == (1,) and source.ufl_shape == ():
            source = ufl.as_vector([source])
        if source.ufl_shape != self._shape:
            raise InputError(f"{self.name} has shape {source.ufl_shape}, not {self._shape}")
        if any(d.ufl_cargo() is not mesh._cpp_object for d in ufl.domain.extract_domains(source)):
            raise InputError(f"{self.name} lives on another mesh; interpolate it onto this one")
        expression = fem.Expression(source, nodes.element.points, nodes.comm, dtype=np.float64)
        cells = np.arange(nodes.cells.owned, dtype=np.int32)
        return lambda t: expression.eval(mesh, cells).reshape(nodes.of_cells.shape + self._shape)

    def _arrange(self, result: Any) -> np.ndarray:
        """Bring whatever a callable returned to one row for each node."""
        count = len(self._nodes.coordinates)
        parts = [result]
        if self._shape:
            if isinstance(result, list | tuple) or np.ndim(result) > (self._shape == (1,)):
                parts = list(result)
            if len(parts) != self._shape[0]:
                raise InputError(
                    f"{self.name} has {len(parts)} component(s), but the mesh needs "
                    f"{self._shape[0]}"
                )
        # What is the same everywhere takes no memory.
        values = np.empty((count if any(map(np.ndim, parts)) else 1, len(parts)))
        try:
            for column, part in enumerate(parts):
                values[:, column] = np.asarray(part).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name} must be a real number, a Constant, a Function, a UFL expression, "
                "or a callable of (x, t) that returns one value for each column of x"
            ) from None
        return np.broadcast_to(values.reshape(len(values), *self._shape), (count, *self._shape))

    def _check(self, values: np.ndarray, t: float) -> None:
        unusable = np.isinf(values) if self._gaps else ~np.isfinite(values)
        for bad, demand in ((unusable, "finite"), (not self._signed and values < 0, "0 or more")):
            if np.any(bad):
                where = tuple(np.argwhere(bad)[0])
                node = self._nodes.of_cells[where[:2]] if self._cellwise else where[0]
                value = "NaN" if np.isnan(values[where]) else f"{values[where]:g}"
                position = self._nodes.cells.describe(self._nodes.coordinates[node])
                mend = "; correct it, or clip it at 0" if demand != "finite" else ""
                raise InputError(
                    f"{self.name} must be {demand}, but is {value} at {position}, t = {t:g}{mend}"
                )


def _is_ufl(source: Any) -> bool:
    return isinstance(source, ufl.core.expr.Expr)


def as_function(source: Any) -> tuple[Callable[[np.ndarray, float], Any], bool]:
    """Return the source as a function of (x, t), and whether it is known never to change."""
    if isinstance(source, fem.Constant):
        return lambda x, t: source.value.tolist(), False
    if isinstance(source, list | tuple | np.ndarray) and np.iterable(source):
        parts = [as_function(part) for part in source]
        return lambda x, t: [part(x, t) for part, _ in parts], all(steady for _, steady in parts)
    if not callable(source):
        return lambda x, t: source, True
    function = source if _takes_time(source) else lambda x, t: source(x)
    return function, getattr(source, "steady", False)


def _follows_time(source: Any, clock: fem.Constant | None) -> bool:
    if _is_ufl(source):
        return any(c is clock for c in ufl.algorithms.analysis.extract_constants(source))
    if isinstance(source, list | tuple):
        return any(_follows_time(part, clock) for part in source)
    return callable(source) and _takes_time(source)


def _takes_time(function: Callable[..., Any]) -> bool:
    """Tell ``f(x, t)`` from ``f(x)``, and from ``lambda x, c=c: ...``, which captures a value."""
    try:
        signature = inspect.signature(function)
        *_, name = signature.bind(None, None).arguments
    except (TypeError, ValueError):
        return False
    return name in ("t", "time") or signature.parameters[name].default is inspect.Parameter.empty
