"""Pictures of a folder of results, drawn without a screen. Nothing here is collective."""

from dolfinx_minimax.plots.fields import animate_fields, plot_fields
from dolfinx_minimax.plots.folder import plot_all
from dolfinx_minimax.plots.histories import plot_budget, plot_probes, plot_readings

__all__ = [
    "animate_fields",
    "plot_all",
    "plot_budget",
    "plot_fields",
    "plot_probes",
    "plot_readings",
]
