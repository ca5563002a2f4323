"""Every picture that a folder of results allows."""

from collections.abc import Iterator
from pathlib import Path

from dolfinx_minimax.plots.fields import animate_fields, plot_fields
from dolfinx_minimax.plots.histories import plot_budget, plot_probes, plot_readings
from dolfinx_minimax.results.saved import Saved


def plot_all(folder: Path, *, at: float | str | None, animation: bool) -> Iterator[Path]:
    """Draw into ``folder/plots``, and yield each file once it is written."""
    saved, pictures = Saved(folder), folder / "plots"
    drawings = {}
    if saved.probes or saved.bounds:
        drawings["probes.png"] = lambda: plot_probes(folder)
    if saved.stations:
        drawings["readings.png"] = lambda: plot_readings(folder)
    if saved.budget:
        drawings["budget.png"] = lambda: plot_budget(folder)
    if saved.frames or not drawings:
        saved.frame_at(at)  # so that a wrong time is refused before anything is drawn
        drawings["fields.png"] = lambda: plot_fields(folder, at=at)
    pictures.mkdir(exist_ok=True)
    for name, draw in drawings.items():
        draw().savefig(pictures / name)
        yield pictures / name
    if animation and len(saved.frames) > 1:
        animate_fields(folder, pictures / "fields.gif")
        yield pictures / "fields.gif"
