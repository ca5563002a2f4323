"""Where a later certificate may begin: a checkpoint of the filter, with the past before it."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.certification.past import Past
from dolfinx_minimax.certification.tested import Tested
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.filter import MinimaxFilter, report_of
from dolfinx_minimax.parallel import joined, on_root
from dolfinx_minimax.results import checkpoint, folder, identity

FORMAT, STATE_FILE = 1, "certificate_state.zip"
_SUMS = "count", "least"


class CertificateState:
    """Lets ``certify`` go on from the last certificate, and not from the start.

    Args:
        folder: Where to keep ``certificate_state.zip``, which need not exist yet.
        model: Anything that JSON can hold; a state written with another is refused.
    """

    def __init__(self, folder: str | os.PathLike[str], *, model: Mapping[str, Any] | None = None):
        self._path, self._model = Path(folder) / STATE_FILE, dict(model or {})

    def tested(self, estimator: MinimaxFilter) -> Tested | None:
        """Return that of the last certificate, if there was one. Collective."""
        if (notes := on_root(estimator.transport.nodes.comm, self._notes)) is None:
            return None
        names = (each.name for each in dataclasses.fields(Tested))
        return Tested(**{name: notes[name] for name in names if name in notes})

    def load(self, estimator: MinimaxFilter, before: float) -> Past | None:
        """Put the filter into the stored state, if it is from before that time. Collective."""
        comm, order = estimator.transport.nodes.comm, report_of(estimator).by_subdomain
        self._identity = identity.describe(estimator, self._model)
        notes = on_root(comm, self._notes)
        if notes is None or notes["t"] >= before:
            return None
        try:
            extras = checkpoint.load(self._path, estimator, self._identity)
        except InputError as error:
            raise InputError(f"{error}; to certify from the start, delete that file") from None
        first = sum(comm.allgather(len(order.numbers))[: comm.rank])
        states = comm.bcast(extras.get("past.npy"))[first : first + len(order.numbers)]
        states = order.route.add_up(states)
        return Past(states[:, 0], states[:, 1:], **{name: notes[name] for name in _SUMS})

    def save(self, estimator: MinimaxFilter, past: Past, tested: Tested) -> None:
        """Store the filter's present state. Collective."""
        comm, order = estimator.transport.nodes.comm, report_of(estimator).by_subdomain
        states = joined(comm, order.route.fetch(np.column_stack([past.free, past.trials])))
        notes = {"format": FORMAT, **dataclasses.asdict(tested)}
        notes |= {name: getattr(past, name) for name in _SUMS}
        on_root(comm, lambda: folder.clear(self._path.parent, ()))
        extras = {"past.json": notes, "past.npy": states}
        checkpoint.save(self._path, estimator, self._identity, extras)

    def _notes(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        try:
            with zipfile.ZipFile(self._path) as archive:
                notes = json.loads(archive.read("past.json"))
        except (zipfile.BadZipFile, KeyError, ValueError) as error:
            raise InputError(f"{self._path} is damaged ({error}); delete it") from None
        if notes["format"] > FORMAT:
            raise InputError(f"{self._path} has format {notes['format']}; upgrade dolfinx_minimax")
        return notes
