"""The command that shows what was understood of a case, without running it."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.case.case import Case, zones_of
from dolfinx_minimax.case.survey import Flows, Survey
from dolfinx_minimax.cli.terminal import say
from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.plots.overview import plot_overview
from dolfinx_minimax.plots.style import unit
from dolfinx_minimax.results.columns import date_of

_MOST_STATIONS = 30


def check(case_file: Path, out: Path | None) -> int:
    """Show what was understood of a case, with a map. Nothing is run."""
    case = Case(case_file)
    survey = Survey(case)
    corners, boundary = survey.corners(), survey.boundary()
    for line in (*_mesh(survey, boundary), *_times(survey)):
        say(line)
    say_zones(case)
    for line in _stations(survey):
        say(line)
    flows = survey.flows()
    for line in _flows(flows, survey):
        say(line)

    picture = (out or case_file.parent) / f"{case_file.stem}-check.png"

    def draw() -> str:
        try:
            require("matplotlib", "plot")
        except InputError as error:
            return f"There is no map: {error}"
        picture.parent.mkdir(parents=True, exist_ok=True)
        plot_overview(survey, corners, boundary, flows).savefig(picture)
        return f"Wrote {picture}."

    say(on_root(MPI.COMM_WORLD, draw))
    return 0


def say_zones(case: Case) -> None:
    """Say which time zone was taken for each file with dates."""
    for name, zone in zones_of(case).items():
        say(f"Time zone of {name}: {zone}.")


def _mesh(survey: Survey, boundary: dict[str, np.ndarray]) -> Iterator[str]:
    mesh, length = survey.domain.mesh, unit(survey.units, " {length}")
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    yield f"Mesh: {count} cells ({mesh.topology.cell_name()}), {survey.unknowns} unknowns"
    spans = zip("xyz", *survey.extent, strict=False)
    yield "Extent: " + ", ".join(
        f"{a} from {low:.8g} to {high:.8g}{length}" for a, low, high in spans
    )
    if projection := survey.domain.projection:
        lon, lat = projection.to_lonlat(*np.concatenate(list(boundary.values())).T[:2])
        lon = lon.flat[0] + (lon - lon.flat[0] + 180) % 360 - 180  # in one piece at the date line
        yield (
            f"Place: longitude {lon.min():.4f} to {lon.max():.4f}, latitude "
            f"{lat.min():.4f} to {lat.max():.4f}, in {projection.crs.name}"
        )
    kinds = (f"{len(facets)} {kind}" for kind, facets in boundary.items())
    yield f"Boundary facets: {', '.join(kinds)}"


def _times(survey: Survey) -> Iterator[str]:
    period = survey.period
    yield f"Run: {_span(survey, period.start, period.end)}, in steps of {period.step:g}"
    for name, source in survey.files.items():
        if np.isinf(getattr(source, "start", 0)):
            yield f"Records of {name}: one, which is steady"
        else:
            span = _span(survey, source.times[0], source.times[-1], getattr(source, "origin", None))
            yield f"Records of {name}: {len(source.times)}, {span}"


def _stations(survey: Survey) -> Iterator[str]:
    stations = survey.stations
    yield f"Stations: {len(stations)}"
    for station in stations[:_MOST_STATIONS]:
        counts = Counter(station.fates.tolist())
        line = f"  {station.name}: " + ", ".join(f"{n} {fate}" for fate, n in counts.items())
        if len(values := station.values):
            place = ", ".join(f"{x:.8g}" for x in station.places[0])
            line += f"; at ({place})" + " and elsewhere" * (len(station.places) > 1)
            line += f"; values {values.min():.4g} to {values.max():.4g}"
            line += unit(survey.units, " {value}")
            line += f"; {_span(survey, station.times.min(), station.times.max())}"
        yield line
    if len(stations) > _MOST_STATIONS:
        counts = Counter(fate for each in stations[_MOST_STATIONS:] for fate in each.fates.tolist())
        yield "  the rest: " + ", ".join(f"{n} {fate}" for fate, n in counts.items())


def _flows(flows: Flows, survey: Survey) -> Iterator[str]:
    speed, length = (unit(survey.units, each) for each in (" {length}/{time}", " {length}"))
    yield f"At {flows.samples} time(s) of the run, in wet cells:"
    yield f"  Speed: {flows.mean_speed:.3g}{speed} on average, {flows.top_speed:.3g}{speed} at most"
    if flows.depths is not None:
        low, high = flows.depths
        dry = f"; up to {flows.dry_share:.1%} of the area is dry" if flows.dry_share > 1e-9 else ""
        yield f"  Depth: {low:.3g} to {high:.4g}{length}{dry}"
    yield f"  Courant number: {flows.mean_courant:.3g} on average, {flows.top_courant:.3g} at most"


def _span(survey: Survey, start: float, end: float, origin: datetime | None = None) -> str:
    numbers = f"t = {start:.10g} to {end:.10g}"
    if (origin := origin or survey.period.origin) is None:
        return numbers
    return f"{date_of(origin, start)} to {date_of(origin, end)} ({numbers})"
