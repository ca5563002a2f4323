"""A filter's state on disk: a ZIP archive of plain arrays and JSON, for any number of ranks."""

import contextlib
import dataclasses
import io
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.budget import Budget
from dolfinx_minimax.estimation.checks.balancing import Balancing
from dolfinx_minimax.estimation.checks.numerics import Numerics
from dolfinx_minimax.estimation.filter import (
    MinimaxFilter,
    control_of,
    land_of,
    report_of,
    restore,
    set_land,
)
from dolfinx_minimax.estimation.gains.local import LocalState
from dolfinx_minimax.estimation.interfaces import Accounts, Snapshot
from dolfinx_minimax.estimation.learning import Learnt
from dolfinx_minimax.estimation.weights.protocol import Past
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.problem.cells import Cells, position_keys
from dolfinx_minimax.results.folder import replacing
from dolfinx_minimax.results.identity import Identity, check, resampled
from dolfinx_minimax.results.migration import begin_as_before

FORMAT = 3
_SCALARS = "t", "step", "readings_used", "suspects"
_LEARNT_STATES = "responses", "flow"
_LAND = "land.npy"

# By file name: an array for ``.npy``, and what JSON can hold for ``.json``.
Entries = dict[str, Any]


def save(path: Path, estimator: MinimaxFilter, identity: Identity, extras: Entries) -> None:
    """Replace the checkpoint at ``path``, or leave it as it is on any failure. Collective.

    Args:
        path: The file.
        estimator: The filter.
        identity: Its mesh and model, which :func:`load` wants to see again.
        extras: Rank 0's further entries.
    """
    snapshot, comm = control_of(estimator).snapshot(), estimator.transport.nodes.comm
    header = {"format": FORMAT, **identity, "extras": list(extras)}
    header |= {name: getattr(snapshot, name) for name in _SCALARS}
    header["memory"] = dataclasses.asdict(snapshot.weights)
    header["accounts"] = dataclasses.asdict(report_of(estimator).accounts)
    header["learnt"] = {
        name: np.asarray(value).tolist()
        for name, value in vars(snapshot.learnt).items()
        if name not in _LEARNT_STATES
    }
    entries = {"header.json": header} | extras
    if estimator.transport.depth is not None:
        keys = _keys_of(estimator.transport.nodes.cells)
        entries[_LAND] = np.sort(joined(comm, keys[land_of(estimator)]))
    shares = _one_by_one(comm, _entries_of(snapshot, estimator))
    with collectively(comm):
        try:
            if comm.rank == 0:
                with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                    _write(archive, entries)
                    for share in shares:
                        _write(archive, share)
        finally:
            for _ in shares:  # the other ranks wait until their share has been taken
                pass


def take_patches(path: Path, estimator: MinimaxFilter) -> bool:
    """Give the filter the patches that the stored run began with. Collective.

    Returns:
        Whether they have the cuts of formats 1 and 2.
    """
    cells = estimator.transport.nodes.cells
    with collectively(cells.mesh.comm), _opened(path) as archive:
        header = _read(archive, "header.json")
        has_old_cuts = header["format"] < 3 or header.get("old_cuts", False)
        land = _read(archive, _LAND) if _LAND in archive.namelist() else None
    if land is not None:  # renewed files may no longer tell what was dry at the start
        set_land(estimator, np.isin(_keys_of(cells), land))
    if has_old_cuts:
        begin_as_before(estimator, header)
    return has_old_cuts


def load(path: Path, estimator: MinimaxFilter, identity: Identity) -> Entries:
    """Put the filter into the stored state, and return the extras on rank 0. Collective."""
    comm, order = estimator.transport.nodes.comm, report_of(estimator).by_subdomain
    with collectively(comm), _opened(path) as archive:
        header = _read(archive, "header.json")
        if header["format"] > FORMAT:
            raise InputError(f"it has format {header['format']}; upgrade dolfinx_minimax")
    if header["format"] < 3:
        header = resampled(header, identity, estimator)
    with collectively(comm), _opened(path) as archive:
        check(header, identity, header["t"])
        snapshot = _read_snapshot(archive, header, estimator)
        extras = {name: _read(archive, name) for name in header["extras"] if comm.rank == 0}
    states = {name: order.route.add_up(state) for name, state in _states(snapshot).items()}
    estimate, blank = states["estimate"], np.empty((len(states["estimate"]), 0))
    responses, flow = (states.get(name, blank) for name in _LEARNT_STATES)
    learnt = dataclasses.replace(snapshot.learnt, responses=responses, flow=flow)
    if header["format"] < 3:
        snapshot = dataclasses.replace(
            snapshot, filters=control_of(estimator).migrated(snapshot.filters)
        )
    restore(estimator, dataclasses.replace(snapshot, estimate=estimate, learnt=learnt))
    if added := comm.allreduce(
        len(control_of(estimator).snapshot().filters) - len(snapshot.filters)
    ):
        warnings.warn(
            f"new sensors reach {added:g} subdomain(s) whose spread was not kept, so it starts "
            "afresh there; to add sensors as a run goes on, keep the spread on",
            stacklevel=2,
        )
    return extras


def _keys_of(cells: Cells) -> np.ndarray:
    """Return a whole number for each cell's place, whatever the ranks. Collective."""
    keys = position_keys(cells.mesh.comm, cells.midpoints).astype(np.int64)
    return keys @ 2 ** (20 * np.arange(cells.dimension, dtype=np.int64))


def _states(snapshot: Snapshot) -> dict[str, np.ndarray]:
    """Return all that has a value or a row of them for each unknown."""
    learnt = {name: getattr(snapshot.learnt, name) for name in _LEARNT_STATES}
    return {"estimate": snapshot.estimate} | {n: s for n, s in learnt.items() if s.shape[1]}


def _entries_of(snapshot: Snapshot, estimator: MinimaxFilter) -> Entries:
    order, entries = report_of(estimator).by_subdomain, Entries()
    states = {name: order.route.fetch(state) for name, state in _states(snapshot).items()}
    active = set(joined(estimator.transport.nodes.comm, np.array(list(snapshot.filters))).tolist())
    for label, part in order.parts.items():
        entries |= {f"{label}/{name}.npy": state[part] for name, state in states.items()}
        if label not in active:  # so that a lost entry cannot pass for a subdomain that is not
            entries[f"{label}/memory.json"] = None
    for label, state in snapshot.filters.items():
        entries[f"{label}/memory.json"] = memory = dict(vars(state))
        arrays = {"sigma": memory.pop("sigma")} | memory.pop("past")._asdict()
        entries |= {f"{label}/{name}.npy": array for name, array in arrays.items()}
    return entries


def _read_snapshot(
    archive: zipfile.ZipFile, header: dict[str, Any], estimator: MinimaxFilter
) -> Snapshot:
    """Return this rank's subdomains, with the estimate in their order."""
    order, filters = report_of(estimator).by_subdomain, {}
    blank, sums = control_of(estimator).snapshot(), header.get("learnt", {})
    learnt = Learnt(
        tuple(sums.get("stations", ())),
        values := np.array(sums.get("values", ())),
        np.reshape(sums.get("covariance", ()), (len(values), len(values))),
        np.array(sums.get("precisions", ())),
        np.empty((len(order.numbers), len(values))),
        np.empty((len(order.numbers), blank.learnt.flow.shape[1])),
        **{name: tuple(sums[name]) for name in ("change", "surprise") if name in sums},
    )
    snapshot = dataclasses.replace(blank, estimate=np.empty(len(order.numbers)), learnt=learnt)
    for label, part in order.parts.items():
        for name, state in _states(snapshot).items():
            state[part] = _read(archive, f"{label}/{name}.npy")
        if (memory := _read(archive, f"{label}/memory.json")) is not None:
            sigma = _read(archive, f"{label}/sigma.npy")
            if header["format"] < 3:
                del memory["last_reading"]
                past = Past(sigma.diagonal())
            else:
                past = Past(*(_read(archive, f"{label}/{name}.npy") for name in Past._fields))
            filters[label] = LocalState(sigma, past, **memory)
    accounts = None  # format 1 has none
    if (sums := header.get("accounts")) is not None:
        budget, balancing = Budget(**sums["budget"]), Balancing(**sums["balancing"])
        accounts = Accounts(budget, balancing, Numerics(**sums["numerics"]))
    weights = dataclasses.replace(blank.weights, **header["memory"])
    scalars = {name: header[name] for name in _SCALARS}
    return dataclasses.replace(
        snapshot, weights=weights, filters=filters, accounts=accounts, **scalars
    )


def _one_by_one(comm: MPI.Comm, mine: Entries) -> Iterator[Entries]:
    """Yield each rank's entries on rank 0, which so never holds more than one other rank's."""
    if comm.rank:
        comm.ssend(mine, 0)
    else:
        yield mine
        for rank in range(1, comm.size):
            yield comm.recv(source=rank)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (InputError, PermissionError) as error:
        raise InputError(f"cannot resume from {path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile raises errors of many kinds, by the byte that is wrong
        raise InputError(
            f"cannot resume from {path}: the checkpoint is truncated or damaged ({error}). "
            "Restore it from a copy, or start again with --overwrite in place of --resume"
        ) from None


def _write(archive: zipfile.ZipFile, entries: Entries) -> None:
    for name, entry in entries.items():
        if name.endswith(".json"):
            archive.writestr(name, json.dumps(entry))
        else:
            with archive.open(name, "w", force_zip64=True) as file:
                np.lib.format.write_array(file, entry, allow_pickle=False)


def _read(archive: zipfile.ZipFile, name: str) -> Any:
    content = archive.read(name)  # whole, so that its checksum is tested before it is parsed
    if name.endswith(".json"):
        return json.loads(content)
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
