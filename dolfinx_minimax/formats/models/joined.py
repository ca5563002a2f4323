"""NetCDF files that hold different variables of the same times, and xarray's datasets."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.models import view as cf
from dolfinx_minimax.formats.netcdf import role, unpack

_SCHISM_NODES = "nSCHISM_hgrid_node"


def join(datasets: Sequence[Any]) -> Any:
    """Show several files as one. Of two variables with one name, the first counts."""
    if len(datasets) == 1:
        return datasets[0]
    view = cf.View(cf.attributes_of(datasets[0]))
    for dataset in datasets:
        for name, variable in dataset.variables.items():
            sizes = zip(variable.dimensions, variable.shape, strict=True)
            fits = all(len(view.dimensions.get(each, range(n))) == n for each, n in sizes)
            if name not in view.variables and fits:
                view.adopt(name, variable.dimensions, variable, cf.attributes_of(variable))
            elif (variable.ndim > 1 and not fits) or (role(variable) and _differ(variable, view)):
                raise InputError(
                    f"the files listed with it differ in the points of '{name}'. Give files of "
                    "one grid"
                )
    return view


def complete_schism(dataset: Any) -> Any:
    """Add the depth mean to SCHISM's split output, or say which of its files is missing."""
    names = dataset.variables.keys()
    if _SCHISM_NODES in dataset.dimensions and "SCHISM_hgrid_node_x" not in names:
        raise InputError(
            "it is a part of SCHISM's output without the mesh. List the out2d file of the same "
            "times too"
        )
    if _SCHISM_NODES not in dataset.dimensions or not isinstance(dataset, cf.View):
        return dataset

    def mean(name: str, record: int) -> np.ndarray:
        values, heights = (unpack(dataset[each], record).T for each in (name, "zCoordinates"))
        if "bottom_index_node" in names:
            below = np.arange(1, len(heights) + 1)[:, None] < unpack(dataset["bottom_index_node"])
            heights[below] = np.nan
        return cf.mean_between_levels(values, heights)

    for layered, name in ((f"horizontalVel{a}", f"depthAverageVel{a}") for a in "XY"):
        if {layered, "zCoordinates"} <= names and name not in names:
            dataset.add(name, f"time {_SCHISM_NODES}", functools.partial(mean, layered))
    return dataset


def is_xarray(given: object) -> bool:
    """Return whether this is an xarray Dataset, without loading xarray."""
    return hasattr(given, "data_vars")


def view_xarray(dataset: Any) -> cf.View:
    """Show a Dataset as its file would be. Values that xarray has not loaded stay unloaded."""
    coders, view = require("xarray", "xarray").coders, cf.View(dataset.attrs)
    for name, variable in dataset.variables.items():
        encoding = variable.encoding
        if variable.dtype.kind == "m":
            seconds = variable.values / np.timedelta64(1, "s")
            variable = variable.to_base_variable().copy(data=seconds)
            variable.attrs["units"] = "seconds"
        elif _has_zone(variable):
            variable = _in_utc(variable)
        elif variable.dtype.kind in "MO":
            variable = coders.CFDatetimeCoder().encode(variable.to_base_variable())
        notes = {key: encoding[key] for key in ("coordinates", "grid_mapping") if key in encoding}
        notes |= variable.attrs
        if {"scale_factor", "add_offset"} & encoding.keys():
            notes |= _unpacked_limits(notes, encoding)
        view.adopt(str(name), variable.dims, variable, notes)
    return view


def _has_zone(variable: Any) -> bool:
    if variable.dtype.kind == "O":
        return any(getattr(each, "tzinfo", None) for each in variable.values.flat)
    return getattr(variable.dtype, "tz", None) is not None


def _in_utc(variable: Any) -> Any:
    """Encode times that have a zone, which xarray cannot."""
    pandas = require("pandas", "xarray")
    # The values of an index have lost its zone.
    given = variable.to_index() if variable.ndim == 1 else np.ravel(variable.values)
    if given.dtype.kind == "O" and not all(
        getattr(t, "tzinfo", 0) or pandas.isna(t) for t in given
    ):
        raise InputError("some of its times have a zone, and some have none. Give them all one")
    since = pandas.to_datetime(given, utc=True) - pandas.Timestamp(0, tz="UTC")
    seconds = np.reshape(since.total_seconds().to_numpy(), variable.shape)
    notes = variable.attrs | {"units": "seconds since 1970-01-01 00:00:00 UTC"}
    return require("xarray", "xarray").Variable(variable.dims, seconds, notes)


def _unpacked_limits(notes: dict[str, Any], encoding: dict[str, Any]) -> dict[str, Any]:
    """Unpack a valid range, which xarray leaves packed when it unpacks the values."""
    scale, offset = encoding.get("scale_factor", 1.0), encoding.get("add_offset", 0.0)
    slack = {"valid_min": -0.5, "valid_max": 0.5, "valid_range": np.array([-0.5, 0.5])}
    return {
        key: (notes[key] + slack[key]) * np.float64(scale) + offset
        for key in slack.keys() & notes.keys()
        if np.asarray(notes[key]).dtype.kind in "iu"
    }


def _differ(variable: Any, view: cf.View) -> bool:
    if variable.name not in view.variables or view[variable.name].shape != variable.shape:
        return True
    return not np.allclose(unpack(variable), unpack(view[variable.name]), 1e-6, 0, equal_nan=True)
