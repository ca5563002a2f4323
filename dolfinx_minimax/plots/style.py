"""The look that all pictures share."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dolfinx_minimax.errors import require

INK, GREY, BLUE, ORANGE, RED = "#22303c", "#7d8994", "#1f6cab", "#e08214", "#c62f3e"
COLOUR_MAPS = {"estimate": "YlGnBu", "spread": "RdPu"}

_SETTINGS = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # a name with dollar signs is no formula
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.1,
    "grid.color": "#e6eaed",
    "legend.frameon": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


@contextlib.contextmanager
def new_figure(width: float, height: float, dpi: int = 150) -> Iterator[Any]:
    """Yield a figure that needs no screen. The style holds in the block, and nowhere else."""
    with require("matplotlib.style", "plot").context(["default", _SETTINGS]):
        figure = require("matplotlib.figure", "plot").Figure(
            (width, height), dpi, layout="constrained"
        )
        require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
        yield figure


def add_legend(figure: Any, panels: Iterable[Any]) -> None:
    """Explain each label of these panels once, below them."""
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    if entries:
        columns = min(len(entries), 6 if sum(map(len, entries)) < 80 else 3)
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def unit(units: Mapping[str, str], pattern: str) -> str:
    """Fill in a pattern such as ``"{length}/{time}"``; "" if a unit in it has no name."""
    try:
        return pattern.format(**units)
    except KeyError:
        return ""


def labelled(name: str, units: Mapping[str, str], pattern: str) -> str:
    """Return the label of an axis, with its :func:`unit` if that is known."""
    return name + unit(units, f" ({pattern})")


def shortened(name: str, length: int) -> str:
    """Return a name on one line of at most this length."""
    name = " ".join(name.split())
    return name if len(name) <= length else name[: length - 1] + "…"
