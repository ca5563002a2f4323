"""Writes smoothed states in the files of a run."""

import os
from collections.abc import Callable
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.results.writer import ResultWriter
from dolfinx_minimax.smoothing.smooth import Smoothed


def write_smoothed(
    path: str | os.PathLike[str],
    smoothed: Smoothed,
    *,
    summary: dict[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> None:
    """Write all files of a run but the checkpoint, since no filter could go on from it. Collective.

    Args:
        path: The folder.
        smoothed: From :func:`smooth`.
        summary: Further entries for ``summary.json``.
        progress: Is called now and then with the fraction of the work done.
        **options: Those of :class:`ResultWriter`, such as ``probes``, but for ``resume``.
    """
    if options.get("resume"):
        raise InputError("a smoothed run cannot be resumed, since later readings change all of it")
    states = iter(smoothed)
    next(states)  # which the writer takes from the filter
    options["until"] = smoothed.until
    with _Writer(path, smoothed.estimator, **options) as writer:
        writer.summary |= {"smoothed": True, **(summary or {})}
        for state in states:
            writer.write(state)
            if progress is not None:
                progress(state.step / (len(smoothed) - 1))


class _Writer(ResultWriter):
    def checkpoint(self) -> None:
        """Store nothing."""
