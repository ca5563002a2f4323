"""Signs that the steps are too long, the model or the filter unstable, or the mass wrong."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from dolfinx_minimax.discretisation.loads.loads import StepLoads
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.matrices.stepping import SLOW_DECAY
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.checks.worst import Worst, describe, worse
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits

_SUDDEN = 0.1  # of the peak: a change in one step that may be too much for it
_RINGING = 0.25  # such a change times the Courant number, from which it is
_LONG, _SHORT = 0.75, 0.5  # Courant numbers: one that can ring at all, and one that will do
_READINGS_REACH = 10.0  # times a reading: what the filter may infer away from the sensor
_SUSPECT, _DIVERGED = 2.0, 1e3  # times the ceiling
_LEAKY, _ROUNDING = 0.05, 1e-6  # of the largest mass
_OVERDRAWN = 0.25  # of the highest mass: a negative one that is more than ripples
_CLEAR = 5.0  # times its noise: a reading whose sign is beyond doubt


@dataclass(frozen=True, eq=False)
class Step:
    """What the checks look at: a step's input, and the states before, foreseen and corrected."""

    interval: Interval
    loads: StepLoads
    batch: Batch
    before: np.ndarray
    foreseen: np.ndarray
    after: np.ndarray
    budget: Budget


@dataclass(frozen=True)
class Numerics:
    """What the steps so far have shown.

    Attributes:
        ceiling: The most that the first estimate, the loads, the limits and the readings allow.
        peak: The largest concentration.
        most_mass: The largest mass, with negative parts counted as positive.
        leak: The budget's largest residual.
        excess: Where the concentration was furthest above the ceiling, as their ratio.
        hurried: Where a sudden change crossed the most nodes per unit time.
        decay: The fastest decay that a step did not resolve.
        is_smoothed: Whether the flow crossed the walls so much that the model smoothed.
        highest_mass: The largest mass, with its sign.
        deficit: The most negative mass that was mainly the corrections' doing.
        has_positive: Whether a reading was clearly above zero.
        has_negative: Whether one was clearly below, so that a negative mass may be right.
    """

    ceiling: float
    peak: float
    most_mass: float = 0.0
    leak: float = 0.0
    excess: Worst = field(default_factory=list)
    hurried: Worst = field(default_factory=list)
    decay: float = 0.0
    is_smoothed: bool = False
    highest_mass: float = 0.0
    deficit: float = 0.0
    has_positive: bool = False
    has_negative: bool = False

    @classmethod
    def of_state(cls, model: Model, limits: Limits, state: np.ndarray) -> "Numerics":
        """Begin with this state. Collective."""
        sizes = np.abs(state).max(initial=0), limits.initial.latest().max(initial=0)
        peak, error = largest(model.layout.comm, sizes).tolist()
        return cls(peak + error, peak)

    def after(self, model: Model, limits: Limits, step: Step) -> "Numerics":
        """Return the findings with one more step, or raise if it diverged. Collective."""
        layout, h, t = model.layout, step.interval.length, step.interval.end
        weights = _significance(model)
        sizes, changes = weights * np.abs(step.after), weights * np.abs(step.foreseen - step.before)
        arrays = sizes, changes, -model.water.rain, limits.model.latest(), limits.inflow.latest()
        local = np.array([each.max(initial=0) for each in arrays])
        local[np.isnan(local)] = np.inf
        maxima = largest(layout.comm, [*local, step.loads.rise, step.loads.highest]).tolist()
        size, change, drying, missing, doubtful, rise, highest = maxima

        read = np.abs(step.batch.values) / np.maximum(step.batch.network.sizes, 1e-300)
        ceiling = max(self.ceiling, highest + doubtful, _READINGS_REACH * read.max(initial=0))
        growth = math.exp(min(h * model.decay_rates[1], 100))
        growth *= (2 + h * drying) / max(2 - h * drying, 1e-9)
        ceiling = min((ceiling + rise + h * missing) * growth, 1e140)
        mass = total(layout.comm, np.abs(model.storage.volumes * step.after).sum())
        budget, doubt = step.budget, _CLEAR * step.batch.noise
        now = dataclasses.replace(
            self,
            ceiling=ceiling,
            peak=max(self.peak, size),
            most_mass=max(self.most_mass, float(mass)),
            leak=max(self.leak, budget.residual, key=abs),
            is_smoothed=self.is_smoothed or model.smoothing > 0,
            highest_mass=max(self.highest_mass, budget.mass),
            deficit=min(self.deficit, budget.mass if budget.assimilated < budget.mass / 2 else 0),
            has_positive=self.has_positive or bool((step.batch.values > doubt).any()),
            has_negative=self.has_negative or bool((step.batch.values < -doubt).any()),
        )

        if size > _SUSPECT * ceiling:
            ratios = np.nan_to_num(sizes / max(ceiling, 1e-300), nan=np.inf).clip(max=1e30)
            nodes = model.transport.nodes
            places = layout.to_state(nodes.positions) + nodes.cells.origin
            excess = worse(layout.comm, self.excess, ratios, t, places)
            now = dataclasses.replace(now, excess=excess)
            if size > _DIVERGED * ceiling:
                raise ConvergenceError(f"the filter diverged: {_unstable(model, excess)}")
        if change > _SUDDEN * now.peak:
            shares = changes / max(now.peak, 1e-300)
            now = dataclasses.replace(now, hurried=_hurried(model, shares, h, t, self.hurried))
        if not model.scheme.damps_stiff_steps and h * max(model.decay_rates) > SLOW_DECAY:
            now = dataclasses.replace(now, decay=max(self.decay, *model.decay_rates))
        return now

    def concerns(self, model: Model, budget: Budget) -> dict[str, str]:
        """Return what the user should know, by subject."""
        found = {}
        if self.excess:
            found["excess"] = _unstable(model, self.excess)
        if self.hurried:
            found["step"] = (
                f"the step is too long: {describe(self.hurried)}, a front moves too far "
                "within it, so the estimate overshoots and lags. Take a step of "
                f"{_rounded_down(_SHORT / self.hurried[0]):g} or less"
            )
        if self.decay:
            found["decay"] = (
                "the step is too long for the decay, which this method does not split into "
                f"substeps. Take a step of {_rounded_down(SLOW_DECAY / self.decay):g} or less"
            )
        tolerated = _ROUNDING if self.is_smoothed else _LEAKY
        if abs(self.leak) > tolerated * max(self.most_mass, budget.inflow, budget.released):
            found["mass"] = (
                f"the mass is not kept: up to {self.leak:+.3g} is unexplained, and there was at "
                f"most {self.most_mass:.3g}. {_why_mass_is_lost(model, self.is_smoothed)}"
            )
        is_overdrawn = self.deficit < -_OVERDRAWN * self.highest_mass
        if is_overdrawn and self.has_positive and not self.has_negative:
            found["deficit"] = (
                f"the corrections took the mass down to {self.deficit:.3g}, though no reading is "
                "clearly negative. The plume is probably narrower than the correlation length: "
                "shorten length, or state the release"
            )
        return found


def _significance(model: Model) -> np.ndarray | float:
    """Return how much each unknown counts: less in water much shallower than the mean."""
    if model.transport.depth is None:
        return 1.0
    layout, areas = model.layout, model.transport.nodes.cells.volumes
    mean = total(layout.comm, areas @ model.water.depth) / model.transport.nodes.cells.volume
    return np.minimum(4 * model.diagonal / model.areas / mean, 1)


def _hurried(model: Model, changes: np.ndarray, h: float, t: float, record: Worst) -> Worst:
    """Return the record of nodes crossed per unit time, among cells with a sudden change."""
    layout, nodes = model.layout, model.transport.nodes
    changes = layout.on_cells(changes).mean(axis=1)
    cells = np.flatnonzero(changes > _SUDDEN)
    velocity = model.coefficients.flux[cells].mean(axis=1) / model.water.depth[cells, None]
    points = nodes.cells.points(cells)
    lengths = np.ptp(points @ velocity[..., None], axis=(1, 2)) / nodes.element.degree
    rates = np.einsum("ci,ci->c", velocity, velocity) / np.maximum(lengths, 1e-300)
    fast = (h * rates > _LONG + 1e-6) & (h * rates * changes[cells] > _RINGING)
    places = points[fast].mean(axis=1) + nodes.cells.origin
    return worse(layout.comm, record, rates[fast], t, places)


def _unstable(model: Model, excess: Worst) -> str:
    mend = "Take a shorter step, or refine the mesh there"
    if not model.transport.is_balanced:
        mend = "If the flow converges or crosses walls there, set balance to true; otherwise take "
        mend += "a shorter step"
    return (
        f"{describe(excess)}, the estimate is {excess[0]:.3g} times the most that the model and "
        f"the readings allow. {mend}"
    )


def _why_mass_is_lost(model: Model, is_smoothed: bool) -> str:
    if is_smoothed:
        return (
            "The flow crosses the walls, and the estimate is smoothed wherever it also converges "
            "or diverges; open those boundaries, or set balance to true"
        )
    if model.transport.is_balanced:
        return "The depth at the checkpoint is no longer what it was"
    if not model.scheme.interior_penalty:
        return "This method loses some at its cuts, and in a flow with sources and sinks"
    return "The flow has sources and sinks, or crosses walls; set balance to true"


def _rounded_down(step: float) -> float:
    unit = 10 ** math.floor(math.log10(step) - 1 + 1e-6)
    return math.floor(step / unit + 1e-4) * unit
