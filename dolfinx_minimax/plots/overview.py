"""The map of a case before it is run: its water, its boundary, and its stations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_minimax.case.survey import Flows, Survey
from dolfinx_minimax.errors import require
from dolfinx_minimax.plots import style
from dolfinx_minimax.plots.markers import mark_sites

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARROWS = 28  # along the longer side
_EDGES = {"wall": style.INK, "open": style.ORANGE, "fixed": "#ae017e"}


def plot_overview(
    survey: Survey, corners: np.ndarray, boundary: Mapping[str, np.ndarray], flows: Flows
) -> "Figure":
    """Draw the depth, or else the speed, with the current when it is strongest.

    A 3D mesh is seen from above, and a 1D one is a curve.
    """
    middles, units = corners.mean(axis=1), survey.units
    values, title = flows.depth, style.labelled("depth", units, "{length}")
    if flows.depths is None:
        values = np.linalg.norm(flows.current, axis=1)
        title = style.labelled("speed", units, "{length}/{time}")
    sizes = np.ptp(survey.extent, axis=0)
    shape = float(np.clip(sizes[1] / sizes[0], 1 / 6, 3)) if len(sizes) > 1 else 0.4
    width = min(7.5, 7 / shape)
    with style.new_figure(max(width + 1.7, 8.5), width * shape + 1.5) as figure:
        axes = figure.add_subplot()
        axes.set_title(f"The case at t = {flows.t:.8g}, when its current is strongest")
        axes.set_xlabel(style.labelled("x", units, "{length}"))
        if len(sizes) == 1:
            order = np.argsort(middles[:, 0])
            axes.plot(middles[order, 0], values[order], color=style.BLUE)
            axes.set_ylabel(title)
        else:
            figure.set_layout_engine("compressed")
            axes.set_ylabel(style.labelled("y", units, "{length}"))
            axes.set_aspect(shape * sizes[0] / sizes[1])
            _draw_water(axes, corners, values, title)
            _draw_arrows(axes, middles, np.where(np.isnan(values)[:, None], 0, flows.current))
            if len(sizes) == 2:
                lines = require("matplotlib.collections", "plot").LineCollection
                for kind, ends in boundary.items():
                    axes.add_collection(lines(ends, colors=_EDGES[kind], lw=1.2, label=kind))
        axes.locator_params(nbins=5)
        mark_sites(axes, _sites(survey), lambda x: np.pad(x, ((0, 0), (0, 1))), named=True)
        if shape > 1:
            axes.margins(x=0.12)  # room for names
        style.add_legend(figure, [axes])
    return figure


def _draw_water(axes: Any, corners: np.ndarray, values: np.ndarray, title: str) -> None:
    if corners.shape[2] == 3:  # the highest cells come last, each as the rectangle that it covers
        order = np.argsort(corners[..., 2].mean(axis=1), kind="stable")
        spans = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)[order]
        rings, values = spans[:, [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]], values[order]
    else:
        rings = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
    colours = require("matplotlib", "plot").colormaps["GnBu"].with_extremes(bad="#e8dfc8")
    cells = require("matplotlib.collections", "plot").PolyCollection(
        rings, array=values, cmap=colours, edgecolors="face", linewidths=0.3
    )
    cells.set_clim(0, 1.5 * np.nanmax(values, initial=0) or 1)
    axes.add_collection(cells)
    axes.margins(0.02)
    axes.figure.colorbar(cells, ax=axes, label=title, pad=0.02).outline.set_visible(False)
    if np.isnan(values).any():
        axes.fill([], [], color=colours.get_bad(), label="dry")


def _draw_arrows(axes: Any, middles: np.ndarray, current: np.ndarray) -> None:
    """Draw the current of one cell in each square of a grid: in 3D, of the highest."""
    spacing = np.ptp(middles[:, :2], axis=0).max() / _ARROWS or 1.0
    squares, offsets = np.divmod((middles[:, :2] - middles[:, :2].min(axis=0)) / spacing, 1)
    keys = [*middles.T, np.abs(offsets - 0.5).sum(axis=1).round(6), *-middles.T[2:].round(6)]
    order = np.lexsort(keys)
    chosen = order[np.unique(squares[order], axis=0, return_index=True)[1]]
    chosen = chosen[current[chosen, :2].any(axis=1)]
    if len(chosen):
        scale = np.quantile(np.hypot(*current[chosen, :2].T), 0.95) / (0.8 * spacing)
        looks = {"color": style.INK, "width": 0.0022, "pivot": "middle", "alpha": 0.8}
        x, u = middles[chosen, :2].T, current[chosen, :2].T
        axes.quiver(*x, *u, angles="xy", scale_units="x", scale=scale, **looks)


def _sites(survey: Survey) -> list[tuple[str, str, np.ndarray]]:
    """Return the stations, probes and releases. A station far off the mesh is only listed."""
    low, high = survey.extent + np.array([[-0.5], [0.5]]) * np.ptp(survey.extent, axis=0).max()
    sites = []
    for station in survey.stations:
        kind = "held-out sensor" if "held out" in station.fates else "sensor"
        near = station.places[((low <= station.places) & (station.places <= high)).all(axis=1)]
        if len(near):
            is_outside = set(station.fates) <= {"outside mesh", "missing", "flagged"}
            sites.append(("sensor outside the mesh" if is_outside else kind, station.name, near))
    points = [("probe", each.name, each.where) for each in survey.probes if each.kind == "point"]
    points += [("release", "", each.at) for each in survey.transport.releases]
    return sites + [(kind, name, np.ravel(x)[None, : len(low)]) for kind, name, x in points]
