"""The commands that look back. Their docstrings are their help."""

import math
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from dolfinx_minimax.case.case import Case, locate_options, writer_options, zones_of
from dolfinx_minimax.cli.check import say_zones
from dolfinx_minimax.cli.commands import prepare_folder, reserved_folder
from dolfinx_minimax.cli.terminal import fraction_bar, say
from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.location.locate import locate as locate_source
from dolfinx_minimax.location.source import Source
from dolfinx_minimax.parallel import on_root
from dolfinx_minimax.plots.misfit import plot_source
from dolfinx_minimax.results.smoothed import write_smoothed
from dolfinx_minimax.results.source import SOURCE_FILES, write_located, write_source
from dolfinx_minimax.results.writer import RUN_FILES
from dolfinx_minimax.smoothing.smooth import smooth as smooth_run

_MOST_CANDIDATES = 10


def smooth(case_file: Path, out: Path, overwrite: bool) -> int:
    """Write the files of run, with each time's estimate from all readings."""
    case = _with_readings(case_file)
    estimator, end = case.build(spread=False), case.period.end
    say_zones(case)
    with reserved_folder(out):
        prepare_folder(case_file, out, RUN_FILES, overwrite)
        with fraction_bar("smoothing") as progress:
            smoothed = smooth_run(
                estimator, case.readings, until=end, progress=progress, scratch=out
            )
        options = writer_options(case) | {"summary": {"time_zones": zones_of(case)}}
        with fraction_bar("writing") as progress:
            write_smoothed(out, smoothed, overwrite=overwrite, progress=progress, **options)
    state = smoothed.estimator.state
    say(
        f"{state.step} steps smoothed with {state.readings_used} readings. "
        f"Open {out / 'results.pvd'} in ParaView."
    )
    return 0


def locate(case_file: Path, out: Path, overwrite: bool) -> int:
    """Find where, when and how strong the one leak or spill was that explains the readings."""
    comm, case = MPI.COMM_WORLD, _with_readings(case_file)
    estimator, end, options = case.build(spread=False), case.period.end, locate_options(case)
    say_zones(case)
    with reserved_folder(out):
        prepare_folder(case_file, out, SOURCE_FILES, overwrite)
        with fraction_bar("locating") as progress:
            source = locate_source(
                estimator, case.readings, until=end, progress=progress, **options
            )
        place = {key: writer_options(case)[key] for key in ("origin", "projection")}
        write_source(out, source, overwrite=overwrite, **place)
        if source.best is not None:
            is_projected = place["projection"] is not None
            on_root(comm, lambda: write_located(out, case_file, source, is_projected=is_projected))
        try:
            on_root(comm, lambda: require("matplotlib", "plot") and None)
        except InputError as error:
            say(f"There is no picture: {error}")
        else:
            figure = plot_source(source)
            on_root(comm, lambda: figure.savefig(out / "misfit.png"))
    for line in _describe(source):
        say(line)
    case_too = f", and {out / 'located.toml'}, which runs as it is" if source.best else ""
    say(f"Wrote {out / 'source.json'}, the map {out / 'misfit.pvd'}{case_too}.")
    return 0


def _with_readings(case_file: Path) -> Case:
    case = Case(case_file)
    if not case.readings:
        raise InputError(f"{case_file}: there are no readings to look back on; add [[sensors]]")
    return case


def _describe(source: Source) -> Iterator[str]:
    if (best := source.best) is None:
        yield "No release was found."
        return
    doubt = "" if source.verdict == "found" else ", though it does not explain the readings"
    yield f"The {source.kind} that fits best{f' is at {best.name}' if best.name else ''}{doubt}:"
    values = *best.at, best.start or 0.0, best.strength
    for (name, (low, high)), value in zip(source.ranges.items(), values, strict=True):
        if low == high:
            yield f"  {name:5} {value:.10g}"
            continue
        # Two digits of the range's width are all that mean anything.
        digits = max(1 - math.floor(math.log10(high - low)), 0)
        at, low_end, high_end = (f"{number:.{digits}f}" for number in (value, low, high))
        yield f"  {name:5} {at:10} plausible from {low_end} to {high_end}"
    for rank, each in enumerate(source.ranking[:_MOST_CANDIDATES], start=1):
        verdict = "plausible" if each.is_plausible else "ruled out"
        yield f"  {rank}. {each.name}: misfit {each.misfit:.3g}, {verdict}"
