"""Probes, readings and the budget against time."""

import math
import os
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.plots import style
from dolfinx_minimax.results.columns import Columns, select
from dolfinx_minimax.results.saved import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_FEWEST_FOR_BAND = 8  # fewer certified times say too little about those in between
_GAINS = {"released": style.ORANGE, "inflow": "#2a9d8f", "assimilated": "#ae017e"}
_LOSSES = {"outflow": style.BLUE, "decayed": style.GREY}
_UNITS = {"point": "{value}", "mean": "{value}", "total": "{mass}"}  # by the kind of probe
_MARKS: dict[str, dict[str, Any]] = {
    "used": {"marker": "o", "color": style.INK, "markersize": 2.5},
    "held out": {"marker": "D", "color": style.ORANGE, "markersize": 3},
    "below limit": {"marker": "v", "color": style.GREY, "markersize": 3.5},
    "rejected": {"marker": "x", "color": style.RED, "markersize": 6},
}


def plot_probes(folder: str | os.PathLike[str], names: Sequence[str] | None = None) -> "Figure":
    """Draw each probe against time, with its certified bounds, or else with its spread.

    A probe that lies where a sensor reads shows those readings too.

    Args:
        folder: The results of a run, a certificate, or both.
        names: The probes to draw; by default the first 24.
    """
    saved = Saved(folder)

    def draw(axes: Any, name: str) -> None:
        run, bounds = saved.probes.get(name), saved.bounds.get(name)
        if run and bounds and not saved.is_nonnegative and not _agree(run, bounds):
            warnings.warn(
                f"the certificate of {name!r} is not for this run, and is left out; "
                "certify again with --overwrite",
                stacklevel=4,
            )
            bounds = None
        axes.set_ylabel(style.unit(saved.units, _UNITS.get(saved.probe_kinds.get(name, ""), "")))
        line = run or saved.bounds[name]
        times = saved.moments(line["time"])
        axes.plot(times, line["estimate"], color=style.BLUE, label="estimate", zorder=3)
        if bounds:
            _draw_bounds(axes, saved, bounds)
        elif np.isfinite(line["spread"]).any():
            _band(
                axes,
                times,
                line["estimate"],
                line["spread"],
                style.GREY,
                "± spread (a rough guide)",
            )
        if (point := saved.probe_points.get(name)) is not None:
            for table in saved.stations.values():
                here = np.isclose(table["position"], point, rtol=1e-9, atol=0).all(axis=1)
                _draw_readings(axes, saved, select(table, here))

    return _panels(saved, "probe", saved.probes | saved.bounds, names, draw)


def plot_readings(folder: str | os.PathLike[str], names: Sequence[str] | None = None) -> "Figure":
    """Draw each station's readings against what the filter expected just before each.

    Args:
        folder: The results of a run.
        names: The stations to draw; by default the first 24.
    """
    saved = Saved(folder)

    def draw(axes: Any, name: str) -> None:
        table = saved.stations[name]
        times, forecasts = saved.moments(table["time"]), table["forecast"]
        axes.set_ylabel(style.unit(saved.units, "{value}"))
        lone = "_" if len(times) == 1 else ""
        axes.plot(times, forecasts, color=style.BLUE, marker=lone, label="forecast")
        expected = np.hypot(table["spread"], table["noise"])
        _band(axes, times, forecasts, expected, style.BLUE, "± expected misfit")
        _draw_readings(axes, saved, table)

    return _panels(saved, "station", saved.stations, names, draw)


def plot_budget(folder: str | os.PathLike[str]) -> "Figure":
    """Draw the mass against time, with what has added to it and taken from it.

    Args:
        folder: The results of a run.
    """
    saved = Saved(folder)
    if not (budget := saved.budget):
        raise InputError(f"{folder} holds no budget.csv; make it with dolfinx-minimax run")
    times, lone = saved.moments(budget["time"]), "o" if len(budget["time"]) == 1 else ""

    def draw(axes: Any, title: str) -> None:
        axes.set_ylabel(style.unit(saved.units, "{mass}"))
        if title.startswith("Residual"):
            axes.plot(times, budget["residual"], color=style.RED, marker=lone)
            return
        axes.plot(times, budget["mass"], color=style.INK, lw=2, marker=lone, label="mass", zorder=3)
        for sign, terms in ((1, _GAINS), (-1, _LOSSES)):
            for name, colour in terms.items():
                if budget[name].any():
                    axes.plot(times, sign * budget[name], color=colour, label=name)

    titles = "Mass, with its gains and losses since the start", "Residual: what no term explains"
    return _panels(saved, "panel", titles, None, draw)


def _panels(
    saved: Saved,
    kind: str,
    known: Collection[str],
    names: Sequence[str] | None,
    draw: Callable[[Any, str], None],
) -> "Figure":
    chosen = [names] if isinstance(names, str) else list(names or list(known)[:_MOST_PANELS])
    if not known:
        raise InputError(f"{saved.folder} holds no {kind} to draw")
    if unknown := [name for name in chosen if name not in known]:
        raise InputError(f"there is no {kind} {unknown[0]!r}; choose from {', '.join(known)}")
    columns = 1 if len(chosen) <= 3 else 2 if len(chosen) <= 8 else 3
    rows = math.ceil(len(chosen) / columns)
    with style.new_figure(6 + 2 * columns, 1 + rows * (2.4 if columns == 1 else 1.9)) as figure:
        for number, name in enumerate(chosen):
            first = figure.axes[0] if number else None
            axes = figure.add_subplot(rows, columns, number + 1, sharex=first)
            axes.set_title(style.shortened(name, 90 // columns))
            axes.set_axisbelow(True)
            axes.grid(axis="y")
            axes.margins(x=0.01)
            draw(axes, name)
            if saved.origin:
                dates = require("matplotlib.dates", "plot")
                ticks = dates.AutoDateLocator(saved.origin.tzinfo, minticks=3, maxticks=7)
                axes.xaxis.set_major_locator(ticks)
                axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, ticks.tz))
            if number + columns >= len(chosen):
                units = {"time": saved.origin.tzname() or "UTC"} if saved.origin else saved.units
                axes.set_xlabel(style.labelled("time", units, "{time}"))
            else:
                axes.tick_params(labelbottom=False)
                axes.xaxis.offsetText.set_visible(False)
        if not names and len(known) > len(chosen):
            figure.suptitle(f"The first {len(chosen)} of {len(known)} {kind}s")
        style.add_legend(figure, figure.axes)
    return figure


def _draw_bounds(axes: Any, saved: Saved, bounds: Columns) -> None:
    times, estimate, colour = saved.moments(bounds["time"]), bounds["estimate"], style.BLUE
    if "lower" in bounds:
        lower, upper = bounds["lower"], bounds["upper"]
        label = f"certified interval, each end at {100 * bounds['confidence'][0]:g}%"
    else:  # an older certificate
        lower, upper = estimate - bounds["bound"], estimate + bounds["bound"]
        label = "± certified bound on the rms error"
    if not saved.is_consistent:
        colour, label = style.RED, "void: the readings contradict the stated limits"
    if len(times) < _FEWEST_FOR_BAND:
        bars = (upper + lower) / 2, (upper - lower) / 2
        axes.errorbar(times, *bars, fmt="none", color=colour, capsize=4, label=label)
        axes.plot(times, estimate, "o", ms=3, color=colour)
    else:
        axes.fill_between(times, lower, upper, color=colour, alpha=0.18, lw=0, label=label)
        for edge in (lower, upper):
            axes.plot(times, edge, ".-", color=colour, linewidth=0.4, markersize=2)
    if np.isfinite(limit := bounds["limit"][-1]):
        axes.axhline(limit, color=style.RED, linewidth=1, linestyle="--", label="limit")


def _draw_readings(axes: Any, saved: Saved, table: Columns) -> None:
    for status, mark in _MARKS.items():
        if (chosen := table["status"] == status).any():
            times, values = saved.moments(table["time"][chosen]), table["value"][chosen]
            axes.plot(times, values, ls="", label=f"reading, {status}", zorder=4, **mark)


def _band(
    axes: Any, times: Any, middle: np.ndarray, width: np.ndarray, colour: str, label: str
) -> None:
    axes.fill_between(
        times, middle - width, middle + width, color=colour, alpha=0.18, lw=0, label=label
    )


def _agree(run: Columns, bounds: Columns) -> bool:
    """Return whether a certificate has a run's estimates, at the times that both cover."""
    shared = (run["time"][0] <= bounds["time"]) & (bounds["time"] <= run["time"][-1])
    gaps = np.abs(np.interp(bounds["time"], run["time"], run["estimate"]) - bounds["estimate"])
    # Not to rounding, since a run resumed between two steps has taken slightly other ones.
    return bool((gaps <= 1e-2 * (np.abs(run["estimate"]).max() + bounds["bound"]))[shared].all())
