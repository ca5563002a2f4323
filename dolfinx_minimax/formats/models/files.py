"""Tells a file's format from its contents, and opens it with the right adapter."""

import contextlib
import dataclasses
import glob
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf, opening
from dolfinx_minimax.formats.models.dfsu import open_dfsu
from dolfinx_minimax.formats.models.hecras import open_hecras
from dolfinx_minimax.formats.models.joined import complete_schism, is_xarray, join, view_xarray
from dolfinx_minimax.formats.models.nemo import is_nemo, of_use, view_nemo
from dolfinx_minimax.formats.models.node_lists import open_2dm, open_gr3
from dolfinx_minimax.formats.models.roms import is_roms, view_roms
from dolfinx_minimax.formats.models.selafin import open_selafin
from dolfinx_minimax.formats.models.view import View, scalar_clock

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
UNITLESS = "gr3", "2dm"  # the models' formats that state no unit of length

_HEAD = 1 << 16
# The first that matches the beginning of a file names its format.
_SIGNATURES = {
    "hecras": rb"\x89HDF.*(HEC-RAS|HEC Terrain|\0Geometry\0)",
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
    "selafin": rb"(\0\0\0P|P\0\0\0).{80}\1",
    "dfsu": rb"DHI_DFS_",
    "xdmf": rb".{,4096}?<Xdmf",
    "vtk": rb'.{,4096}?(<VTKFile|"file-series-version")|# vtk DataFile',
    "gmsh": rb".{,4096}?\$MeshFormat",
    "2dm": rb"(\xef\xbb\xbf)?\s*MESH2D",
    # A title, two counts, and the first of the nodes, which all have three numbers.
    "gr3": rb"[^\n]*\n\s*\d+[ \t,]+\d+(?![\d.])[^\n]*\n\s*\d+([ \t,]+[-+.\deEdD]+){3}[ \t\r]*[!\n]",
}
_ADAPTERS = {
    "hecras": open_hecras,
    "selafin": open_selafin,
    "dfsu": open_dfsu,
    "2dm": open_2dm,
    "gr3": open_gr3,
}
_OF_THE_DOMAIN = {"glamt", "tmask", "bottom_level", "Bathymetry", "deptho", "mask_rho", "lon_rho"}
_OF_A_RUN = {"u", "ubar", "zeta", "u_eastward", "u_sur", "uo", "vo", "zos", "vozocrtx", "vomecrty"}


@dataclasses.dataclass(frozen=True, eq=False)
class Output:
    """The files that together hold some times of a model, or an xarray Dataset.

    Attributes:
        name: The first file, for messages.
        kind: The format.
    """

    name: Path
    kind: str
    parts: tuple[Any, ...]

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """Open them as one CF dataset, and put the name before any complaint."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(opening.blaming(self.name))
            if self.kind in _ADAPTERS:
                dataset = stack.enter_context(_ADAPTERS[self.kind](self.name))
            elif self.kind == "xarray":
                dataset = _as_cf([view_xarray(part) for part in self.parts])
            elif self.kind == "netcdf":
                stack.enter_context(opening.damage_reported())
                dataset = _as_cf([stack.enter_context(opening.opened(part)) for part in self.parts])
            else:
                raise _unknown_format(self.name, self.kind)
            if isinstance(dataset, View):  # whose cycles would hold a mesh for each record read
                stack.callback(dataset.variables.clear)
            yield dataset


def format_of(path: Path) -> str:
    """Return the name of a file's format, or "" if it is none of the meshes' and the models'."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path") from error
    if head.startswith(b"\x89HDF") and re.search(r"\.[pg]\d\d(\.tmp)?\.hdf$", path.name):
        return "hecras"
    found = (name for name, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL))
    return next(found, "")


def _unknown_format(path: Path, kind: str) -> InputError:
    """Return the error for a file that no reader takes."""
    if kind:
        return InputError(
            f"it is a {kind} file, which does not go with this. Give a model's results"
        )
    if not path.stat().st_size:
        return InputError("the file is empty. Copy or write it again")
    with path.open("rb") as file:
        if file.read(64).startswith(b"version https://git-lfs"):
            return InputError("it is only Git LFS's pointer to the file. Run  git lfs pull")
    return InputError(
        "its format is not known: it is not a Gmsh (.msh), XDMF, VTK, NetCDF, Selafin, HEC-RAS, "
        "dfsu, fort.14, gr3 or 2dm file. Unpack or convert it; a .geo file is meshed with  "
        "gmsh -2 FILE.geo"
    )


def find_outputs(given: Any, *, depth: bool = False) -> list[Output]:
    """Return what some files, patterns or Datasets hold, with the parts of split output joined.

    ``depth`` says that the water level is wanted, where it has other times than the currents.
    """
    items = [given] if is_xarray(given) or not isinstance(given, Sequence) else given
    items = [items] if isinstance(items, str) else items
    if not items:
        raise InputError("the list of files is empty. Name at least one")
    if all(map(is_xarray, items)):
        groups = _by_times(items, lambda item: contextlib.nullcontext(view_xarray(item)), depth)
        return [Output(Path("the Dataset"), "xarray", tuple(group)) for group in groups]
    files = [file for item in items for file in _expand(item)]
    kinds = [format_of(file) for file in files]
    if len(files) > 1 and set(kinds) == {"netcdf"}:
        groups = _by_times(files, opening.open_dataset, depth)
        return [Output(group[0], "netcdf", tuple(group)) for group in groups]
    return [Output(file, kind, (file,)) for file, kind in zip(files, kinds, strict=True)]


def _as_cf(datasets: list[Any]) -> Any:
    if any(map(is_nemo, datasets)):
        return view_nemo(datasets)
    dataset = join(datasets)
    return view_roms(dataset) if is_roms(dataset) else complete_schism(dataset)


def _expand(name: Any) -> list[Path]:
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"expected the name of a file, or an xarray Dataset, not {type(name)}")
    path = Path(name)
    # Path.glob takes no absolute patterns.
    matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not matches and not re.search(r"[*?[]", str(path)):
        raise InputError(f"{path}: No such file. Check the path")
    if not matches or not all(match.is_file() for match in matches):
        raise InputError(f"{path}: there is no such file. Give a file, or a pattern like *.nc")
    return matches


def _by_times(files: Sequence[Any], opened: Callable[[Any], Any], depth: bool) -> list[list[Any]]:
    """Group the files that have the same times and other fields. Those of a domain join all."""
    domain: list[Any] = []
    groups: dict[Any, list[tuple[set[str], list[Any]]]] = {}
    has_nemo = False
    for file in files:
        with opened(file) as dataset:
            has_nemo |= is_nemo(dataset)
            names = dataset.variables.keys()
            if _OF_THE_DOMAIN & names and not (_OF_A_RUN & names or _has_dates(dataset)):
                domain.append(file)
                continue
            times, fields = _times_and_fields(dataset)
        same_times = groups.setdefault(times, [])
        group = next((group for group in same_times if fields - group[0]), None)
        if group is None:
            same_times.append(group := (set(), []))
        group[0].update(fields)
        group[1].append(file)
    found = [group for each in groups.values() for group in each]
    if has_nemo:
        found = list(itertools.compress(found, of_use([names for names, _ in found], depth)))
    return [paths + domain for _, paths in found] or [domain]


def _has_dates(dataset: Any) -> bool:
    """Return whether there is a real clock. NEMO gives its domain one that counts from year 0."""
    units = (netcdf.text(variable, "units") for variable in dataset.variables.values())
    return "glamt" not in dataset.variables and any(re.search(" since [1-9]", u) for u in units)


def _times_and_fields(dataset: Any) -> tuple[Any, set[str]]:
    """Return something that is equal for files of the same times, and the names of the fields."""
    fields = [variable for variable in dataset.variables.values() if variable.ndim > 1]
    clock = next((each for each in map(netcdf.find_clock, fields) if each is not None), None)
    clock = scalar_clock(dataset) if clock is None else clock
    times = None if clock is None else (netcdf.text(clock, "units"), netcdf.unpack(clock).tobytes())
    return times, {field.name for field in fields}
