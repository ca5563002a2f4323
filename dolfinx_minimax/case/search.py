"""The ``[locate]`` table of a case."""

from collections.abc import Mapping
from typing import Any

from dolfinx_minimax.case.sections import Section
from dolfinx_minimax.case.stations import position_of
from dolfinx_minimax.case.values import Values
from dolfinx_minimax.formats.meshes import MeshFile
from dolfinx_minimax.formats.tables.places import read_places
from dolfinx_minimax.location.search import Search
from dolfinx_minimax.parallel import on_root

_PLAIN = "background", "intermittent", "model_error", "window"


def read_search(
    section: Section, domain: MeshFile, values: Values, parameters: Mapping[str, float]
) -> dict[str, Any]:
    """Return the keyword arguments that the table gives to :func:`locate`. Collective."""
    section.allow(("kind", "within", "between", "candidates", "lonlat", *_PLAIN))
    options = section.pick(*_PLAIN)
    options["kind"] = section.choice("kind", ("leak", "spill"), "leak")
    if "within" in section:
        options["within"] = values.of_place(section, "within", parameters)
    if "between" in section:
        times = {f"between[{i}]": t for i, t in enumerate(section.get("between", list), start=1)}
        ends = Section(section.path, section.name, times)
        options["between"] = [values.time(ends, key, parameters) for key in times]
    if "candidates" in section:
        options["candidates"] = _candidates(section, domain, parameters)
    with section.blame():
        Search(**options)
    return options


def _candidates(
    section: Section, domain: MeshFile, parameters: Mapping[str, float]
) -> dict[str, Any]:
    """Take a file, a table of points by name, or a list of tables with a name and a point."""
    given, shared = section.get("candidates"), section.pick("lonlat")
    if isinstance(given, dict) and isinstance(given.get("file"), str):
        given = section.table("candidates").allow(("file",)).get("file")
    if isinstance(given, str):
        path, dimension = section.resolve(given), domain.mesh.topology.dim
        with section.blame("candidates"):
            given, in_degrees = on_root(domain.mesh.comm, lambda: read_places(path, dimension))
        shared |= {"lonlat": True} if in_degrees else {}
    if isinstance(given, dict):
        given = [{"name": name, "at": point} for name, point in given.items()]
    if not isinstance(given, list) or not all(isinstance(each, dict) for each in given):
        raise section.error(
            "candidates", 'must be a file, or points by name, as in { "old pier" = [120, 80] }'
        )
    points = {}
    for number, entries in enumerate(given, start=1):
        table = Section(section.path, f"{section.name}.candidates[{number}]", shared | entries)
        name = table.allow(("name", "at", "lonlat")).get("name", str)
        if name in points:
            raise table.error("name", f"repeats {name!r}; give each candidate its own")
        with table.blame():
            points[name] = position_of(table, domain, parameters)
    return points
