"""TELEMAC's Selafin files, 2D and 3D, and its list of boundary conditions."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.models import view as cf

_HEIGHT = "altitude"
_KINDS = {
    name: kind
    for kind, names in {
        cf.CURRENT[0]: ("VELOCITY U", "VITESSE U"),
        cf.CURRENT[1]: ("VELOCITY V", "VITESSE V"),
        cf.COLUMN: ("WATER DEPTH", "HAUTEUR D'EAU"),
        cf.WATER_LEVEL: ("FREE SURFACE", "SURFACE LIBRE"),
        cf.BED_LEVEL: ("BOTTOM", "FOND"),
        _HEIGHT: ("ELEVATION Z", "COTE Z"),
    }.items()
    for name in names
}
_SOLID = 2  # in the first column of a .cli file

Reader = Callable[[int], np.ndarray]


@contextlib.contextmanager
def open_selafin(path: Path) -> Iterator[cf.View]:
    """Show a file's variables under their own names, on the nodes of its 2D mesh."""
    serafin = require("serafin", "telemac")
    try:
        with serafin.SerafinReader(str(path), "en") as file:
            file.read_header()
            file.get_time()
            yield _view(file)
    except (serafin.SerafinValidationError, serafin.SerafinRequestError) as error:
        raise InputError(
            f"it is a Selafin file that is cut off, damaged or at odds with its header ({error}). "
            "Copy or write it again"
        ) from error


def read_open_nodes(path: Path) -> np.ndarray:
    """Return the nodes that a file of boundary conditions (.cli) does not call solid."""
    try:
        rows = np.loadtxt(path, usecols=(0, 11), ndmin=2, encoding="latin-1").astype(np.int64)
    except ValueError as error:
        raise InputError(
            f"{path} is not TELEMAC's list of boundary conditions ({error}). Check facet_file"
        ) from error
    return rows[rows[:, 0] != _SOLID, 1] - 1


def _view(file: Any) -> cf.View:
    header, view = file.header, cf.View()
    if header.nb_nodes_per_elem == 1:
        raise InputError("it holds values at single points, and no mesh. Give the results file")
    view.add_mesh(header.x_2d, header.y_2d, header.ikle_2d_zero_based)
    if not file.time:
        return view
    view.add_times(file.time, _start(header.date))
    if not header.is_2d:
        view.add_layers(np.arange(header.nb_planes))

    def read(key: str, record: int, *layer: int) -> np.ndarray:
        values = file.read_var_in_frame(record, key).astype(float)
        return values if header.is_2d else values.reshape(header.nb_planes, -1)[layer]

    known: dict[str, Reader] = {}
    dimensions = "time node" if header.is_2d else "time layer node"
    for key, *labels in zip(header.var_ids, header.var_names, header.var_units, strict=True):
        name, units = (label.decode("latin-1").strip(" \0") for label in labels)
        kind, reader = _KINDS.get(name.upper(), ""), functools.partial(read, key)
        view.add(name, dimensions, reader, kind, units=units or _usual_units(kind))
        known[kind] = reader
    if not header.is_2d and _HEIGHT in known:
        _add_column(view, known)
    elif header.is_2d and cf.COLUMN in known:
        view.add("wet", "time node", lambda record: known[cf.COLUMN](record) > 0, cf.WET)
    elif header.is_2d and {cf.WATER_LEVEL, cf.BED_LEVEL} <= known.keys():
        level, bed = known[cf.WATER_LEVEL], known[cf.BED_LEVEL]
        view.add("wet", "time node", lambda record: level(record) > bed(record), cf.WET)
    return view


def _add_column(view: cf.View, known: dict[str, Reader]) -> None:
    """Add the depth and the mean current of a 3D result, whose planes count from the bed."""

    def depth(record: int) -> np.ndarray:
        return np.ptp(known[_HEIGHT](record), axis=0)

    def mean(kind: str, record: int) -> np.ndarray:
        return cf.mean_between_levels(known[kind](record), known[_HEIGHT](record))

    view.add("depth", "time node", depth, cf.COLUMN, units="m")
    view.add("wet", "time node", lambda record: depth(record) > 0, cf.WET)
    for name, kind, of_mean in zip(("ua", "va"), cf.CURRENT, cf.MEAN_CURRENT, strict=True):
        if kind in known:
            view.add(name, "time node", functools.partial(mean, kind), of_mean, units="m/s")


def _usual_units(kind: str) -> str:
    return "m/s" if kind in cf.CURRENT else "m" if kind else ""


def _start(date: Any) -> datetime | None:
    """Return the date of t = 0. Tools that know none write zeros."""
    try:
        return datetime(*date)
    except (TypeError, ValueError):
        return None
