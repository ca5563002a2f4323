"""What the rest of the package may ask of a filter, beyond what users should rely on."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.loads.releases import PlacedRelease
from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.discretisation.observation.sensors import Sensors
from dolfinx_minimax.discretisation.subdomains.layout import BySubdomain, Layout
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.checks.balancing import Balancing
from dolfinx_minimax.estimation.checks.numerics import Numerics
from dolfinx_minimax.estimation.gains.local import LocalState
from dolfinx_minimax.estimation.learning import Learnt
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.estimation.step.chain import FilterStep
from dolfinx_minimax.problem.clock import Clock, Interval
from dolfinx_minimax.problem.readings import AnyReadings
from dolfinx_minimax.problem.uncertainty import Limits


@dataclass(frozen=True, eq=False)
class Accounts:
    """What a run has summed up so far, the same on every rank."""

    budget: Budget
    balancing: Balancing
    numerics: Numerics


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that the future depends on.

    Attributes:
        t: The time.
        step: The number of steps taken.
        readings_used: The number of readings assimilated.
        weights: The state of the method's weights.
        suspects: Those of the gate.
        estimate: This rank's part of the state.
        filters: By label, the states of the active subdomains. Any rank may hold any.
        accounts: The sums so far, or None to begin them here.
        learnt: The flow's error and the stations' offsets.
    """

    t: float
    step: int
    readings_used: int
    weights: Any
    suspects: dict[str, tuple[int, float]]
    estimate: np.ndarray
    filters: dict[int, LocalState]
    accounts: Accounts | None
    learnt: Learnt


@dataclass(frozen=True, eq=False)
class ErrorMaps:
    """How errors enter one step.

    Attributes:
        mass: What makes a load of the model error.
        model: The limit of that error at this rank's nodes.
        boundary: What makes a load of boundary values, or None if they are exact.
        inflow: The limit of their error.
        ends: The least and the largest values of the "model" and the "inflow" error.
        intake: The rate at which water enters at each unknown, if a total needs it.
    """

    mass: PETSc.Mat
    model: np.ndarray
    boundary: PETSc.Mat | None
    inflow: np.ndarray
    ends: dict[str, tuple[np.ndarray, np.ndarray]]
    intake: np.ndarray | None


class Report(Protocol):
    """What results are written from."""

    limits: Limits
    layout: Layout
    locator: Locator
    water: Water
    releases: list[PlacedRelease]
    sensors: Sensors
    accounts: Accounts

    @property
    def learnt(self) -> Learnt:
        """The flow's error and the stations' offsets."""

    @property
    def by_subdomain(self) -> BySubdomain:
        """The order of the unknowns in files. Collective."""

    def concerns(self) -> dict[str, str]:
        """Return, by subject, why the run so far may not be trusted."""

    def check_fields(self, until: float) -> int:
        """Raise if a field is unusable before ``until``; return the steps to go. Collective."""


class Control(Protocol):
    """What takes a filter forwards and backwards in time. Its methods are collective."""

    clock: Clock
    t: float
    storage: Storage
    innovations: Innovations

    def expect(self, readings: AnyReadings, *, assimilate: bool = True) -> None:
        """Take the coming steps' readings from these, to assimilate or only to forecast."""

    def advance(self, interval: Interval, *, keep: bool = False) -> FilterStep:
        """Take one step. Its maps are valid until the next, or for good with ``keep``."""

    def error_maps(self) -> ErrorMaps:
        """Return those of the latest step."""

    def changed_by_hand(self) -> list[str]:
        """Return the names of the fields that a second run from the start would not find again."""

    def migrated(self, states: dict[int, LocalState]) -> dict[int, LocalState]:
        """Return the states of patches whose halos and splines crossed land, for today's."""

    def snapshot(self) -> Snapshot:
        """Return the present state. Arrays are replaced and never changed, so it copies none."""

    def restore(self, snapshot: Snapshot) -> None:
        """Go to an earlier or a stored state."""
