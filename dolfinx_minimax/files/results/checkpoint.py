"""A filter's state on disk: a ZIP archive of plain arrays and JSON, for any number of ranks."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.engine import Engine, Snapshot
from dolfinx_minimax.estimation.filter import MinimaxFilter, engine_of, restore
from dolfinx_minimax.files.results.folder import replacing
from dolfinx_minimax.parallel import collectively, total

FORMAT = 1
_SCALARS = "t", "step", "readings_used", "memory", "suspects"

Entries = dict[str, Any]


def save(path: Path, estimator: MinimaxFilter, model: Entries, extras: Entries) -> None:
    """Replace the checkpoint at ``path``, or leave it as it is on any failure. Collective.

    Args:
        path: The file.
        estimator: The filter.
        model: A description of the model, which :func:`load` wants to see again.
        extras: Rank 0's further entries: arrays, or what JSON can hold.
    """
    engine = engine_of(estimator)
    snapshot, comm = engine.snapshot(), engine.layout.comm
    mine: Entries = {}
    for subdomain in engine.layout.subdomains:
        mine[f"estimate/{subdomain.label}"] = snapshot.estimate[subdomain.dofs]
    for label, (sigma, memory) in snapshot.filters.items():
        mine[f"sigma/{label}"], mine[f"memory/{label}"] = sigma, memory
    header = {
        "format": FORMAT,
        "mesh": _describe_mesh(engine),
        "model": _describe_model(estimator) | model,
        **{name: getattr(snapshot, name) for name in _SCALARS},
    }
    shares = _one_by_one(comm, mine)
    with collectively(comm):
        try:
            if comm.rank == 0:
                with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                    _write(archive, {"header": header})
                    _write(archive, {f"extras/{name}": entry for name, entry in extras.items()})
                    for share in shares:
                        _write(archive, share)
        finally:
            for _ in shares:  # the other ranks wait until their share has been taken
                pass


def load(path: Path, estimator: MinimaxFilter, model: Entries) -> Entries:
    """Put the filter into the stored state, and return rank 0's extras. Collective."""
    engine = engine_of(estimator)
    comm, mesh, model = (
        engine.layout.comm,
        _describe_mesh(engine),
        _describe_model(estimator) | model,
    )
    with collectively(comm):
        try:
            with zipfile.ZipFile(path) as archive:
                header = _read(archive, "header.json")
                _check(header, mesh, json.loads(json.dumps(model, default=str)))
                snapshot = _read_snapshot(archive, header, engine)
                names = [n for n in archive.namelist() if n.startswith("extras/") and not comm.rank]
                extras = {name[7:].rpartition(".")[0]: _read(archive, name) for name in names}
        except InputError as error:
            raise InputError(f"cannot resume from {path}: {error}") from None
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError) as error:
            raise InputError(
                f"cannot resume from {path}: the checkpoint is truncated or damaged ({error}). "
                "Restore it from a copy, or start again with --overwrite"
            ) from None
    restore(estimator, snapshot)
    return extras


def _one_by_one(comm: MPI.Comm, mine: Entries) -> Iterator[Entries]:
    """Yield each rank's entries on rank 0, which so never holds more than one rank's."""
    if comm.rank:
        comm.ssend(mine, 0)
    else:
        yield mine
        for rank in range(1, comm.size):
            yield comm.recv(source=rank)


def _write(archive: zipfile.ZipFile, entries: Entries) -> None:
    for name, entry in entries.items():
        if isinstance(entry, np.ndarray):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, entry, allow_pickle=False)
        else:
            archive.writestr(f"{name}.json", json.dumps(entry, default=str))


def _read(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as file:
        if name.endswith(".json"):
            return json.load(file)
        array = np.lib.format.read_array(file, allow_pickle=False)
        file.read()  # the checksum is tested at the end of an entry
        return array


def _read_snapshot(archive: zipfile.ZipFile, header: Entries, engine: Engine) -> Snapshot:
    estimate, filters, names = np.empty(engine.layout.size), {}, set(archive.namelist())
    for subdomain in engine.layout.subdomains:
        label = subdomain.label
        estimate[subdomain.dofs] = _read(archive, f"estimate/{label}.npy")
        if f"sigma/{label}.npy" in names:
            filters[label] = tuple(
                _read(archive, f) for f in (f"sigma/{label}.npy", f"memory/{label}.json")
            )
    return Snapshot(estimate=estimate, filters=filters, **{name: header[name] for name in _SCALARS})


def _check(header: Entries, mesh: Entries, model: Entries) -> None:
    if header["format"] > FORMAT:
        raise InputError(f"it has format {header['format']}; upgrade dolfinx_minimax to read it")
    for kind, now in (("mesh", mesh), ("model", model)):
        if difference := next(_differences(header[kind], now, ""), None):
            raise InputError(
                f"the checkpoint is from another {kind}: {difference}. Undo that change, or start "
                "again in another folder or with --overwrite"
            )


def _differences(then: Any, now: Any, name: str) -> Iterator[str]:
    if isinstance(then, dict) and isinstance(now, dict):
        for key in then | now:
            yield from _differences(then.get(key), now.get(key), f"{name}.{key}".lstrip("."))
    elif name.endswith("fingerprint"):
        if np.shape(then) != np.shape(now) or not np.allclose(
            then, now, 0, 1e-9 * np.abs(now).max()
        ):
            yield f"the {name.removesuffix('fingerprint').strip('._ ')} changed"
    elif then != now and not (
        isinstance(then, float) and isinstance(now, float) and math.isclose(then, now)
    ):
        yield f"{name} was {'not given' if then is None else then} and is {'not given' if now is None else now}"


def _describe_mesh(engine: Engine) -> Entries:
    layout, nodes = engine.layout, engine.layout.nodes
    sums = np.zeros((layout.decomposition.count, nodes.cells.dimension))
    for subdomain in layout.subdomains:
        coordinates = layout.node_coordinates[layout.dof_nodes[subdomain.dofs]]
        sums[subdomain.label] = _scramble(coordinates)
    return {
        "number of cells": nodes.cells.count,
        "degree": nodes.element.degree,
        "number of nodes": nodes.count,
        "number of subdomains": layout.decomposition.count,
        "origin fingerprint": nodes.cells.origin.tolist(),
        "nodes or subdomains fingerprint": total(layout.comm, sums).tolist(),
    }


def _describe_model(estimator: MinimaxFilter) -> Entries:
    engine, transport = engine_of(estimator), estimator.transport
    layout, limits = engine.layout, engine.limits
    description = {
        "method": {"name": type(estimator.method).__name__} | dataclasses.asdict(estimator.method),
        "start": estimator.start,
        "step": estimator.dt,
        "gate": estimator.gate,
        "correlation length": limits.length,
        "correlation time": limits.time,
    }
    fields = {
        n: getattr(transport, n) for n in ("velocity", "diffusivity", "decay", "source", "initial")
    }
    fields |= {"inflow": transport.conditions[0][1]}
    fields |= {f"{n} uncertainty": getattr(limits, n) for n in ("initial", "model", "inflow")}
    # Of a field that varies in time, only the caller can say whether it is the same.
    for name, field in fields.items():
        if field.steady:
            field.update(engine.t)
            values = layout.to_state(field.nodal())
            sums = sum(
                (_scramble(values[s.dofs]) for s in layout.subdomains), _scramble(values[:0])
            )
            description[f"{name} fingerprint"] = total(layout.comm, sums).tolist()
    return description


def _scramble(values: np.ndarray) -> np.ndarray:
    """Return a sum that tells these values from others, and from these in another order."""
    return (2 + np.cos(np.arange(len(values)))) @ values
