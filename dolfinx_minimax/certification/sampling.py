"""Says which limits a certificate has not seen in full, since it only samples them."""

from collections.abc import Iterator, Sequence

from dolfinx_minimax.discretisation.loads.missed import Missed
from dolfinx_minimax.estimation.filter import MinimaxFilter
from dolfinx_minimax.problem.ranges import Limit

_MENDS = (
    "the nodes, where it is sampled; refine the mesh, or widen the limit to cover whole cells",
    "the middles of the steps, when it is sampled; shorten the step, or let the limit last for "
    "whole steps",
)


def missed_limits(estimator: MinimaxFilter, times: Sequence[float]) -> Iterator[str]:
    """Yield a line for each limit that the steps between these times miss in part. Collective."""
    transport = estimator.transport
    for kind in ("initial", "model", "inflow"):
        given, name = getattr(estimator.uncertainty, kind), f"the {kind} uncertainty"
        ends = [(name, given, 1)]
        if isinstance(given, Limit):
            ends = [(f"high of {name}", given.high, 1), (f"low of {name}", given.low, -1)]
        edges = [estimator.start] * 2 if kind == "initial" or len(times) < 2 else times
        for label, source, sign in ends:
            if not callable(source):  # as UFL is too
                continue
            field = transport.field(label, source)
            missed = Missed(field, transport.nodes, edges, sign, is_on_boundary=kind == "inflow")
            if missed.is_unseen and sign > 0:
                yield (
                    f"the intervals may be too narrow: {label} is 0 wherever it was sampled; "
                    "widen the limit to cover whole cells, or give it as the number 0"
                )
            for is_missed, mend in zip((missed.in_space, missed.in_time), _MENDS, strict=True):
                if is_missed:
                    yield f"the intervals may be too narrow: a part of {label} lies between {mend}"
