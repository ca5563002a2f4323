"""Pictures of a folder of results, drawn without a screen. Only one is collective, and says so."""

from dolfinx_minimax.plots.fields import animate_fields, plot_fields
from dolfinx_minimax.plots.folder import plot_all
from dolfinx_minimax.plots.histories import plot_budget, plot_probes, plot_readings
from dolfinx_minimax.plots.misfit import plot_source

__all__ = [
    "animate_fields",
    "plot_all",
    "plot_budget",
    "plot_fields",
    "plot_probes",
    "plot_readings",
    "plot_source",
]
