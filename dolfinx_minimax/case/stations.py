"""The ``[[sensors]]``, ``[[probes]]`` and ``[[releases]]`` tables of a case."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_minimax.case.period import Period
from dolfinx_minimax.case.sections import Section, as_list
from dolfinx_minimax.case.values import TABLE_KEYS, Values, constant
from dolfinx_minimax.errors import check_number
from dolfinx_minimax.formats.meshes import MeshFile
from dolfinx_minimax.formats.tables import read_readings
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import Readings
from dolfinx_minimax.problem.releases import Release


def read_sensors(
    section: Section,
    domain: MeshFile,
    period: Period,
    values: Values,
    parameters: Mapping[str, float],
) -> Readings:
    """Read the file of one ``[[sensors]]`` table. Collective."""
    section.allow(("file", "noise", "at", "lonlat", "kernel", "held_out", "offset", *TABLE_KEYS))
    path, options = section.file(), section.pick("noise", "at", *TABLE_KEYS)
    options |= {"origin": period.origin, "projection": domain.projection}
    options["lonlat"] = _in_degrees(section, domain)
    held_out = section.get("held_out", default=False)
    names = as_list(held_out)
    if not isinstance(held_out, bool) and not all(isinstance(name, str) for name in names):
        raise section.error("held_out", 'must be true, or station names in quotes: ["S3", "S5"]')
    with section.blame():
        table = on_root(domain.mesh.comm, lambda: read_readings(path, **options))
        return Readings(
            table.times,
            table.positions(domain.mesh.topology.dim),
            table.values,
            table.noise,
            stations=table.stations,
            flagged=table.flagged,
            below_limit=table.below_limit,
            zone=table.zone,
            kernel=values.of_place(section, "kernel", parameters) if "kernel" in section else None,
            held_out=held_out,
            offset=constant(section.get("offset", default=0.0), parameters),
        )


def read_probes(
    sections: list[Section], domain: MeshFile, values: Values, parameters: Mapping[str, float]
) -> list[Probe]:
    """Read all ``[[probes]]`` tables."""
    probes: dict[str, Probe] = {}
    for number, section in enumerate(sections, start=1):
        section.allow(("name", "at", "lonlat", "mean", "total", "limit"))
        name = section.get("name", str, f"probe {number}")
        if name in probes:
            raise section.error("name", f"repeats {name!r}; give each probe its own")
        if "\ufffd" in name:
            raise section.error("name", "is garbled; save the case file as UTF-8")
        if len(kinds := section.pick("at", "mean", "total")) != 1:
            raise section.error("", "needs one of the keys at, mean and total")
        (kind,), limit = kinds, section.get("limit", default=None)
        with section.blame():
            if kind == "at":
                probes[name] = Probe.point(name, position_of(section, domain, None), limit=limit)
            else:
                region = _region(section, kind, domain, values, parameters)
                probes[name] = getattr(Probe, kind)(name, region, limit=limit)
    return list(probes.values())


def read_release(
    section: Section, domain: MeshFile, values: Values, parameters: Mapping[str, float]
) -> Release:
    """Read one ``[[releases]]`` table."""
    section.allow(("at", "lonlat", "mass", "time", "rate", "start", "end"))
    options: dict[str, Any] = {
        key: values.time(section, key, parameters) for key in ("time", "start", "end")
    }
    if "rate" in section:
        options["rate"] = values.scalar(section, "rate", parameters)
    with section.blame("mass"):
        options["mass"] = constant(section.get("mass", default=None), parameters)
    with section.blame():
        return Release(position_of(section, domain, parameters), label=section.label(), **options)


def _in_degrees(section: Section, domain: MeshFile) -> bool:
    """Return whether positions are longitudes and latitudes: by default, if the mesh's were."""
    lonlat = section.get("lonlat", bool, domain.lonlat)
    if lonlat and domain.projection is None:
        raise section.error("lonlat", "needs the mesh's place on the globe; give [mesh] a crs")
    return lonlat


def position_of(section: Section, domain: MeshFile, parameters: Mapping[str, float] | None) -> Any:
    """Return the point ``at``, whose coordinates may use the parameters if those are given."""
    given = as_list(section.get("at"))
    given = given if parameters is None else [constant(x, parameters) for x in given]
    position = [check_number("each coordinate of at", x) for x in given]
    if _in_degrees(section, domain) and (projection := domain.projection):
        if len(position) != 2:
            raise section.error("at", "must be [longitude, latitude] on this mesh")
        return np.ravel(projection.to_mesh(*position)).tolist()
    return position


def _region(
    section: Section, key: str, domain: MeshFile, values: Values, parameters: Mapping[str, float]
) -> Any:
    given = section.get(key, str)
    if given in domain.cell_groups:
        return domain.cell_tags, domain.cell_groups[given]
    return None if given == "all" else values.of_place(section, key, parameters)
