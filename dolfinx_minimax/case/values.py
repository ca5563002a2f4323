"""The values in a case that may vary: numbers, expressions, and fields from files."""

import keyword
import re
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from dolfinx_minimax.case.expressions import FUNCTIONS, Expression
from dolfinx_minimax.case.formulas import Components, Formula, Scaled
from dolfinx_minimax.case.period import Period
from dolfinx_minimax.case.sections import Section, as_list
from dolfinx_minimax.errors import check_number
from dolfinx_minimax.formats.flows import read_depth, read_flow
from dolfinx_minimax.formats.meshes import MeshFile
from dolfinx_minimax.formats.meters import read_meter
from dolfinx_minimax.formats.models.files import format_of
from dolfinx_minimax.formats.tables import read_series
from dolfinx_minimax.parallel import collectively, on_root
from dolfinx_minimax.problem.parameters import Parameter

TABLE_KEYS = (
    *("columns", "station", "timezone", "date_order", "date_format"),
    *("missing", "decimal", "encoding", "where", "sheet", "good_flags", "detection_limit"),
)
_FLOW_KEYS = "variables", "layer", "gaps", "time_gaps", "units", "crs"
_METER_KEYS = "direction", "units", "outside", *TABLE_KEYS
_METER_SUFFIXES = ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods"
_DEPTH_KEYS = "variables", "gaps", "time_gaps", "units", "crs"
_DATE = re.compile(r"\s*\d{4}-\d\d?-\d\d?")
_RESERVED = "x", "y", "z", "t", "pi", "lon", "lat"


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
    """Reads values, and each file only once. Its methods are collective.

    Attributes:
        loaded: The series, flows and depths that have been read so far, by their keys in the case.
        zones: The time zone that was taken for each of their files, if it has dates.
    """

    def __init__(self, domain: MeshFile, period: Period):
        self._domain, self._period, self._comm = domain, period, domain.mesh.comm
        self.loaded: dict[str, Any] = {}
        self.zones: dict[str, str | None] = {}

    def number(self, section: Section, key: str, parameters: Mapping[str, float]) -> float | None:
        """Return a number above 0, which may be an expression in the parameters, if it is given."""
        with section.blame(key):
            given = constant(section.get(key, default=None), parameters)
            return None if given is None else check_number("the value", given, above=0)

    def time(self, section: Section, key: str, parameters: Mapping[str, float]) -> float | None:
        """Return a time, which may be a date or an expression in the parameters, if it is given."""
        given = section.get(key, default=None)
        with section.blame(key):
            if not isinstance(given, date) and not _DATE.match(str(given)):
                given = constant(given, parameters)
            return None if given is None else self._period.time(given)

    def scalar(
        self, section: Section, key: str, parameters: Mapping[str, float]
    ) -> Formula | Scaled | float:
        """Return a field, or 0 if the key is left out."""
        given = section.get(key, default=0.0)
        if isinstance(given, dict):
            table = section.table(key).allow(("file", "outside", "scale", *TABLE_KEYS))
            return self._scaled(table, self._load(table, self._series), parameters)
        with section.blame(key):
            field = self._formula(section.label(key), given, parameters, of_time=True)
        return 0.0 if given == 0 else field

    def of_place(self, section: Section, key: str, parameters: Mapping[str, float]) -> Formula:
        """Return an expression that may not use the time."""
        with section.blame(key):
            given = section.get(key, str)
            return self._formula(section.label(key), given, parameters, of_time=False)

    def velocity(self, section: Section, parameters: Mapping[str, float]) -> Components | Scaled:
        """Return the field of the key ``velocity``."""
        given, label = section.get("velocity"), section.label("velocity")
        if isinstance(given, dict):
            table = section.table("velocity")
            field = self._meter(table) if _is_meter(given) else self._flow(section)
            return self._scaled(table, field, parameters)
        if not isinstance(given, list):
            given = [0] * self._domain.mesh.topology.dim if given == 0 else [given]
        with section.blame("velocity"):
            parts = [self._formula(label, part, parameters, of_time=True) for part in given]
        return Components(label, parts)

    def diffusivity(self, section: Section, parameters: Mapping[str, float]) -> Any:
        """Return one field, a list with one for each axis, or those along and across the flow."""
        given = section.get("diffusivity", default=0.0)
        if isinstance(given, list):
            entries = {f"diffusivity[{axis}]": part for axis, part in enumerate(given, start=1)}
            axes = Section(section.path, section.name, entries)
            if len(given) != (dimension := self._domain.mesh.topology.dim):
                raise section.error("diffusivity", f"needs {dimension} entries, one for each axis")
            return [self.scalar(axes, key, parameters) for key in entries]
        if not isinstance(given, dict) or "file" in given:
            return self.scalar(section, "diffusivity", parameters)
        table = section.table("diffusivity").allow(("along", "across", "file"))
        for way in ("along", "across"):
            table.get(way)
        return {way: self.scalar(table, way, parameters) for way in ("along", "across")}

    def depth(self, section: Section, parameters: Mapping[str, float]) -> Formula | Scaled | None:
        """Return the field of the key ``depth``, if it is given."""
        given = section.get("depth", default=None)
        if not isinstance(given, dict):
            with section.blame("depth"):
                label = section.label("depth")
                return None if given is None else self._formula(label, given, parameters, True)
        table = section.table("depth")
        name = table.get("file")
        if isinstance(name, str) and on_root(self._comm, lambda: _is_table(table.resolve(name))):
            table.allow(("file", "outside", "scale", *TABLE_KEYS))
            return self._scaled(table, self._load(table, self._series), parameters)
        table.allow(("file", "scale", *_DEPTH_KEYS))
        options: dict[str, Any] = {}
        if isinstance(velocity := section.get("velocity"), dict) and not _is_meter(velocity):
            # Both count their time from one date, and one model's files have the same gaps.
            options["origin"] = self._flow(section).origin
            if (flow := section.table("velocity")).get("file") == name:
                options |= flow.pick("gaps", "time_gaps", "crs")
        options |= table.pick(*_DEPTH_KEYS)
        depth = self._load(table, lambda table: self._gridded(table, read_depth, options))
        return self._scaled(table, depth, parameters)

    def _formula(
        self, label: str, given: object, parameters: Mapping[str, float], of_time: bool
    ) -> Formula:
        if not isinstance(given, str):
            given = repr(check_number("unless it is an expression in quotes, the value", given))
        projection = self._domain.projection
        names = [*"xyz", *("t" * of_time), *(("lon", "lat") if projection else ()), *parameters]
        return Formula(label, Expression(given, names), parameters, projection)

    def _scaled(self, table: Section, field: Any, parameters: Mapping[str, float]) -> Scaled:
        with table.blame("scale"):
            given = table.get("scale", default=1.0)
            scale = self._formula(table.label("scale"), given, parameters, of_time=True)
        return Scaled(table, field, scale)

    def _load(self, table: Section, reader: Callable[[Section], Any]) -> Any:
        if table.name not in self.loaded:
            with table.blame():
                self.loaded[table.name] = field = reader(table)
            self.zones[f"{', '.join(as_list(table.get('file')))} ({table.name})"] = field.zone
        return self.loaded[table.name]

    def _series(self, table: Section) -> Any:
        path, options = table.file(), table.pick("outside", *TABLE_KEYS)
        return on_root(self._comm, lambda: read_series(path, origin=self._period.origin, **options))

    def _meter(self, table: Section) -> Any:
        table.allow(("file", "scale", *_METER_KEYS))
        path, options = table.file(), table.pick(*_METER_KEYS)
        options |= {"dimension": self._domain.mesh.topology.dim, "origin": self._period.origin}
        return self._load(table, lambda _: on_root(self._comm, lambda: read_meter(path, **options)))

    def _flow(self, section: Section) -> Any:
        table = section.table("velocity").allow(("file", "scale", *_FLOW_KEYS))
        options = {"layer": "mean" if "depth" in section else None} | table.pick(*_FLOW_KEYS)
        return self._load(table, lambda table: self._gridded(table, read_flow, options))

    def _gridded(self, table: Section, reader: Callable[..., Any], options: dict[str, Any]) -> Any:
        if (dimension := self._domain.mesh.topology.dim) == 1:
            raise table.error("", "comes from a file, which needs a 2D mesh or a 3D one")
        place = {"projection": self._domain.projection, "origin": self._period.origin}
        with collectively(self._comm):
            field = reader(files_of(table), **place | options)
        if field.dimension != dimension:
            raise table.error("", f"comes from a file, which needs a {field.dimension}D mesh")
        return field


def files_of(table: Section) -> list[Path]:
    """Return the one or several files, or patterns, that a table names."""
    names = as_list(table.get("file"))
    if not all(isinstance(name, str) for name in names):
        raise table.error("file", "must be a path, a pattern or a list of paths, in quotes")
    return [table.resolve(name) for name in names]


def constant(given: Any, parameters: Mapping[str, float]) -> Any:
    """Return the value of an expression in the parameters, and anything else as it is."""
    return float(Expression(given, parameters)(parameters)) if isinstance(given, str) else given


def _is_meter(velocity: dict[str, Any]) -> bool:
    return str(velocity.get("file")).lower().endswith(_METER_SUFFIXES)


def _is_table(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() != ".nc" and not format_of(path)
