"""Localised minimax filters for advection-diffusion, on DOLFINx."""

from dolfinx_minimax import _platform  # noqa: F401  (says how to get DOLFINx if it is missing)
from dolfinx_minimax.discretisation.decomposition import Decomposition
from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.estimation.filter import MinimaxFilter
from dolfinx_minimax.estimation.methods import DefaultMethod, GlobalMethod, PaperMethod
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.problem.readings import Readings, RegionReadings
from dolfinx_minimax.problem.transport import Boundary, Transport
from dolfinx_minimax.problem.uncertainty import Uncertainty

__all__ = [
    "Boundary",
    "ConvergenceError",
    "Decomposition",
    "DefaultMethod",
    "GlobalMethod",
    "InputError",
    "MinimaxFilter",
    "PaperMethod",
    "Readings",
    "RegionReadings",
    "State",
    "Transport",
    "Uncertainty",
]
