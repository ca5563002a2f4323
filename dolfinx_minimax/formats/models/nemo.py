"""NEMO: the files of its U, V and T grids, and those that describe the domain."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.geography import unit_vectors
from dolfinx_minimax.formats.models import view as cf
from dolfinx_minimax.formats.models.staggered import Cells, Pair, either_side, sheet
from dolfinx_minimax.formats.netcdf import named_in, text, unpack

_U = "uo", "vozocrtx", "uoce", "uos", "sozocrtx", "ssu"
_V = "vo", "vomecrty", "voce", "vos", "somecrty", "ssv"
_LEVEL = "zos", "sossheig", "ssh"
_BED = "deptho", "Bathymetry", "bathy_metry", "bathy_meter"
_IN_TIME = *_U, *_V, *_LEVEL, "e3t", "e3u", "e3v"
_AT_REST = "tmask", "e3t_0", "e3u_0", "e3v_0", "e3t", "e3u", "e3v"
_TRACERS = "so", "vosaline", "soce", "thetao", "votemper", "toce"


def is_nemo(dataset: Any) -> bool:
    """Return whether a dataset is on NEMO's own staggered grid, unlike most products from it."""
    grids = {text(variable, "nav_model") for variable in dataset.variables.values()}
    return bool(
        {"depthu", "depthv", "glamt"} & {*dataset.dimensions, *dataset.variables}
        or {"grid_U", "grid_V"} & grids
        or text(dataset, "description").startswith(("ocean U grid", "ocean V grid"))
    )


def of_use(groups: Sequence[set[str]], depth: bool) -> list[bool]:
    """Say which groups of files, each of its own times and with these fields, are to be read.

    NEMO may write its T grid at other times than its currents.
    """
    for names in [_LEVEL, ("e3t",)] * depth + [(*_U, *_V)]:
        if any(chosen := [not fields.isdisjoint(names) for fields in groups]):
            return chosen
    return [True] * len(groups)


def view_nemo(datasets: Sequence[Any]) -> cf.View:
    """Show the cells round the T points, with currents that point east and north."""
    datasets = list(map(_unsqueezed, datasets))

    def find(*names: str) -> Any:
        found = (each[name] for name in names for each in datasets if name in each.variables)
        return next(found, None)

    u, v, level = find(*_U), find(*_V), find(*_LEVEL)
    mask = find("tmask", "top_level", "bottom_level", "mbathy", *_BED)
    if (u is None) != (v is None) or (u is None and mask is None):
        raise InputError(
            "it is from a staggered NEMO grid, whose components lie in two files. List its grid_U "
            "and grid_V files of the same times, and its mesh_mask.nc or coordinates.nc"
        )
    if u is not None and (u.shape != v.shape or u.ndim < 3):
        raise InputError(
            f"'{u.name}' and '{v.name}' differ in shape, or lack a time. Cut both alike"
        )
    if mask is None:
        top = (0,) * (u.ndim - 2)
        wet = _largest_round(*(np.abs(_read(each, top)) for each in (u, v))) > 0
    else:
        wet = sheet(mask) > 0
    x, y = _centres(find, u, level)
    cells = Cells(x, y, _units(x, y, find("e1t")), wet)
    thickness = find("e3t")
    if (
        timed := next((each for each in (u, level, thickness) if each is not None), None)
    ) is not None:
        cells.add_clock(timed)
    if u is not None:
        _add_currents(cells, u, v, [find(f"e3{at}", f"e3{at}_0") for at in "uv"])

    _add_depth(cells, find, wet)
    return cells.view


def _unsqueezed(dataset: Any) -> Any:
    """Restore the dimension of time to a domain or a single record that has lost it."""
    if not _is_domain(dataset):
        return cf.with_time(dataset, {*_IN_TIME, *_TRACERS})
    fields = [dataset[name] for name in _AT_REST if name in dataset.variables]
    flat = [f.name for f in fields if f.ndim == 3 and not re.match("t$|time", f.dimensions[0])]
    return cf.with_dimension(dataset, "t", flat) if flat else dataset


def _is_domain(dataset: Any) -> bool:
    names = dataset.variables.keys()
    return bool(names & {"glamt", "tmask", "e3t_0"}) and not names & {*_U, *_V, *_LEVEL}


def _add_depth(cells: Cells, find: Any, wet: np.ndarray) -> None:
    bed, level, thickness = find(*_BED), find(*_LEVEL), find("e3t")
    levels, at_rest = find("tmask", "bottom_level", "mbathy"), find("e3t_0")
    if _is_3d(thickness, wet) and thickness.shape[0] == 1 and _is_domain(thickness.group()):
        at_rest = at_rest if _is_3d(at_rest, wet) else thickness  # its name before NEMO 3.6
    if levels is None and _is_3d(thickness, wet):
        levels = next(
            (f for f in map(find, ("e3t", *_TRACERS)) if _ends_at_bed(f, thickness)), None
        )

    if bed is not None:
        cells.add("bed", "", sheet(bed), cf.BED_DEPTH, "m")
    elif levels is not None and _is_3d(at_rest, wet):
        cells.add("bed", "", _column(at_rest, levels, 0), cf.BED_DEPTH, "m")
    elif levels is not None and _is_3d(thickness, wet):
        cells.add("e3t", "time", functools.partial(_column, thickness, levels), cf.COLUMN, "m")
    elif _is_3d(thickness, wet) or _is_3d(at_rest, wet):
        cells.view.no_depth = (
            "nothing shows at which level the bed lies. List mesh_mask.nc or domain_cfg.nc too"
        )
    else:
        cells.view.no_depth = (
            "it lacks a bathymetry, and the thickness of each cell. List the bathymetry, a "
            "mesh_mask.nc or domain_cfg.nc with a 3D e3t_0, or a grid_T with e3t"
        )
    if level is not None and "bed" in cells.view.variables:
        cells.add(level.name, "time", functools.partial(unpack, level), cf.WATER_LEVEL, "m")


def _ends_at_bed(field: Any, thickness: Any) -> bool:
    """Return whether a field is masked and has all levels. NEMO's last is always below the bed."""
    if field is None or field.shape != thickness.shape:
        return False
    return bool(_read(field, (0, 0)).any() and not _read(field, (0, field.shape[1] - 1)).any())


def _units(x: np.ndarray, y: np.ndarray, widths: Any) -> str:
    """Tell from the widths of the cells whether a run on a plane calls its kilometres degrees."""
    if widths is None:
        return "degrees"
    metres = np.nanmedian(sheet(widths)[:, 1:] / np.hypot(np.diff(x), np.diff(y)).clip(1e-30))
    return "m" if abs(metres - 1) < 0.05 else "km" if abs(metres - 1e3) < 50 else "degrees"


def _is_3d(thickness: Any, like: np.ndarray) -> bool:
    return thickness is not None and thickness.shape[2:] == like.shape


def _add_currents(cells: Cells, u: Any, v: Any, thicknesses: list[Any]) -> None:
    def centred(*index: int) -> Pair:
        return _centred(_read(u, index), _read(v, index))

    if u.ndim == 3:
        cells.add_current((u.name, v.name), "time", centred, u, cf.SURFACE_CURRENT)
        return
    if (levels := cf.first_of(u.group(), u.dimensions[1])) is None:
        raise InputError(f"nothing says how deep the levels of '{u.name}' lie. Save depthu with it")
    depths = unpack(levels)
    cells.view.add("layer", "layer", depths, "depth")
    cells.add_current((u.name, v.name), "time layer", centred, u, cf.CURRENT)
    if len(depths) == 1:
        return
    usual = np.diff([0, *(depths[1:] + depths[:-1]) / 2, 1.5 * depths[-1] - depths[-2] / 2])
    for bounds in named_in(levels, "bounds"):
        usual = np.ptp(unpack(bounds), axis=-1)

    def mean(record: int) -> Pair:
        """Divide the transport by the depth. Below the bed, the currents are zero or missing."""
        transport, depth = np.zeros((2, *u.shape[2:])), np.zeros(u.shape[2:])
        for k in range(len(depths)):
            speeds = np.array([_read(each, (record, k)) for each in (u, v)])
            heights = (speeds != 0).astype(float)
            for height, given in zip(heights, thicknesses, strict=True):
                varies = _is_3d(given, depth)
                height *= _read(given, (min(record, given.shape[0] - 1), k)) if varies else usual[k]
            transport += _centred(*(heights * speeds))
            depth += _largest_round(*heights)
        return transport[0] / depth.clip(1e-30), transport[1] / depth.clip(1e-30)

    cells.add_current(("ubar", "vbar"), "time", mean, u, cf.MEAN_CURRENT)


def _read(variable: Any, index: tuple[int, ...]) -> np.ndarray:
    return np.nan_to_num(unpack(variable, index))


def _sides(u: np.ndarray, v: np.ndarray) -> tuple[Pair, Pair]:
    return either_side(u, 1, u.shape[1]), either_side(v, 0, v.shape[0])


def _centred(u: np.ndarray, v: np.ndarray) -> Pair:
    along_x, along_y = _sides(u, v)
    return np.mean(along_x, axis=0), np.mean(along_y, axis=0)


def _largest_round(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.max(_sides(u, v), axis=(0, 1))


def _column(thickness: Any, levels: Any, record: int) -> np.ndarray:
    """Add up the wet levels, which a 3D mask or masked field marks, or a 2D mask counts."""
    depth = np.zeros(thickness.shape[2:])
    for k in range(thickness.shape[1]):
        wet = _read(levels, (0, k)) != 0 if levels.ndim == 4 else k < sheet(levels)
        depth += wet * _read(thickness, (record, k))
    return depth


def _centres(find: Any, u: Any, level: Any) -> Pair:
    """Return the T points: those of the domain, of the T grid, or between the U points."""
    if (lon := find("glamt")) is not None:
        return sheet(lon), sheet(find("gphit"))
    if level is not None and (points := _points_of(level, "T")) is not None:
        return points
    if u is None or (points := _points_of(u, "U")) is None:
        raise InputError("it is from a staggered NEMO grid, but lacks nav_lon. List coordinates.nc")
    after = unit_vectors(*points)
    before, beyond = np.roll(after, 1, axis=2), np.roll(after, -1, axis=2)
    before[:, :, 0] = beyond[:, :, -1] = np.nan
    x, y, z = np.where(np.isnan(before), 3 * after - beyond, after + before)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _points_of(variable: Any, grid: str) -> Pair | None:
    names = [(f"nav_{axis}_grid_{grid}", f"nav_{axis}") for axis in ("lon", "lat")]
    found = [cf.first_of(variable.group(), *each) for each in names]
    if any(each is None for each in found):
        return None
    lon, lat = map(sheet, found)
    # A block of land that no processor took has 0 or −1 for both.
    unset = (lon == lat) & np.isin(lon, (0, -1))
    unset &= unset.sum() > 2
    return np.where(unset, np.nan, lon), np.where(unset, np.nan, lat)
