"""Opening NetCDF files, and naming any file in the complaints about it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require

NETCDF_BEGINNINGS = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"


@contextlib.contextmanager
def open_dataset(path: Path) -> Iterator[Any]:
    """Open a NetCDF file, and put its name before any complaint about it."""
    with blaming(path), damage_reported(), opened(path) as dataset:
        yield dataset


def opened(path: Path) -> Any:
    """Return an open NetCDF file that gives its values as they are stored."""
    with blaming(path), damage_reported():
        # An absolute path is never taken for an address on the network.
        dataset = require("netCDF4", "netcdf").Dataset(path.resolve())
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        if _is_cut_short(dataset, path):
            dataset.close()
            raise InputError("the file is shorter than its header says. Copy or download it again")
        return dataset


class _FileError(InputError):
    """Bad input whose message names its file already."""


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put a file's name before any complaint from the block that names none."""
    try:
        yield
    except _FileError:
        raise
    except InputError as error:
        raise _FileError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error


@contextlib.contextmanager
def damage_reported() -> Iterator[None]:
    """Turn the failures of the NetCDF library into bad input."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"cannot be read as NetCDF ({error}). It may be damaged or cut off: check that the "
            "file is complete"
        ) from error


def _is_cut_short(dataset: Any, path: Path) -> bool:
    """Catch a classic file that was cut short: the library would read its missing part as zeros."""
    if not dataset.data_model.startswith("NETCDF3"):
        return False
    variables = dataset.variables.values()
    return path.stat().st_size < _least_header(dataset) + sum(
        each.size * each.dtype.itemsize for each in variables
    )


def _least_header(dataset: Any) -> int:
    """Return the bytes that a classic file needs for its names and attributes."""

    def padded(size: int) -> int:
        return 4 + size + -size % 4  # with its count

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        return 8 + sum(
            padded(len(name)) + 4 + padded(len(v) if isinstance(v, str) else np.asarray(v).nbytes)
            for name, v in values.items()
        )

    dimensions = sum(padded(len(name)) + 4 for name in dataset.dimensions)
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8
    variables = sum(
        padded(len(name)) + padded(4 * each.ndim) + attributes(each) + 8 + offset
        for name, each in dataset.variables.items()
    )
    return 24 + dimensions + attributes(dataset) + variables
