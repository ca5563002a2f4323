"""Localised minimax filters for advection-diffusion, on DOLFINx."""

from dolfinx_minimax import _platform  # noqa: F401  (says how to get DOLFINx if it is missing)
from dolfinx_minimax.calibration.fit import Fit, fit
from dolfinx_minimax.case import Case
from dolfinx_minimax.certification.certify import certify
from dolfinx_minimax.certification.results import Bound, Certificate, Exceedance, WorstCase
from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.filter import MinimaxFilter
from dolfinx_minimax.estimation.methods import DefaultMethod, GlobalMethod, PaperMethod
from dolfinx_minimax.estimation.state import State
from dolfinx_minimax.formats.flows import read_depth, read_flow
from dolfinx_minimax.formats.meshes import read_mesh
from dolfinx_minimax.formats.meters import read_meter
from dolfinx_minimax.formats.tables import read_readings, read_series
from dolfinx_minimax.location.locate import locate
from dolfinx_minimax.location.source import Source
from dolfinx_minimax.plots import (
    animate_fields,
    plot_budget,
    plot_fields,
    plot_probes,
    plot_readings,
    plot_source,
)
from dolfinx_minimax.problem.parameters import Parameter
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.ranges import Limit
from dolfinx_minimax.problem.readings import Readings, RegionReadings
from dolfinx_minimax.problem.releases import Release
from dolfinx_minimax.problem.transport import Boundary, Transport
from dolfinx_minimax.problem.uncertainty import Uncertainty
from dolfinx_minimax.results.certificate import write_certificate
from dolfinx_minimax.results.certificate_state import CertificateState
from dolfinx_minimax.results.smoothed import write_smoothed
from dolfinx_minimax.results.source import write_source
from dolfinx_minimax.results.writer import ResultWriter
from dolfinx_minimax.smoothing.smooth import smooth

__all__ = [
    "Bound",
    "Boundary",
    "Budget",
    "Case",
    "Certificate",
    "CertificateState",
    "ConvergenceError",
    "Decomposition",
    "DefaultMethod",
    "Exceedance",
    "Fit",
    "GlobalMethod",
    "InputError",
    "Limit",
    "MinimaxFilter",
    "PaperMethod",
    "Parameter",
    "Probe",
    "Readings",
    "RegionReadings",
    "Release",
    "ResultWriter",
    "Source",
    "State",
    "Transport",
    "Uncertainty",
    "WorstCase",
    "animate_fields",
    "certify",
    "fit",
    "locate",
    "plot_budget",
    "plot_fields",
    "plot_probes",
    "plot_readings",
    "plot_source",
    "read_depth",
    "read_flow",
    "read_mesh",
    "read_meter",
    "read_readings",
    "read_series",
    "smooth",
    "write_certificate",
    "write_smoothed",
    "write_source",
]
