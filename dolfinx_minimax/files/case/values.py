"""The values in a case that may vary: numbers, expressions, and fields from files."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_minimax.errors import check_number
from dolfinx_minimax.files.case.expressions import FUNCTIONS, Expression
from dolfinx_minimax.files.case.period import Period
from dolfinx_minimax.files.case.sections import Section, as_list
from dolfinx_minimax.files.flows import read_flow
from dolfinx_minimax.files.meshes import MeshFile
from dolfinx_minimax.files.tables import read_series
from dolfinx_minimax.parallel import collectively, on_root
from dolfinx_minimax.problem.parameters import Parameter

TABLE_KEYS = (
    *("columns", "station", "timezone", "date_order", "date_format"),
    *("missing", "decimal", "encoding"),
)
_FLOW_KEYS = "variables", "layer", "gaps", "time_gaps", "units", "crs"
_RESERVED = "x", "y", "z", "t", "pi", "lon", "lat"


@dataclass(frozen=True)
class Labelled:
    """A field that tells error messages where in the case it comes from."""

    label: str
    function: Callable[[np.ndarray, float], Any]
    steady: bool

    def __call__(self, x: np.ndarray, t: float = 0.0) -> Any:
        """Evaluate at points and a time."""
        return self.function(x, t)


def read_parameters(section: Section) -> tuple[dict[str, float], dict[str, Parameter]]:
    """Return the value of every parameter, and those that have a range."""
    values, adjustable = {}, {}
    for name, given in section.entries.items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in (*_RESERVED, *FUNCTIONS):
            raise section.error(name, "is reserved or cannot stand in an expression; rename it")
        table = section.table(name).allow(("value", "range")) if isinstance(given, dict) else None
        with section.blame(name):
            values[name] = check_number("the value", given if table is None else table.get("value"))
            if table is not None and "range" in table:
                adjustable[name] = Parameter(values[name], range=tuple(table.get("range", list)))
    return values, adjustable


class Values:
    """Reads values, and each file only once. Its methods are collective."""

    def __init__(self, domain: MeshFile, period: Period):
        self._domain, self._period, self._comm = domain, period, domain.mesh.comm
        self._loaded: dict[str, Any] = {}

    def number(self, section: Section, key: str, parameters: Mapping[str, float]) -> float | None:
        """Return a number above 0, which may be an expression in the parameters, if it is given."""
        with section.blame(key):
            if isinstance(given := section.get(key, default=None), str):
                given = float(Expression(given, parameters)(parameters))
            return None if given is None else check_number("the value", given, above=0)

    def scalar(
        self, section: Section, key: str, parameters: Mapping[str, float]
    ) -> Labelled | float:
        """Return a field, or 0 if the key is left out."""
        given = section.get(key, default=0.0)
        if isinstance(given, dict):
            table = section.table(key).allow(("file", "outside", "scale", *TABLE_KEYS))
            return self._scaled(table, self._load(table, self._series), parameters)
        with section.blame(key):
            field = self._formula(section.label(key), given, parameters, of_time=True)
        return 0.0 if given == 0 else field

    def of_place(self, section: Section, key: str, parameters: Mapping[str, float]) -> Labelled:
        """Return an expression that may not use the time."""
        with section.blame(key):
            given = section.get(key, str)
            return self._formula(section.label(key), given, parameters, of_time=False)

    def velocity(self, section: Section, parameters: Mapping[str, float]) -> Labelled:
        """Return the field of the key ``velocity``."""
        given, label = section.get("velocity"), section.label("velocity")
        if isinstance(given, dict):
            table = section.table("velocity").allow(("file", "scale", *_FLOW_KEYS))
            return self._scaled(table, self._load(table, self._flow), parameters)
        if not isinstance(given, list):
            given = [0] * self._domain.mesh.topology.dim if given == 0 else [given]
        with section.blame("velocity"):
            parts = [self._formula(label, part, parameters, of_time=True) for part in given]
        steady = all(part.steady for part in parts)
        return Labelled(label, lambda x, t: [part(x, t) for part in parts], steady)

    def _formula(
        self, label: str, given: object, parameters: Mapping[str, float], of_time: bool
    ) -> Labelled:
        if not isinstance(given, str):
            number = check_number("unless it is an expression in quotes, the value", given)
            return Labelled(label, lambda x, t: number, steady=True)
        projection = self._domain.projection
        names = [*"xyz", *("t" * of_time), *(("lon", "lat") if projection else ()), *parameters]
        expression = Expression(given, names)

        def evaluate(x: np.ndarray, t: float) -> Any:
            values = {**parameters, "x": x[0], "y": x[1], "z": x[2], "t": t}
            if projection and expression.uses & {"lon", "lat"}:
                values["lon"], values["lat"] = projection.to_lonlat(x[0], x[1])
            return expression(values)

        return Labelled(label, evaluate, steady="t" not in expression.uses)

    def _scaled(self, table: Section, field: Any, parameters: Mapping[str, float]) -> Labelled:
        with table.blame("scale"):
            given = table.get("scale", default=1.0)
            scale = self._formula(table.label("scale"), given, parameters, of_time=True)

        def evaluate(x: np.ndarray, t: float) -> Any:
            with table.blame():
                return scale(x, t) * field(x, t)

        return Labelled(table.label(), evaluate, steady=False)

    def _load(self, table: Section, reader: Callable[[Section], Any]) -> Any:
        if table.name not in self._loaded:
            with table.blame():
                self._loaded[table.name] = reader(table)
        return self._loaded[table.name]

    def _series(self, table: Section) -> Any:
        path, options = table.file(), table.pick("outside", *TABLE_KEYS)
        return on_root(self._comm, lambda: read_series(path, origin=self._period.origin, **options))

    def _flow(self, table: Section) -> Any:
        names = as_list(table.get("file"))
        if not all(isinstance(name, str) for name in names):
            raise table.error("file", "must be a path, a pattern or a list of paths, in quotes")
        if self._domain.mesh.topology.dim != 2:
            raise table.error("", "comes from a file, which needs a 2D mesh")
        with collectively(self._comm):
            return read_flow(
                [table.resolve(name) for name in names],
                projection=self._domain.projection,
                origin=self._period.origin,
                **table.pick(*_FLOW_KEYS),
            )
