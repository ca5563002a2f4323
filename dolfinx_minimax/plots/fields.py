"""Pictures and animations of the estimate and the spread."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_minimax.errors import check_count, check_number, require
from dolfinx_minimax.plots import panels
from dolfinx_minimax.plots.scenes import in_water, read_frame
from dolfinx_minimax.results.saved import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fields(folder: str | os.PathLike[str], *, at: float | str | None = None) -> "Figure":
    """Draw the estimate and the spread, with the cuts, the sensors and the probes.

    Args:
        folder: The results of a run.
        at: A time or an ISO date, of which the nearest frame is drawn; by default the last.
    """
    saved = Saved(folder)
    (figure,) = _pictures(saved, [saved.frame_at(at)], dpi=150)
    return figure


def animate_fields(
    folder: str | os.PathLike[str],
    file: str | os.PathLike[str],
    *,
    frames: int = 60,
    seconds: float = 6.0,
) -> None:
    """Write the pictures of :func:`plot_fields` through a run as a GIF, on one colour scale.

    Args:
        folder: The results of a run.
        file: The GIF.
        frames: The most frames to show.
        seconds: How long they take to play.
    """
    saved, pillow = Saved(folder), require("PIL.Image", "plot")
    last = saved.frame_at(None)
    stride = -(-(len(saved.frames) - 1) // max(check_count("frames", frames) - 1, 1))
    chosen = [*saved.frames[: -1 : max(stride, 1)], last][-frames:]
    pause = np.clip(1000 * check_number("seconds", seconds, above=0) / len(chosen), 20, 60_000)
    images = []
    for figure in _pictures(saved, chosen, dpi=100):
        figure.canvas.draw()
        figure.set_layout_engine("none")  # or the panels would jitter
        images.append(pillow.fromarray(np.array(figure.canvas.buffer_rgba())[..., :3]))
    # One palette for all frames keeps what stands still from flickering.
    sample = np.concatenate(images[:: max(len(images) // 4, 1)])
    palette = pillow.fromarray(sample).quantize(256, pillow.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (image.quantize(palette=palette, dither=pillow.Dither.NONE) for image in images)
    pauses = [int(pause)] * len(rest) + [int(pause) + 1000]
    first.save(Path(file), "GIF", save_all=True, append_images=rest, duration=pauses, loop=0)


def _pictures(saved: Saved, frames: list[tuple[float, Path]], dpi: int) -> Iterator[Any]:
    """Yield one figure again and again, with each frame drawn on it in turn."""
    grid = read_frame(frames[0][1])
    names = [name for name in ("estimate", "spread") if name in grid.point_data]
    # Each frame is read twice, since all of them together need not fit in memory.
    grids = (in_water(read_frame(file)) for _, file in frames)
    extremes = np.array([[each.get_data_range(name) for name in names] for each in grids])
    ranges = dict(zip(names, extremes.swapaxes(0, 1), strict=True))
    layout = panels.curves if grid.get_cell(0).dimension == 1 else panels.maps
    with layout(saved, grid, ranges, dpi) as (figure, draw):
        drawn: list[Any] = []
        for t, file in frames:
            for artist in drawn:
                artist.remove()
            drawn = draw(read_frame(file))
            figure.suptitle(saved.caption(t), fontsize=11)
            yield figure
