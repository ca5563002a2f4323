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
from dolfinx_minimax.estimation.engine import Accounts, Engine, Snapshot
from dolfinx_minimax.estimation.filter import MinimaxFilter, engine_of, restore
from dolfinx_minimax.parallel import collectively, total
from dolfinx_minimax.results.folder import replacing
from dolfinx_minimax.results.identity import Identity, check

FORMAT = 2
_SCALARS = "t", "step", "readings_used", "memory", "suspects"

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
    engine = engine_of(estimator)
    snapshot, comm = engine.snapshot(), engine.layout.comm
    header = {"format": FORMAT, **identity, "extras": list(extras)}
    header |= {name: getattr(snapshot, name) for name in _SCALARS}
    header["accounts"] = dataclasses.asdict(engine.accounts)
    shares = _one_by_one(comm, _entries_of(snapshot, engine))
    with collectively(comm):
        try:
            if comm.rank == 0:
                with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                    _write(archive, {"header.json": header} | extras)
                    for share in shares:
                        _write(archive, share)
        finally:
            for _ in shares:  # the other ranks wait until their share has been taken
                pass


def load(path: Path, estimator: MinimaxFilter, identity: Identity) -> Entries:
    """Put the filter into the stored state, and return the extras on rank 0. Collective."""
    engine = engine_of(estimator)
    comm, fresh = engine.layout.comm, engine.snapshot()
    with collectively(comm), _opened(path) as archive:
        header = _read(archive, "header.json")
        if header["format"] > FORMAT:
            raise InputError(f"it has format {header['format']}; upgrade dolfinx_minimax")
        check(header, identity, header["t"])
        snapshot = _read_snapshot(archive, header, engine)
        for label in snapshot.filters.keys() & fresh.filters.keys():
            if snapshot.filters[label][0].shape != fresh.filters[label][0].shape:
                raise InputError(
                    f"the Riccati matrix of subdomain {label} has another size; resume with the "
                    "version of dolfinx_minimax that wrote it, or start again in another folder"
                )
        extras = {name: _read(archive, name) for name in header["extras"] if comm.rank == 0}
    restore(estimator, snapshot)
    if woken := total(comm, len(engine.snapshot().filters.keys() - snapshot.filters.keys())):
        warnings.warn(
            f"new sensors reach {woken:g} subdomain(s) whose spread was not kept, so it starts "
            "afresh there; to add sensors as a run goes on, keep the spread on",
            stacklevel=2,
        )
    return extras


def _entries_of(snapshot: Snapshot, engine: Engine) -> Entries:
    entries: Entries = {}
    for subdomain in engine.layout.subdomains:
        sigma, memory = snapshot.filters.get(subdomain.label, (None, None))
        entries[f"{subdomain.label}/estimate.npy"] = snapshot.estimate[subdomain.dofs]
        # Written even if it is null, so that a lost entry cannot pass for a subdomain asleep.
        entries[f"{subdomain.label}/memory.json"] = memory
        if sigma is not None:
            entries[f"{subdomain.label}/sigma.npy"] = sigma
    return entries


def _read_snapshot(archive: zipfile.ZipFile, header: dict[str, Any], engine: Engine) -> Snapshot:
    estimate, filters = np.empty(engine.layout.size), {}
    for subdomain in engine.layout.subdomains:
        label = subdomain.label
        estimate[subdomain.dofs] = _read(archive, f"{label}/estimate.npy")
        if (memory := _read(archive, f"{label}/memory.json")) is not None:
            filters[label] = _read(archive, f"{label}/sigma.npy"), memory
    accounts = None  # format 1 has none
    if (sums := header.get("accounts")) is not None:
        budget, balancing = Budget(**sums["budget"]), Balancing(**sums["balancing"])
        accounts = Accounts(budget, balancing, Numerics(**sums["numerics"]))
    scalars = {name: header[name] for name in _SCALARS}
    return Snapshot(estimate=estimate, filters=filters, accounts=accounts, **scalars)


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
