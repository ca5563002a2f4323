"""Marks the sensors and the probes on a picture."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfinx_minimax.errors import require
from dolfinx_minimax.plots import style
from dolfinx_minimax.results.saved import Saved

_MOST_NAMES = 16
_LOOKS = {
    "sensor": {"marker": "o", "facecolor": "white", "s": 24},
    "held-out sensor": {"marker": "D", "facecolor": style.ORANGE, "s": 22},
    "probe": {"marker": "*", "facecolor": style.RED, "s": 95},
    "candidate": {"marker": "s", "facecolor": style.ORANGE, "s": 26},
    "release": {"marker": "v", "facecolor": "#ae017e", "s": 45},
    "sensor outside the mesh": {"marker": "X", "facecolor": style.RED, "s": 45},
}


def mark(axes: Any, saved: Saved, place: Callable[[np.ndarray], np.ndarray], named: bool) -> None:
    """Draw the sensors and probes, where ``place`` says that their positions lie on the panel."""
    mark_sites(axes, list(_sites(saved)), place, named)


def mark_sites(
    axes: Any,
    sites: list[tuple[str, str, np.ndarray]],
    place: Callable[[np.ndarray], np.ndarray],
    named: bool,
) -> None:
    """Do the same for any sites, each with its kind, its name and its positions."""
    for kind, look in _LOOKS.items():
        if chosen := [place(points)[:, :2] for other, _, points in sites if other == kind]:
            x, y = np.concatenate(chosen).T
            look = look | ({"s": 5} if len(x) > 100 else {})
            axes.scatter(
                x, y, edgecolor=style.INK, lw=0.6, label=kind, zorder=5, clip_on=False, **look
            )
    halo = require("matplotlib.patheffects", "plot").withStroke(linewidth=2, foreground="white")
    for kind, name, points in sites:
        # A nameless sensor goes by its position, which the picture shows anyway.
        if named and not name.startswith("(") and (len(sites) <= _MOST_NAMES or kind == "probe"):
            axes.annotate(
                style.shortened(name, 24),
                place(points)[0, :2],
                xytext=(5, 4),
                textcoords="offset points",
                fontsize=8,
                path_effects=[halo],
                in_layout=False,
                zorder=6,
            )


def _sites(saved: Saved) -> Iterator[tuple[str, str, np.ndarray]]:
    for name, table in saved.stations.items():
        kind = "held-out sensor" if (table["status"] == "held out").all() else "sensor"
        yield kind, name, np.unique(table["position"], axis=0)
    for name, point in saved.probe_points.items():
        yield "probe", name, point[None]
