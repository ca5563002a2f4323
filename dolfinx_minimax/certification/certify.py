"""From probes and times to a certificate."""

import math
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_minimax.certification.intervals import Ends
from dolfinx_minimax.certification.noise import Noise
from dolfinx_minimax.certification.past import Store
from dolfinx_minimax.certification.request import Answer, Request
from dolfinx_minimax.certification.results import Bound, Certificate
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.certification.sampling import missed_limits
from dolfinx_minimax.certification.search.tight import Search, Task
from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.estimation.filter import MinimaxFilter, check_repeatable
from dolfinx_minimax.parallel import largest, one_blas_thread
from dolfinx_minimax.problem.probes import Probe
from dolfinx_minimax.problem.readings import AnyReadings

_LARGEST_MAP = 20_000
_BEFORE_SEARCH = 0.2  # the plain certificate's share of the work for a tight one
_PARTS = "initial", "model", "inflow", "offset", "stations", "noise"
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
    noise: str = "any",
    tight: bool = False,
    seconds: float = 600.0,
    stop: Callable[[], object] | None = None,
    exceedance: bool = False,
    state: Store | None = None,
) -> Certificate:
    """Return intervals that hold the truth, and the filter's worst-case errors. Collective.

    A copy of the filter runs from its start, several times over, so its fields must be functions
    of time and not Functions that you change by hand. ``estimator`` itself is left as it is.

    Args:
        estimator: The filter, with the limits on its errors.
        readings: What it assimilates. Times after the last reading are forecasts.
        probes: The quantities to certify.
        at: A time or several. Between steps, the estimate is interpolated.
        correlated_noise: Allow any correlation between the readings' noise, such as an offset.
        confidence: That of each end of an interval, and so of the verdicts.
        worst_case: Keep the errors that attain each bias: a field for each step and bound.
        bound_map: Also bound the value at every node, at the last time.
        progress: Is called now and then with the fraction of the work done.
        noise: ``"gaussian"`` if the readings' noise is known to be, and else ``"any"``.
        tight: Search for the weights on the readings that give the narrowest intervals.
        seconds: The wall time after which that search makes do with what it has found.
        stop: Is called now and then on all ranks, and ends the search likewise by returning
            true. On one rank, so does Ctrl-C.
        exceedance: Also say whether each probe passes its limit at any step up to the last time.
        state: A :class:`CertificateState`, to begin where the last certificate allows.
    """
    times = np.unique([check_number("a time to certify", t) for t in np.ravel(at).tolist()])
    nodes, risk = estimator.transport.nodes, 1 - check_number("confidence", confidence)
    if not len(times) or times[0] < estimator.start:
        raise InputError(f"give one time or more to certify, none before {estimator.start:g}")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence:g}")
    if seconds != math.inf:
        check_number("seconds", seconds, least=0)
    check_repeatable(estimator)
    if bound_map and nodes.count > _LARGEST_MAP:
        raise InputError(
            f"a bound map needs a backward solve for each of {nodes.count} nodes, and the limit "
            f"is {_LARGEST_MAP}; certify probes instead, or use a coarser mesh"
        )
    if worst_case and state is not None:
        raise InputError("worst cases reach back to the start, so they cannot be had on resuming")
    wishes = worst_case, bound_map, tight, exceedance
    request = Request(readings, probes, times, Noise(noise, correlated_noise), confidence, *wishes)
    tell, share = progress or (lambda done: None), _BEFORE_SEARCH if tight else 1

    def must_stop() -> bool:
        is_asked = stop is not None and bool(stop())
        return bool(largest(nodes.comm, is_asked or time.monotonic() >= deadline))

    with one_blas_thread():
        answer = request.answer(estimator, state, lambda done: tell(share * done))
        run, plain, deadline = answer.run, answer.plain, time.monotonic() + seconds
        tasks = [Task(number, risk) for number in range(len(times) * len(probes))]
        found, narrowed, ending = plain.inconsistencies, {}, None
        if tight:
            ending = "finished"
        if tight and not found and (groups := answer.groups()) is not None:
            search = Search(run, plain, groups, lambda x: tell(share + (1 - share) * x), must_stop)
            further = [task for each in answer.series for task in each.tasks(plain.interval)]
            narrowed = search.intervals(tasks + further)
            found, ending = search.inconsistencies, "finished" if search.is_finished else "stopped"
        if state is not None and not found:  # so that the next one meets the same readings again
            answer.keep(state)
        missed = tuple(missed_limits(estimator, run.times.tolist()))
    tell(1.0)

    def interval(quantity: int, risk: float) -> Ends:
        return plain.free[quantity] if found else plain.interval(quantity, risk)

    narrowed = {} if found else narrowed
    bounds = tuple(
        _bound(request, answer, task.quantity, narrowed.get(task) or interval(*task), bool(found))
        for task in tasks
    )
    everywhere = None
    if bound_map:
        parts = plain.parts[len(plain.free) + nodes.first + np.arange(nodes.owned)]
        everywhere = nodes.function(np.hypot(parts.bias.max(axis=0), parts.noise[0]), "bound")
    certificate = Certificate(
        bounds,
        tuple(found),
        float(times[-1]),
        nodes.function(run.last_estimate, "estimate"),
        everywhere,
        (_LEARNT_FLOW,) * bool(estimator.uncertainty.velocity) + missed,
        tuple(each.report(interval, narrowed, confidence, bool(found)) for each in answer.series),
        ending,
        noise,
    )
    for concern in _concerns(certificate, run) if nodes.comm.rank == 0 else ():
        warnings.warn(concern, stacklevel=2)
    return certificate


def _bound(request: Request, answer: Answer, number: int, ends: Ends, is_void: bool) -> Bound:
    plain, (when, which) = answer.plain, divmod(number, len(request.probes))
    return Bound(
        request.probes[which],
        float(request.times[when]),
        float(answer.run.estimates[number]),
        **{p: float(getattr(plain.parts, p)[plain.sides[number], number]) + 0.0 for p in _PARTS},
        confidence=request.confidence,
        worst_case=plain.worst_cases[number] if request.worst_case else None,
        lower=ends[0],
        upper=ends[1],
        is_void=is_void,
    )


def _concerns(certificate: Certificate, run: Run) -> list[str]:
    concerns = list(certificate.assumptions)
    if run.lost > 0:
        concerns.append(
            f"{run.lost} reading(s) that the last certificate had are no longer given: the "
            f"intervals hold, but do without them. Keep all readings since t = {run.times[0]:g}"
        )
    if certificate.inconsistencies:
        concerns.append(
            "the readings are inconsistent with the stated limits, so the bounds do not hold, and "
            "the intervals are those without sensors: " + "; ".join(certificate.inconsistencies)
        )
    if certificate.search == "stopped":
        concerns.append("the search was stopped early: the intervals hold, but could be narrower")
    return concerns
