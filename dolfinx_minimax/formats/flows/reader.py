"""From file names and options to a flow or a depth."""

import functools
import numbers
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, Literal

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.depths import find_depth
from dolfinx_minimax.formats.flows.flow import Flow
from dolfinx_minimax.formats.flows.frames import FRAME_FORMATS, read_frames
from dolfinx_minimax.formats.flows.grids import find_grid
from dolfinx_minimax.formats.flows.layers import Layers, choose_layers
from dolfinx_minimax.formats.flows.slices import Slices
from dolfinx_minimax.formats.flows.source import Records, Source, find_masks, meaning_of_missing
from dolfinx_minimax.formats.flows.stencil import Places
from dolfinx_minimax.formats.flows.timeline import Timeline
from dolfinx_minimax.formats.flows.times import read_time_axis
from dolfinx_minimax.formats.flows.variables import Components, find_components
from dolfinx_minimax.formats.geography import Projection, is_in_feet, parse_crs
from dolfinx_minimax.formats.models.files import UNITLESS, Output, find_outputs
from dolfinx_minimax.formats.opening import blaming


def read_flow(
    paths: Any,
    *,
    projection: Projection | None = None,
    origin: datetime | None = None,
    variables: Sequence[str] | None = None,
    layer: Literal["surface", "mean"] | int | None = None,
    gaps: Literal["refuse", "nearest", "zero"] = "refuse",
    time_gaps: Literal["refuse", "fill"] = "refuse",
    units: str | None = None,
    crs: Any = None,
) -> Flow:
    """Read currents from a model's files, whose format is told from their contents.

    Not collective: every rank that needs the flow reads it.

    Args:
        paths: A file, a pattern such as ``"currents/*.nc"``, or a list of them, in any order,
            with all the parts of a split output. Or an xarray Dataset.
        projection: That of the mesh. Without one, the flow has to be in the mesh's coordinates.
        origin: The date of ``t = 0``, with a time zone; by default the first time in the files.
        variables: The names of the two components, or of one vector, where the file does not
            tell.
        layer: The top layer, the depth mean, or the index of a layer in the file. By default
            the top layer, but the mean for a :class:`Transport` with a depth.
        gaps: What to do where the sea has no value, or beyond the grid.
        time_gaps: With "fill", hold the first and last times, and bridge missing files.
        units: Of the components, where the file's are absent or wrong.
        crs: The system of the file's x and y, where the file's is absent or wrong.
    """
    _check_options(origin, variables, "surface" if layer is None else layer, gaps, time_gaps)
    files, names = find_outputs(paths), [variables] if isinstance(variables, str) else variables
    if files[0].kind in FRAME_FORMATS:
        if crs is not None or not isinstance(layer, str | None):
            raise InputError(f"{files[0].name}: it has no layers and takes no crs. Leave them out")
        return _flow(*read_frames(files, names, units, depth=False), origin, None, gaps, time_gaps)

    def read(layer: str | int) -> Flow:
        def find(dataset: Any) -> Components:
            return find_components(dataset, names, units, prefer_mean=layer == "mean")

        return _read(files, find, layer, projection, origin, gaps, time_gaps, crs)

    flow = read("surface" if layer is None else layer)
    if layer is None:
        flow.for_water_column = functools.cache(lambda: read("mean"))
    return flow


def read_depth(
    paths: Any,
    *,
    projection: Projection | None = None,
    origin: datetime | None = None,
    variables: Sequence[str] | None = None,
    gaps: Literal["refuse", "nearest", "zero"] = "refuse",
    time_gaps: Literal["refuse", "fill"] = "refuse",
    units: str | None = None,
    crs: Any = None,
) -> Flow:
    """Read the height of the water column, from the bed to the water level, in metres.

    It is 0 wherever the files mark land or dry ground. ``variables`` names the column, or the bed
    and then the level, where standard names do not tell. The rest is as for :func:`read_flow`.
    """
    _check_options(origin, variables, "surface", gaps, time_gaps)
    names = [variables] if isinstance(variables, str) else variables
    if (files := find_outputs(paths, depth=True))[0].kind in FRAME_FORMATS:
        return _flow(*read_frames(files, names, units, depth=True), origin, None, gaps, time_gaps)
    if files[0].kind in UNITLESS and not units and crs is not None and is_in_feet(parse_crs(crs)):
        raise InputError(
            f"{files[0].name}: its crs is not in metres, and it does not say what its depths are "
            "in. Set units to 'ft' or 'm'"
        )
    find = functools.partial(find_depth, names=names, units=units)
    return _read(files, find, None, projection, origin, gaps, time_gaps, crs)


def _read(
    files: list[Output],
    find: Callable[[Any], Components],
    layer: str | int | None,
    projection: Projection | None,
    origin: datetime | None,
    gaps: str,
    time_gaps: str,
    crs: Any,
) -> Flow:
    crs = None if crs is None else parse_crs(crs)
    sources, first_grid = [], None
    for output in files:
        with output.open() as dataset:
            current = find(dataset)
            grid = find_grid(dataset, current, crs, projection)
            first_grid = first_grid or grid
            if not grid.matches(first_grid) or grid.axes_crs != first_grid.axes_crs:
                raise InputError(
                    f"its grid is not that of {files[0].name}. Give files of one model"
                )
            variable = dataset[current.names[0]]
            time = read_time_axis(variable)
            known = (*grid.dimensions, time and time.dimension)
            others = [name for name in current.dimensions if name not in known]
            if layer is None and any(len(dataset.dimensions[name]) > 1 for name in others):
                raise InputError(
                    f"'{variable.name}' varies along {others[0]}, so it is no depth of the whole "
                    "water column. Set variables to that, or to the bed and the water level"
                )
            layers = (
                Layers() if layer is None else choose_layers(variable, others, layer, grid.mesh)
            )
            masks = find_masks(dataset, current, grid.dimensions)
            missing = meaning_of_missing(dataset, current, bool(masks or grid.mesh))
            horizontal = {name: len(dataset.dimensions[name]) for name in grid.dimensions}
        sources.append(Source(output, current, time, layers, horizontal, masks, missing))

    if layer is None and not any(source.time for source in sources):
        sources = sources[:1]  # each has the same bed, and no level
    return _flow(sources, grid, origin, projection, gaps, time_gaps)


def _flow(
    sources: Sequence[Records],
    grid: Places,
    origin: datetime | None,
    projection: Projection | None,
    gaps: str,
    time_gaps: str,
) -> Flow:
    paths, axes = [source.path for source in sources], [source.time for source in sources]
    timeline = Timeline(paths, axes, origin, time_gaps == "fill")
    with blaming(paths[0]):
        return Flow(Slices(sources, timeline.slices), timeline, grid, projection, gaps)


def _check_options(origin: Any, variables: Any, layer: Any, gaps: Any, time_gaps: Any) -> None:
    if origin is not None and (not isinstance(origin, datetime) or origin.utcoffset() is None):
        raise InputError(f"origin must be a date and time with a time zone, not {origin!r}")
    if not isinstance(variables, str | None) and not (
        isinstance(variables, Sequence)
        and all(isinstance(name, str) for name in variables)
        and len(set(variables)) == len(variables) in (1, 2)
    ):
        raise InputError(f'variables must be two names, such as ["u", "v"], not {variables!r}')
    is_index = isinstance(layer, numbers.Integral) and not isinstance(layer, bool)
    if not is_index and layer not in ("surface", "mean"):
        raise InputError(f'layer must be "surface", "mean" or an index, not {layer!r}')
    if gaps not in ("refuse", "nearest", "zero"):
        raise InputError(f'gaps must be "refuse", "nearest" or "zero", not {gaps!r}')
    if time_gaps not in ("refuse", "fill"):
        raise InputError(f'time_gaps must be "refuse" or "fill", not {time_gaps!r}')
