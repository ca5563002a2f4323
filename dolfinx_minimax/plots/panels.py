"""Lays out the estimate and the spread: as curves in 1D, and as maps in 2D and 3D."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfinx_minimax.errors import require
from dolfinx_minimax.plots import style
from dolfinx_minimax.plots.markers import mark
from dolfinx_minimax.plots.painters import painter
from dolfinx_minimax.plots.scenes import Camera
from dolfinx_minimax.results.saved import Saved

# By field, the lowest and the highest value of each frame.
Ranges = dict[str, np.ndarray]
# A figure, and a function that draws a frame on it and returns what it has added.
Panels = tuple[Any, Callable[[Any], list[Any]]]

_TITLES = {"estimate": "Estimate", "spread": "Spread (rough error)"}
_WIDTH = 9.0


@contextlib.contextmanager
def curves(saved: Saved, grid: Any, ranges: Ranges, dpi: int) -> Iterator[Panels]:
    """Yield the panels for a 1D mesh."""
    colours = {"estimate": style.BLUE, "spread": "#ae017e"}
    with style.new_figure(_WIDTH, 1.2 + 2.1 * len(ranges), dpi) as figure:
        column = figure.subplots(len(ranges), sharex=True, squeeze=False)[:, 0]
        panels = dict(zip(ranges, column, strict=True))
        cuts = _cuts_of_line(grid)
        for name, axes in panels.items():
            low, high = _apart(min(ranges[name].min(), 0), ranges[name].max())
            floor, room = low - 0.2 * (high - low), high + 0.05 * (high - low)
            axes.set(title=_TITLES[name], xlim=grid.bounds[:2], ylim=(floor, room))
            axes.set_ylabel(style.unit(saved.units, "{value}"))
            if len(cuts):
                axes.vlines(cuts, floor, room, color=style.INK, linewidth=0.6, label="cut")
            row = np.array([0, low - 0.15 * (high - low), 0])
            mark(axes, saved, row.__add__, named=name == "estimate")
        column[-1].set_xlabel(style.labelled("x", saved.units, "{length}"))
        style.add_legend(figure, column)

        def draw(grid: Any) -> list[Any]:
            order, added = np.argsort(grid.points[:, 0]), []
            for name, axes in panels.items():
                x, values = (
                    grid.points[order, 0],
                    np.where(_is_wet(grid), grid[name], np.nan)[order],
                )
                added += axes.plot(x, values, color=colours[name])
                added.append(axes.fill_between(x, values, color=colours[name], alpha=0.15, lw=0))
            return added

        yield figure, draw


@contextlib.contextmanager
def maps(saved: Saved, grid: Any, ranges: Ranges, dpi: int) -> Iterator[Panels]:
    """Yield the panels for a 2D or 3D mesh."""
    camera, count = Camera(grid), len(ranges)
    width, height = np.diff(camera.window)[::2]
    # A long channel is drawn wider than it is, or nothing could be seen in it.
    shape = float(np.clip(height / width, 1 / 8, 3))
    rows, columns = (count, 1) if shape < 0.55 else (1, count)
    across = min(_WIDTH / columns - 1.3, 5.2 / shape)
    size = max(columns * (across + 1.3), 6), rows * (across * shape + 0.6) + 1.0
    with style.new_figure(*size, dpi) as figure, painter(camera, int(across * dpi)) as paint:
        figure.set_layout_engine("compressed")
        grid_of_axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        panels, scales = dict(zip(ranges, grid_of_axes.flat, strict=True)), {}
        for name, axes in panels.items():
            axes.set(title=_TITLES[name], aspect=shape * width / height)
            _frame(axes, camera)
            scales[name] = _colour_bar(axes, name, ranges[name], shape, saved.units)
            if camera.dimension == 2 and "length" in saved.units:
                x, y = (style.labelled(axis, saved.units, "{length}") for axis in "xy")
                axes.set(xlabel=x, ylabel=y)
                axes.label_outer()
            if np.ptp(grid["subdomain"]):
                axes.plot([], [], color=style.INK, linewidth=0.6, label="cut")
            mark(axes, saved, camera.project, named=name == "estimate")
        style.add_legend(figure, panels.values())

        def draw(grid: Any) -> list[Any]:
            scene = camera.scene(grid, list(panels))
            return [a for name in panels for a in paint(panels[name], scene, name, scales[name])]

        yield figure, draw


def _frame(axes: Any, camera: Camera) -> None:
    lines = require("matplotlib.collections", "plot").LineCollection
    axes.add_collection(lines(camera.outline[..., :2], colors=style.GREY, linewidths=0.7, zorder=2))
    axes.set(xlim=camera.window[:2], ylim=camera.window[2:])
    axes.spines[:].set_visible(False)
    axes.locator_params(nbins=5)
    if camera.dimension == 3:
        axes.set(xticks=[], yticks=[])
        for name, stretch, way in zip(
            "xyz", camera.stretch, camera.project(np.eye(3)), strict=True
        ):
            axes.annotate(
                name + f" × {stretch:g}" * int(stretch > 1),
                (0.03, 0.03),
                24 * way[:2] / stretch,
                xycoords="axes fraction",
                textcoords="offset points",
                arrowprops={"arrowstyle": "<-", "color": style.GREY, "lw": 0.7, "shrinkB": 0},
                bbox={"pad": 0, "alpha": 0},
                ha="center",
                va="center",
                fontsize=8,
            )


def _colour_bar(
    axes: Any, name: str, ranges: np.ndarray, shape: float, units: dict[str, str]
) -> Any:
    """Add a scale that suits most frames, and points to where a few go beyond it."""
    least, most = ranges.min(), ranges.max()
    low, high = np.quantile(ranges[:, 0], 0.15), np.quantile(ranges[:, 1], 0.85)
    low, high = _apart(0 if abs(low) < 0.35 * high else low, high)
    slack = 0.01 * (high - low)
    ends = ("neither", "min", "max", "both")[(least < low - slack) + 2 * (most > high + slack)]
    norm = require("matplotlib.colors", "plot").Normalize(low, high)
    scale = require("matplotlib.cm", "plot").ScalarMappable(norm, style.COLOUR_MAPS[name])
    slender = float(np.clip(45 * shape, 8, 28))
    bar = axes.figure.colorbar(scale, ax=axes, extend=ends, aspect=slender, pad=0.02)
    bar.set_label(style.unit(units, "{value}"))
    bar.outline.set_visible(False)
    return scale


def _apart(low: float, high: float) -> tuple[float, float]:
    """Return the ends of a scale, which differ even if the field is uniform."""
    if high - low > 1e-9 * abs(high):
        return low, high
    return (min(0, 2 * high), max(0, 2 * high)) if high else (0, 1)


def _is_wet(grid: Any) -> np.ndarray:
    """Return whether each point of a line belongs to a wet cell."""
    wet = grid["dry"] == 0 if "dry" in grid.cell_data else slice(None)
    return np.isin(np.arange(grid.n_points), grid.cell_connectivity.reshape(grid.n_cells, -1)[wet])


def _cuts_of_line(grid: Any) -> np.ndarray:
    starts = grid.points[grid.cell_connectivity.reshape(grid.n_cells, -1), 0].min(axis=1)
    order = np.argsort(starts)
    return starts[order][1:][np.diff(grid["subdomain"][order]) != 0]
