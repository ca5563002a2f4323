"""From readings to the release that explains them."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import (
    MinimaxFilter,
    check_repeatable,
    control_of,
    report_of,
    restarted,
    set_free,
)
from dolfinx_minimax.estimation.history import History
from dolfinx_minimax.location.evidence import Excess, Groups
from dolfinx_minimax.location.fits import Scan
from dolfinx_minimax.location.footprints import steps_in_mesh, trace
from dolfinx_minimax.location.judgement import Judgement
from dolfinx_minimax.location.places import Places
from dolfinx_minimax.location.search import Search
from dolfinx_minimax.location.source import STRENGTHS, Source, Suspect
from dolfinx_minimax.parallel import largest, one_blas_thread
from dolfinx_minimax.problem.readings import AnyReadings, Readings, as_sets

_TRACED, _FEWEST_WINDOWS = 160, 3  # groups at a time; windows of a station among them
_FORWARD_SHARE = 0.1  # of the work
_FLOW_ERRORS = 2.0  # times the stated one, which the ranges allow for


def locate(
    estimator: MinimaxFilter,
    readings: AnyReadings,
    *,
    until: float,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Source:
    """Find the one leak or spill that best explains what the model does not. Collective.

    It warns unless the verdict is ``"found"``. The filter is left as it is, and its limits on the
    initial, model and inflow errors play no part, since the release is such an error itself.

    Args:
        estimator: The filter, whose model, clock and gate are used.
        readings: Those of point sensors.
        until: The end of the run.
        progress: Is called now and then with the fraction of the work done.
        **options: ``kind``, ``within``, ``between``, ``candidates``, ``background``,
            ``intermittent``, ``model_error`` and ``window``: see :class:`Search`.
    """
    search, sets = Search(**options), [s for s in as_sets(readings) if isinstance(s, Readings)]
    if len(sets) < len(as_sets(readings)):
        raise InputError("locate takes readings at points, and not RegionReadings")
    if not sets:
        raise InputError("there are no readings to go by; give those of some sensors")
    check_repeatable(estimator)
    with one_blas_thread():
        inquiry = _Inquiry(restarted(estimator), search, until, progress or (lambda _: None))
        source = inquiry.conclude(*inquiry.scan(inquiry.run_freely(sets)))
    for warning in source.warnings if estimator.transport.nodes.comm.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return source


class _Inquiry:
    """The three stages of a search, in their order. Collective, as are its methods."""

    def __init__(
        self, model: MinimaxFilter, search: Search, until: float, progress: Callable[[float], None]
    ):
        self._model, self._search, self._progress = model, search, progress
        self._report, transport = report_of(model), model.transport
        self._nodes, self._history = transport.nodes, History(control_of(model), until)
        self._starts = search.starts(model.start, until)
        is_open = np.array([kind != "wall" for kind, _ in transport.conditions] + [False])
        is_open = is_open[transport.condition_of_facets].any(axis=1)
        self._places = Places(self._nodes, self._report.locator, search, is_open)
        self._steps, self._speed, self._solves = len(self._history.times) - 1, 0.0, 0.0

    def run_freely(self, sets: list[Readings]) -> Groups:
        """Run the model alone, and return what it leaves of the readings."""
        model, search, control, steps = self._model, self._search, control_of(self._model), []
        set_free(model)
        control.expect(sets, assimilate=False)
        rates = np.zeros(self._steps)
        for step in self._history.forwards():
            rates[step - 1] = model.transport.decay.latest().max(initial=0)
            steps.append(control.innovations)
            self._speed += math.sqrt(model.transport.velocity.mean_square()) / self._steps
            self._progress(_FORWARD_SHARE * step / self._steps)
        rates = largest(self._nodes.comm, rates)
        self._decayed = np.append(0, np.cumsum(rates * np.diff(self._history.times)))
        self._concerns = list(self._report.concerns().values())
        excess = Excess.of(steps, sets, self._nodes.cells.dimension)
        if model.gate and not search.intermittent:
            excess = excess.without_spikes(model.gate)
        if search.window is not None:
            return Groups.of(excess, search, max(round(search.window / model.dt), 1))
        windows = max(_TRACED / len(np.unique(excess.stations)), _FEWEST_WINDOWS)
        traceable = steps_in_mesh(self._history, self._report.layout, excess, self._decayed)
        self._solves += traceable / self._steps
        return Groups.of(excess, search, math.ceil(traceable / windows))

    def scan(self, groups: Groups) -> tuple[Groups, Scan]:
        """Sweep back, and fit a release at every place and start."""
        (first, last), times, kind = self._starts, self._history.times, self._search.kind
        scan = Scan(self._nodes.comm, self._places, groups, is_lasting=kind == "leak")
        # A step stands for the starts nearest to its beginning, or for the spills within it.
        middles = (times[:-1] + times[1:]) / 2
        starts, edges = (times[:-1], middles[:-1]) if kind == "leak" else (middles, times[1:-1])
        earliest = 1 + edges.searchsorted(first, side="right")
        latest = max(1 + edges.searchsorted(last), earliest)
        for footprints in trace(self._history, self._report.layout, groups, kind, self._decayed):
            if (step := footprints.step) <= latest:
                scan.try_start(footprints, float(np.clip(starts[step - 1], first, last)))
            scan.finish(footprints)
            self._solves += len(footprints.groups) / self._steps
            self._progress(1 - (1 - _FORWARD_SHARE) * (step - earliest) / (len(times) - earliest))
            if step == earliest:
                break
        return groups, scan

    def conclude(self, groups: Groups, scan: Scan) -> Source:
        """Judge the fits."""
        search, places, excess = self._search, self._places, groups.excess
        judgement = Judgement(self._nodes.comm, places, groups, scan, search.error_share)
        is_inner, best, anywhere, ranges = places.is_within & ~places.is_candidate, None, None, {}
        if judgement.helps or judgement.fits_better(is_inner):
            anywhere = judgement.best(is_inner)
        if judgement.helps:
            best = judgement.best(scan.is_possible)
            ranges = self._ranges(judgement.ranges(), best, groups)
        named = [
            judgement.suspect(i)
            for i in np.flatnonzero(scan.is_possible & places.is_candidate).tolist()
        ]
        misfits = judgement.misfit(np.where(places.is_within, scan.by_place.gain, 0))
        return Source(
            search.kind,
            judgement.verdict,
            best,
            anywhere,
            ranges,
            tuple(sorted(named, key=lambda each: (each != best, round(each.misfit, 8)))),
            self._nodes.function(places.least_near_nodes(misfits), "misfit"),
            float(judgement.misfit(judgement.least_gain)),
            {
                str(excess.stations[rows[0]]): np.unique(excess.positions[rows], axis=0)
                for rows in excess.by_station()
            },
            (*self._doubts(judgement, best), *self._concerns),
            self._solves,
        )

    def _ranges(
        self, ends: np.ndarray, best: Suspect, groups: Groups
    ) -> dict[str, tuple[float, float]]:
        """Widen the ends by a step, and by what the flow's stated error does on the way."""
        cells, model, both = self._nodes.cells, self._model, np.array([-1, 1])
        place, start, strength = ends[:-2], ends[-2] + both * model.dt, ends[-1]
        if flow_error := model.uncertainty.velocity:
            weights = groups.shares * groups.signal[groups.of_readings] ** 2
            distances = np.linalg.norm(groups.excess.positions - best.at, axis=1)
            speed = max(self._speed, flow_error)
            share = _FLOW_ERRORS * flow_error / speed
            drift = both * share * np.average(distances, weights=weights)
            place = place if self._places.names else place + drift
            start, strength = start + drift / speed, strength * (1 + share) ** both
        place = place.clip(cells.origin[:, None], (cells.origin + cells.extent)[:, None])
        rows = dict(zip("xyz", place, strict=False))
        rows |= {"start": start.clip(*self._starts), STRENGTHS[self._search.kind]: strength}
        return {name: (float(low), float(high)) for name, (low, high) in rows.items()}

    def _doubts(self, judgement: Judgement, best: Suspect | None) -> list[str]:
        search, places, doubts = self._search, self._places, []
        if judgement.verdict == "no release":
            doubts.append("the readings show no release: their noise explains them")
        if judgement.verdict == "unexplained":
            doubts.append(
                f"one {search.kind} cannot explain the readings, so no range holds: the best "
                f"leaves {judgement.left:.0%} of them beyond their noise, and model_error is "
                f"{search.error_share:g}. There may be several sources, or one of another kind; or "
                "check the flow, the mixing, the noise, and the options background and intermittent"
            )
        if judgement.fits_better(~places.is_within):
            doubts.append("a place outside the region fits clearly better; widen within")
        if judgement.fits_better(places.is_within & ~places.is_candidate):
            doubts.append("a place that is not among the candidates fits clearly better")
        if best is not None and judgement.is_at_opening(best):
            doubts.append("the best place is on an open boundary; the source may lie beyond it")
        start = math.inf if best is None or best.start is None else best.start
        if start < self._history.times[1] and search.between is None:
            doubts.append(
                f"the {search.kind} fits best in the first step. If it began before the run, the "
                "place may be off; start the run earlier, even without readings"
            )
        return doubts
