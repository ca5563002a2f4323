"""MIKE's flexible-mesh results, 2D and layered."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.models import view as cf
from dolfinx_minimax.formats.units import SECONDS_IN

_KINDS = {
    "eumIuVelocity": cf.CURRENT[0],
    "eumIvVelocity": cf.CURRENT[1],
    "eumIWaterDepth": cf.COLUMN,
    "eumISurfaceElevation": cf.WATER_LEVEL,
    "eumIWaterLevel": cf.WATER_LEVEL,
}
_LAND = 1  # the code of nodes on the coast; those of open boundaries are higher
_DAMAGED = "it is a damaged or cut-off MIKE file ({}). Copy or write it again"

Reader = Callable[[int], np.ndarray]


@contextlib.contextmanager
def open_dfsu(path: Path) -> Iterator[cf.View]:
    """Show a file's items under their own names, on the cells of its 2D mesh."""
    status = path.stat()
    yield _view(_opened(path.resolve(), (status.st_ino, status.st_size, status.st_mtime_ns)))


@functools.lru_cache(2)
def _opened(path: Path, version: tuple[int, ...]) -> Any:
    """Keep a file open, since the library never frees the mesh that it reads on opening."""
    library = require("mikecore.DfsuFile", "mike")
    try:
        return library.DfsuFile.Open(str(path))
    except Exception as error:  # the library raises nothing more specific
        if "MIKE_FM" in str(error):
            raise InputError("it is a MIKE file, but no dfsu. Give the area output") from error
        raise InputError(_DAMAGED.format(error)) from error


def _view(file: Any) -> cf.View:
    view, layout = cf.View(), file.DfsuFileType.name
    if layout not in ("Dfsu2D", "Dfsu3DSigma", "Dfsu3DSigmaZ"):
        raise InputError(f"it is of the kind {layout}. Give an area or a volume output")
    elements = cf.padded(file.ElementTable)
    elements -= elements > 0
    if file.NumberOfTimeSteps:
        _read(file, len(file.ItemInfo), file.NumberOfTimeSteps - 1)  # fails if the end is missing
        _add_times(view, file)
    if layout == "Dfsu2D":
        _add_mesh(view, file, elements)
        _add_area(view, file, elements)
    else:
        _add_volume(view, file, elements)
    return view


def _add_mesh(view: cf.View, file: Any, faces: np.ndarray) -> None:
    crs = file.Projection.WKTString.strip()
    if zone := re.fullmatch(r"UTM-(\d+)", crs):
        crs = f"EPSG:{32600 + int(zone[1])}"
    if crs == "LONG/LAT":
        view.add_mesh(file.X, file.Y, faces, "degrees")
    elif crs == "NON-UTM":
        view.add_mesh(file.X, file.Y, faces, _units(file.dfsFile.ReadStaticItem(2).Quantity.Unit))
    else:
        view.add_mesh(file.X, file.Y, faces, "", crs)
    if (file.Code[faces[faces >= 0]] >= _LAND).any():
        view.boundaries["open"] = np.flatnonzero(file.Code > _LAND)


def _add_times(view: cf.View, file: Any) -> None:
    axis, records = file.TimeAxis, range(file.NumberOfTimeSteps)
    if "NonEquidistant" in axis.TimeAxisType.name:
        times = np.array([file.ReadItemTimeStep(1, record).Time for record in records])
    else:
        times = axis.StartTimeOffset + axis.TimeStep * np.array(records)
    seconds = times * SECONDS_IN[_units(axis.TimeUnit)]
    view.add_times(seconds, getattr(axis, "StartDateTime", None))


def _add_area(view: cf.View, file: Any, faces: np.ndarray) -> None:
    bed = file.Z[faces].mean(axis=1, where=faces >= 0)
    view.add("bed", "face", bed, cf.BED_LEVEL, units=_units(file.ZUnit))
    known = {}
    for name, quantity, units, read in _items(file):
        kind = "" if "still" in name.lower() else _KINDS.get(quantity, "")
        view.add(name, "time face", read, kind, units=units)
        known[kind or quantity] = read, units
    if {"eumICurrentSpeed", "eumICurrentDirection"} <= known.keys() and cf.CURRENT[0] not in known:
        _add_polar(view, *known["eumICurrentSpeed"], *known["eumICurrentDirection"])
    # Dry cells hold the delete value.
    telling = [known[kind][0] for kind in (*_KINDS.values(), "eumICurrentSpeed") if kind in known]
    if telling:
        view.add("wet", "time face", lambda record: ~np.isnan(telling[0](record)), cf.WET)


def _add_polar(view: cf.View, speed: Reader, units: str, heading: Reader, angles: str) -> None:
    """Add the components of a current that goes to a heading, clockwise from north."""

    def component(part: Any, record: int) -> np.ndarray:
        return speed(record) * part(heading(record) * (1 if angles == "radian" else np.pi / 180))

    for name, way, part in (("u", "eastward", np.sin), ("v", "northward", np.cos)):
        read = functools.partial(component, part)
        view.add(name, "time face", read, f"{way}_sea_water_velocity", units=units)


def _add_volume(view: cf.View, file: Any, prisms: np.ndarray) -> None:
    """Add layered items. Prisms come column by column from the bed, with the lower nodes first."""
    half, corner = (prisms >= 0).sum(axis=1, keepdims=True) // 2, np.arange(prisms.shape[1] // 2)
    lower, upper = (
        np.where(corner < half, np.take_along_axis(prisms, corner + shift, axis=1), -1)
        for shift in (0 * half, half)
    )
    tops = np.flatnonzero(np.append((upper[:-1] != lower[1:]).any(axis=1), True))
    beds = np.append(0, tops[:-1] + 1)
    _add_mesh(view, file, upper[tops])
    count = (tops - beds).max() + 1
    view.add_layers(np.arange(count))
    (_, _, length, heights), *items = _items(file)

    def thickness(record: int) -> np.ndarray:
        z = heights(record)
        return (z[upper] - z[lower]).mean(axis=1, where=upper >= 0)

    def depth(record: int) -> np.ndarray:
        return np.add.reduceat(thickness(record), beds)

    def in_layer(read: Reader, record: int, layer: int) -> np.ndarray:
        chosen = tops - (count - 1 - layer)
        return np.where(chosen >= beds, read(record)[chosen.clip(0)], np.nan)

    def mean(read: Reader, record: int) -> np.ndarray:
        return np.add.reduceat(thickness(record) * read(record), beds) / depth(record).clip(1e-30)

    view.add("depth", "time face", depth, cf.COLUMN, units=length)
    for name, quantity, units, read in items:
        kind = _KINDS.get(quantity, "")
        view.add(name, "time layer face", functools.partial(in_layer, read), kind, units=units)
        if kind in cf.CURRENT:
            of_mean = cf.MEAN_CURRENT[cf.CURRENT.index(kind)]
            view.add(
                f"{name} mean", "time face", functools.partial(mean, read), of_mean, units=units
            )
            view.add("wet", "time face", lambda n, read=read: ~np.isnan(read(n)[tops]), cf.WET)


def _items(file: Any) -> Iterator[tuple[str, str, str, Reader]]:
    """Yield the name, the quantity and the units of each item, and a function that reads it."""
    for number, item in enumerate(file.ItemInfo if file.NumberOfTimeSteps else (), start=1):
        read = functools.partial(_read, file, number)
        yield item.Name, item.Quantity.Item.name, _units(item.Quantity.Unit), read


def _read(file: Any, item: int, record: int) -> np.ndarray:
    try:
        values = file.ReadItemTimeStep(item, record).Data
    except Exception as error:
        raise InputError(_DAMAGED.format(f"record {record + 1} cannot be read")) from error
    info = file.FileInfo
    delete = info.DeleteValueFloat if values.dtype == np.float32 else info.DeleteValueDouble
    return np.where(values == values.dtype.type(delete), np.nan, values.astype(float))


def _units(unit: Any) -> str:
    """Spell eumUfeetUSPerSec as us_survey_foot/sec."""
    name = unit.name.removeprefix("eumU").replace("feetUS", "us_survey_foot")
    return name.replace("Per", "/").lower()
