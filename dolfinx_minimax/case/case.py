"""A whole case file."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_minimax.case.domain import add_facet_groups, read_domain, read_subdomains
from dolfinx_minimax.case.period import Period
from dolfinx_minimax.case.search import read_search
from dolfinx_minimax.case.sections import Section, as_list
from dolfinx_minimax.case.stations import read_probes, read_release, read_sensors
from dolfinx_minimax.case.values import Values, constant, read_parameters
from dolfinx_minimax.certification.noise import KINDS
from dolfinx_minimax.errors import check_count, check_number
from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.estimation.methods import DefaultMethod, GlobalMethod, Method, PaperMethod
from dolfinx_minimax.formats.meshes import MeshFile
from dolfinx_minimax.formats.units import check_units
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.problem.ranges import KEYS, Limit
from dolfinx_minimax.problem.transport import Boundary, Transport
from dolfinx_minimax.problem.uncertainty import Uncertainty

_MODEL_TABLES = "transport", "boundaries", "uncertainty", "filter"
_OTHER_TABLES = (
    *("mesh", "time", "releases", "sensors", "probes"),
    *("parameters", "output", "certificate", "locate"),
)
_WATER = "velocity", "diffusivity", "depth", "dry_depth", "balance"
_COEFFICIENTS = "decay", "source", "initial", "inflow"
_LIMITS = "initial", "model", "inflow"
_SCALES = "length", "time", "velocity", "velocity_length"
_METHODS: dict[str, type[Method]] = {
    "default": DefaultMethod,
    "paper": PaperMethod,
    "global": GlobalMethod,
}


class Case:
    """A case file, with the mesh and the readings that it names. Collective, as are its methods.

    Attributes:
        V: The function space.
        period: ``start``, ``end``, ``step``, and the date ``origin`` of ``t = 0``, if any.
        readings: A set for each ``[[sensors]]`` table.
        probes: The probes.
        parameters: The parameters that have a range.
    """

    def __init__(self, path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD):
        self._root = root = on_root(comm, lambda: Section.load(Path(path)))
        root.allow((*_MODEL_TABLES, *_OTHER_TABLES))
        root.table("transport", required=True).allow((*_WATER, *_COEFFICIENTS))
        root.table("uncertainty", required="sensors" in root).allow((*_LIMITS, *_SCALES))
        self.period = Period.read(root.table("time", required=True))
        self._defaults, self.parameters = read_parameters(root.table("parameters"))
        self._output = self._read_output(root.table("output"))
        self._certificate = self._read_certificate(root.table("certificate"))
        self._method()  # so that its mistakes show before the slow part

        domain, degree = read_domain(root.table("mesh", required=True), comm)
        self._values = values = Values(domain, self.period)
        facets = root.table("mesh").table("facets")
        self._domain = add_facet_groups(facets, domain, values, self._defaults)
        self.V = fem.functionspace(self._domain.mesh, ("Lagrange", degree))
        self._decomposition = read_subdomains(root.table("filter"), self._domain)
        self.probes = read_probes(root.tables("probes"), self._domain, values, self._defaults)
        self._search = read_search(root.table("locate"), self._domain, values, self._defaults)
        self.readings = [
            read_sensors(section, self._domain, self.period, values, self._defaults)
            for section in root.tables("sensors")
        ]

    def build(
        self, parameters: Mapping[str, float] | None = None, *, spread: bool | None = None
    ) -> MinimaxFilter:
        """Return the case's filter at its start, with other values for some parameters if given."""
        given, root, values = self._defaults | dict(parameters or {}), self._root, self._values
        limits, options = root.table("uncertainty"), root.table("filter")
        transport = self._transport(given)
        with root.blame():
            uncertainty = Uncertainty(
                length=_numbers(limits, "length", given, above=0),
                velocity=_numbers(limits, "velocity", given, least=0) or 0.0,
                velocity_length=_numbers(limits, "velocity_length", given, above=0),
                time=values.number(limits, "time", given),
                **{key: self._limit(limits, key, given) for key in _LIMITS},
            )
            estimator = MinimaxFilter(
                transport,
                uncertainty,
                self._decomposition,
                dt=self.period.step,
                start=self.period.start,
                method=self._method(),
                spread=options.get("spread", bool, True) if spread is None else spread,
                gate=self._gate(options),
            )
        for release in report_of(estimator).releases:
            release.check_until(self.period.end)
        return estimator

    def _limit(self, section: Section, key: str, given: Mapping[str, float]) -> Any:
        stated = section.get(key, default=None)
        if not isinstance(stated, dict) or ("file" in stated and not stated.keys() & KEYS):
            return self._values.scalar(section, key, given)
        table = section.table(key).allow(KEYS)
        table.get("high")
        ends = {end: self._values.scalar(table, end, given) for end in table.pick("low", "high")}
        with table.blame():
            return Limit(**ends, total=_numbers(table, "total", given))

    def _transport(self, given: Mapping[str, float]) -> Transport:
        root, values, model = self._root, self._values, self._root.table("transport")
        releases = [
            read_release(each, self._domain, values, given) for each in root.tables("releases")
        ]
        with root.blame():
            return Transport(
                self.V,
                velocity=values.velocity(model, given),
                diffusivity=values.diffusivity(model, given),
                depth=values.depth(model, given),
                dry_depth=values.number(model, "dry_depth", given),
                balance=model.get("balance", bool, None),
                releases=releases,
                facet_tags=self._domain.facet_tags,
                boundaries=self._boundaries(given),
                **{key: values.scalar(model, key, given) for key in _COEFFICIENTS},
            )

    def _boundaries(self, parameters: Mapping[str, float]) -> dict[int, Boundary]:
        section, groups = self._root.table("boundaries"), self._domain.facet_groups
        if section.entries and not groups:
            raise section.error(
                "",
                "names groups of facets, but the mesh has none; make them in [mesh.facets], as "
                'in coast = "y > 0"',
            )
        section.allow(groups | {str(tag): tag for tag in groups.values()})
        # A flow model's own coast is a wall, unless the case says otherwise.
        boundaries = {groups["closed"]: Boundary.wall()} if "closed" in groups else {}
        for name, given in section.entries.items():
            if isinstance(given, dict):
                table = section.table(name).allow(("inflow", "fixed"))
                if len(given) != 1:
                    raise table.error("", "needs one of the keys inflow and fixed")
                (kind,) = given
                boundary = getattr(Boundary, kind)(self._values.scalar(table, kind, parameters))
            elif (kind := str(given).lower()) in ("wall", "open"):
                boundary = getattr(Boundary, kind)()
            else:
                raise section.error(name, 'must be "wall", "open", {inflow = ...} or {fixed = ...}')
            boundaries[groups[name] if name in groups else int(name)] = boundary
        return boundaries

    def _method(self) -> Method:
        section = self._root.table("filter")
        kind = _METHODS[section.choice("method", _METHODS, "default")]
        keys = [field.name for field in dataclasses.fields(kind)]
        section.allow(("method", "subdomains", "spread", "gate", *keys))
        section.get("pseudo_observations", bool, True)
        options = section.pick(*keys)
        if kind is GlobalMethod:
            options.setdefault("horizon", self.period.end - self.period.start)
        with section.blame():
            return kind(**options)

    @staticmethod
    def _gate(section: Section) -> float | None:
        gate = section.get("gate", default=False)
        if isinstance(gate, bool):
            return 4.0 if gate else None
        with section.blame("gate"):
            return check_number("unless it is true or false, the gate", gate, above=0)

    @staticmethod
    def _read_output(section: Section) -> dict[str, Any]:
        section.allow(("every", "checkpoint_every", "checkpoint_seconds", "nonnegative", "units"))
        section.get("nonnegative", bool, False)
        with section.blame():
            check_units(section.get("units", default=None))
            for key, steps in section.pick("every", "checkpoint_every").items():
                check_count(key, steps)
            for key, seconds in section.pick("checkpoint_seconds").items():
                check_number(key, seconds, above=0)
        return section.entries

    @staticmethod
    def _read_certificate(section: Section) -> dict[str, Any]:
        switches = "correlated_noise", "tight", "exceedance"
        section.allow(("confidence", "noise", "seconds", *switches))
        for key in switches:
            section.get(key, bool, False)
        with section.blame():
            for key, seconds in section.pick("seconds").items():
                check_number(key, seconds, least=0)
        return section.entries | {"noise": section.choice("noise", KINDS, "any")}


def _numbers(section: Section, key: str, parameters: Mapping[str, float], **lowest: float) -> Any:
    """Return a number or a list of them, which may be expressions in the parameters, or None."""
    given = section.get(key, default=None)
    if given is None:
        return None
    with section.blame(key):
        parts = [constant(part, parameters) for part in as_list(given)]
        numbers = [check_number("the value", part, **lowest) for part in parts]
    return numbers if isinstance(given, list) else numbers[0]


# For the command line, which needs more of a case than users should rely on.


def writer_options(case: Case) -> dict[str, Any]:
    """Return the keyword arguments of the case's :class:`ResultWriter`."""
    entries = case._root.entries
    # A checkpoint compares the filter itself, however the case spells its options.
    model = {name: entries.get(name, {}) for name in _MODEL_TABLES if name != "filter"}
    if facets := entries["mesh"].get("facets"):
        model["facets"] = facets
    model |= {"parameters": case._defaults, "time": {"start": str(case.period.origin or "")}}
    return case._output | {
        "probes": case.probes,
        "until": case.period.end,
        "origin": case.period.origin,
        "projection": case._domain.projection,
        "model": model,
        "units": _units(case),
    }


def certify_options(case: Case) -> dict[str, Any]:
    """Return the keyword arguments that the case gives to :func:`certify`."""
    return case._certificate


def locate_options(case: Case) -> dict[str, Any]:
    """Return the keyword arguments that the case gives to :func:`locate`."""
    return case._search


def model_of(case: Case) -> tuple[MeshFile, Transport, dict[str, Any], dict[str, str]]:
    """Return the mesh, the model, what it has from files by their keys, and the units' names."""
    transport = case._transport(case._defaults)
    return case._domain, transport, case._values.loaded, _units(case)


def zones_of(case: Case) -> dict[str, str]:
    """Return the time zone that was taken for each file with dates, once a model has been built."""
    sensors = zip(case._root.tables("sensors"), case.readings, strict=True)
    zones = {f"{table.get('file')} ({table.name})": readings.zone for table, readings in sensors}
    return {name: zone for name, zone in (case._values.zones | zones).items() if zone}


def _units(case: Case) -> dict[str, str]:
    """Return the names of the units: the case's own, and those that its files imply."""
    velocity = case._root.table("transport").get("velocity", default=None)
    is_metric = isinstance(velocity, dict) and "scale" not in velocity
    implied = {"length": "m"} if is_metric or case._domain.projection else {}
    implied |= {"time": "s"} if is_metric or case.period.origin else {}
    return implied | case._output.get("units", {})
