"""The rules that take ``M u' = S u + f`` over a step, with ``M`` linear in time."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

GAMMA = 1 - 0.5**0.5
# The fastest rate of a single unknown, times the step, above which the midpoint rule would ring
# for more than a few steps. No round number, so that rounding decides no ordinary case.
STIFF = 2 + np.pi
SLOW_DECAY = 0.5 + 1e-6  # the rate times the step up to which either rule is within 1%
_MOST_FOR_DECAY = 8  # substeps; the stiff rule then erases what is faster still
_MOST_FOR_GROWTH = 1000


@dataclass(frozen=True, eq=False)
class System:
    """The linear system of a substep: ``(M − weight S) x = M v + weight f`` in each stage.

    The midpoint rule has one stage, with ``v = u`` and ``u⁺ = 2x − u``. It never damps what
    diffusion or decay would erase within a step, so such a stiff step takes the two stages of
    Alexander's L-stable rule: ``v = u``, and then ``v = u + (1/γ − 1)(x − u)`` and ``u⁺ = x``.
    Where the depth changes, the second stage also gets ``(1 − γ) swell (x − u)`` on its right.
    Both rules then keep the mass exactly.

    Attributes:
        version: Tells it from all other systems.
        h: The length of the substep.
        is_stiff: Whether it has two stages.
        stiffness: The fastest rate of a single unknown, times ``h``.
        mass: ``M`` at ``h − weight``.
        swell: The change of ``M`` over the substep, or None.
        matrix: ``(M − weight S) / unit``.
        unit: The least entry on the diagonal of ``M``. PETSc's tests of pivots are absolute.
        column_sums: Those of ``M − weight S``, if solutions are to keep the mass to rounding.
    """

    version: int
    h: float
    is_stiff: bool
    stiffness: float
    mass: PETSc.Mat
    swell: PETSc.Mat | None
    matrix: PETSc.Mat
    unit: float
    column_sums: np.ndarray | None

    @property
    def weight(self) -> float:
        """``h/2``, or ``γh`` for a stiff step."""
        return self.h * implicit_share(self.is_stiff)

    @property
    def shares(self) -> tuple[float, ...]:
        """The weights of the stages in the mean over the substep."""
        return (1 - GAMMA, GAMMA) if self.is_stiff else (1.0,)


@dataclass(frozen=True, eq=False)
class Stepping:
    """A whole step.

    Attributes:
        h: Its length.
        systems: Its equal substeps: one, unless decay or growth is fast.
        tilt: How far a single stage has to lean from the midpoint rule to damp about as much.
    """

    h: float
    systems: tuple[System, ...]
    tilt: float


def implicit_share(is_stiff: bool) -> float:
    """Return the weight of a stage, as a share of its substep."""
    return GAMMA if is_stiff else 0.5


def count_substeps(decay: float, growth: float) -> int:
    """Return the substeps that resolve the fastest decay and growth, given times the step."""
    return max(
        min(math.ceil(decay / SLOW_DECAY), _MOST_FOR_DECAY),
        min(math.ceil(growth / SLOW_DECAY), _MOST_FOR_GROWTH),
        1,
    )


def tilt_for(decay: float, growth: float, is_stiff: bool) -> float:
    """Return the tilt with which a single stage is exact for the fastest growth, or else decay."""
    if max(decay, growth) <= SLOW_DECAY:
        return 0.1 * is_stiff
    z = -growth if growth > SLOW_DECAY else decay
    return 0.5 / math.tanh(z / 2) - 1 / z
