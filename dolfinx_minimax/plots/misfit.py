"""The map of where a release may have been."""

from typing import TYPE_CHECKING, Any

import basix
import numpy as np

from dolfinx_minimax.errors import require
from dolfinx_minimax.location.source import Source
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.plots import style
from dolfinx_minimax.plots.markers import mark_sites
from dolfinx_minimax.problem.nodes import Nodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"no release": "The readings show no release", "unexplained": "No one {} explains it"}
_LABEL = "share of the readings left unexplained"


def plot_source(source: Source) -> "Figure":
    """Draw the misfit with the best place, its ranges, the sensors and the candidates. Collective.

    A 3D mesh is seen from above, with the cells that fit best on top.
    """
    nodes = Nodes(source.misfit.function_space)
    corners = nodes.of_cells[:, : len(basix.topology(nodes.element.cell_type)[0])]
    points = joined(nodes.comm, nodes.coordinates[corners])
    values = joined(nodes.comm, source.misfit.x.array[corners])
    with collectively(nodes.comm):
        return _draw(source, points, values, nodes.cells.dimension)


def _draw(source: Source, points: np.ndarray, values: np.ndarray, dimension: int) -> "Figure":
    sizes = np.ptp(points, axis=(0, 1))
    shape = float(np.clip(sizes[1] / sizes[0], 1 / 6, 3)) if dimension > 1 else 0.4
    width = min(7.5, 7 / shape)
    with style.new_figure(max(width + 1.7, 8.5), width * shape + 1.5) as figure:
        axes = figure.add_subplot(xlabel="x")
        axes.set_title(_title(source))
        if dimension == 1:
            order = np.argsort(points[..., 0], axis=None)
            axes.plot(points[..., 0].flat[order], values.flat[order], color=style.BLUE)
            axes.set_ylabel(_LABEL)
        else:
            figure.set_layout_engine("compressed")
            axes.set(ylabel="y", aspect=shape * sizes[0] / sizes[1])
            _paint(axes, points, values)
        if source.verdict == "found":
            x, y = source.ranges["x"], source.ranges.get("y", (0, source.plausible_misfit))
            box = np.take(x, [0, 1, 1, 0, 0]), np.take(y, [0, 0, 1, 1, 0])
            axes.plot(*box, color=style.RED, lw=1, label="ranges")
        sites = [("sensor", name, places) for name, places in source.stations.items()]
        sites += [("candidate", str(each.name), np.array([each.at])) for each in source.ranking]
        sites += [("release", "", np.array([source.best.at]))] if source.best else []
        mark_sites(axes, sites, lambda x: np.pad(x, ((0, 0), (0, 1))), named=True)
        axes.locator_params(nbins=5)
        style.add_legend(figure, [axes])
    return figure


def _paint(axes: Any, points: np.ndarray, values: np.ndarray) -> None:
    order = np.argsort(-values.mean(axis=1), kind="stable")
    count = points.shape[1]
    # These cover a cell from above, whichever way it is turned.
    sides = {3: [[0, 1, 2]], 4: [[0, 1, 3], [0, 3, 2], [0, 1, 2], [1, 3, 2]]}.get(count)
    if sides is None:
        faces = np.array(basix.topology(basix.CellType.hexahedron)[2])
        sides = faces[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3).tolist()
    triangles = (count * order[:, None, None] + sides).reshape(-1, 3)
    scale = require("matplotlib.colors", "plot").PowerNorm(0.7, min(values.min(), 0.9), 1)
    x, y, _ = points.reshape(-1, 3).T
    looks = {"shading": "gouraud", "cmap": "YlGnBu_r", "norm": scale}
    painted = axes.tripcolor(x, y, values.ravel(), triangles=triangles, **looks)
    axes.margins(0.02)
    axes.figure.colorbar(painted, ax=axes, label=_LABEL, pad=0.02).outline.set_visible(False)


def _title(source: Source) -> str:
    if source.verdict != "found" or source.best is None:
        return _TITLES[source.verdict].format(source.kind)
    when = "from" if source.kind == "leak" else "at"
    strength = f"{source.strength_name} {source.best.strength:.3g}"
    return f"A {source.kind} of {strength} {when} t = {source.best.start:.6g}"
