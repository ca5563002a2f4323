"""From probes and times to a certificate."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_minimax.certification.adjoint import PARTS
from dolfinx_minimax.certification.results import Bound, Certificate
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.discretisation.observation.functionals import ProbeRows
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.estimation.filter import (
    MinimaxFilter,
    control_of,
    report_of,
    restarted,
    warn_of_concerns,
)
from dolfinx_minimax.parallel import one_blas_thread
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import AnyReadings

_LARGEST_MAP = 20_000
_LEARNT_FLOW = (
    "the certificate takes the learnt flow, and the gains that it led to, as given: the model "
    "limit has to cover whatever error the flow still has"
)


def certify(
    estimator: MinimaxFilter,
    readings: AnyReadings,
    probes: Sequence[Probe],
    *,
    at: ArrayLike,
    correlated_noise: bool = False,
    confidence: float = 0.95,
    worst_case: bool = False,
    bound_map: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """Return the exact worst-case errors of a filter's estimates. Collective.

    A copy of the filter runs from its start, twice over, so its fields must be functions of
    time and not Functions that you change by hand. ``estimator`` itself is left as it is.

    Args:
        estimator: The filter, with the limits on its errors.
        readings: What it assimilates. Times after the last reading are forecasts.
        probes: The quantities to certify.
        at: A time or several. Between steps, the estimate is interpolated.
        correlated_noise: Allow any correlation between the readings' noise, such as an offset.
        confidence: That of the verdicts on probes with a limit.
        worst_case: Keep the errors that attain each bias: a field for each step and bound.
        bound_map: Also bound the value at every node, at the last time.
        progress: Is called now and then with the fraction of the work done.
    """
    times = np.unique([check_number("a time to certify", t) for t in np.ravel(at).tolist()])
    if not len(times) or times[0] < estimator.start:
        raise InputError(f"give one time or more to certify, none before {estimator.start:g}")
    if not 0 < check_number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence:g}")
    if changed := control_of(estimator).changed_by_hand():
        raise InputError(
            f"{changed[0]} was changed by hand during the run, so the run cannot be repeated; "
            "give it as a callable of (x, t), which may solve for it or look it up"
        )
    nodes = estimator.transport.nodes
    if bound_map and nodes.count > _LARGEST_MAP:
        raise InputError(
            f"a bound map needs a backward solve for each of {nodes.count} nodes, and the limit "
            f"is {_LARGEST_MAP}; certify probes instead, or use a coarser mesh"
        )
    copy = restarted(estimator)
    rows = ProbeRows(probes, nodes, report_of(copy).locator)
    control_of(copy).expect(readings)

    # A column is a row of weights at a time: every probe at every time, then the map's nodes.
    when, count = np.repeat(times, len(probes)), len(times) * len(probes)
    when = np.append(when, np.full(nodes.count * bound_map, times[-1]))
    every_node = sparse.eye_array(nodes.count, nodes.owned, k=-nodes.first, format="csr")

    def weights(level: Level) -> sparse.csr_array:
        return sparse.vstack([rows.at(level)] * len(times) + [every_node] * bound_map, "csr")

    with one_blas_thread():
        run = Run(copy, weights, when, times[-1], progress)
        warn_of_concerns(copy)
        parts = run.sweep_back(correlated_noise, count if worst_case else 0)
    bounds = tuple(
        Bound(
            probes[i % len(probes)],
            float(when[i]),
            float(run.estimates[i]),
            **{part: float(abs(getattr(parts, part)[i])) for part in PARTS},
            confidence=confidence,
            worst_case=run.worst_cases[i] if worst_case else None,
        )
        for i in range(count)
    )
    everywhere = None
    if bound_map:
        mine = slice(count + nodes.first, count + nodes.first + nodes.owned)
        everywhere = nodes.function(np.hypot(parts.bias, parts.noise)[mine], "bound")
    if run.inconsistencies and nodes.comm.rank == 0:
        warnings.warn(
            "the readings are inconsistent with the stated limits, so the bounds do not hold: "
            + "; ".join(run.inconsistencies),
            stacklevel=2,
        )
    estimate = nodes.function(run.last_estimate, "estimate")
    assumptions = (_LEARNT_FLOW,) * bool(estimator.uncertainty.velocity)
    if assumptions and nodes.comm.rank == 0:
        warnings.warn(assumptions[0], stacklevel=2)
    found = bounds, tuple(run.inconsistencies), float(times[-1])
    return Certificate(*found, estimate, everywhere, assumptions)
