"""The 2D flow areas of a HEC-RAS geometry or plan result."""

import contextlib
import functools
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.models import view as cf

_SERIES = "Results/Unsteady/Output/Output Blocks/Base Output/Unsteady Time Series"
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"


class _Area:
    """One flow area. Its cells are followed by ghosts, one for each face on its rim."""

    def __init__(self, geometry: Any, results: Any) -> None:
        self._geometry, self.results = geometry, results
        self.points = geometry["FacePoints Coordinate"][:]
        corners = geometry["Cells FacePoint Indexes"][:]
        self._real = (corners >= 0).sum(axis=1) >= 3
        self.cells = corners[self._real]

    def depth(self, record: int) -> np.ndarray:
        """Return the water above the lowest point of each cell."""
        level = self.results["Water Surface"][record]
        return (level - self._geometry["Cells Minimum Elevation"][:])[self._real]

    def current(self, record: int) -> np.ndarray:
        """Return each cell's vector that best fits the speeds through its faces, by length."""
        normals, lengths = np.hsplit(self._geometry["Faces NormalUnitVector and Length"][:], [2])
        pulls = (lengths * normals).astype(float)
        moments, sums = np.zeros((len(self._real), 2, 2)), np.zeros((len(self._real), 2))
        speeds = self.results["Face Velocity"][record]
        for cells in self._geometry["Faces Cell Indexes"][:].T:
            np.add.at(moments, cells, pulls[:, :, None] * normals[:, None, :])
            np.add.at(sums, cells, pulls * speeds[:, None])
        return np.linalg.solve(moments[self._real], sums[self._real, :, None])[..., 0].T


@contextlib.contextmanager
def open_hecras(path: Path) -> Iterator[cf.View]:
    """Show all flow areas as one mesh, with a current and a depth in each cell."""
    try:
        with require("h5py", "hecras").File(path, "r") as file:
            yield _view(file)
    except (OSError, KeyError) as error:
        raise InputError(
            f"it is a damaged or cut-off HEC-RAS file ({error}). Copy or compute it again"
        ) from error


def _view(file: Any) -> cf.View:
    areas = {
        name: _Area(group, file.get(f"{_SERIES}/2D Flow Areas/{name}", {}))
        for name, group in file.get("Geometry/2D Flow Areas", {}).items()
        if hasattr(group, "keys") and "FacePoints Coordinate" in group
    }
    if not areas:
        raise InputError("it is a HEC-RAS file without a 2D flow area. Give a 2D plan's .p01.hdf")
    counts = np.cumsum([0, *(len(area.points) for area in areas.values())])
    first_nodes = dict(zip(areas, counts, strict=False))
    cells = [row[row >= 0] + first_nodes[name] for name in areas for row in areas[name].cells]
    units, view = _units(file), cf.View()
    x, y = np.vstack([area.points for area in areas.values()]).T
    view.add_mesh(x, y, cf.padded(cells), units, _text(file.attrs.get("Projection", "")))
    if "External Faces" in (lines := file.get("Geometry/Boundary Condition Lines", {})):
        faces, owners = lines["External Faces"][:], lines["Attributes"]["SA-2D"]
        shifts = np.array([first_nodes.get(_text(owner), -1) for owner in owners])
        shift = shifts[faces["BC Line ID"]]
        ends = np.column_stack([faces["FP Start Index"], faces["FP End Index"]])
        view.boundaries["open"] = (ends + shift[:, None])[shift >= 0]
    if all("Water Surface" in area.results for area in areas.values()):
        _add_results(view, file[_SERIES], list(areas.values()), units)
    return view


def _add_results(view: cf.View, series: Any, areas: list[_Area], units: str) -> None:
    stamps = series.get("Time Date Stamp (ms)", series["Time Date Stamp"])
    dates = [_date(_text(stamp)) for stamp in stamps[:]]
    view.add_times([(date - dates[0]).total_seconds() for date in dates], dates[0])

    def depth(record: int) -> np.ndarray:
        return np.concatenate([area.depth(record) for area in areas])

    @functools.lru_cache(1)
    def current(record: int) -> np.ndarray:
        return np.hstack([area.current(record) for area in areas])

    view.add("depth", "time face", depth, cf.COLUMN, units=units)
    view.add("wet", "time face", lambda record: depth(record) > 0, cf.WET)
    if all("Face Velocity" in area.results for area in areas):
        view.add("u", "time face", lambda n: current(n)[0], cf.CURRENT[0], units=f"{units}/s")
        view.add("v", "time face", lambda n: current(n)[1], cf.CURRENT[1], units=f"{units}/s")


def _units(file: Any) -> str:
    system = _text(file.attrs.get("Units System", ""))
    if not system.startswith(("SI", "US")):
        raise InputError(f"its 'Units System' is '{system}', not SI or US. Compute it again")
    return "m" if system.startswith("SI") else "ft"


def _date(stamp: str) -> datetime:
    """Read 02JAN1900 24:00:00, in any locale."""
    match = re.fullmatch(r"(\d\d?)([A-Z]{3})(\d{4}) (\d\d):(\d\d):(\d\d)(?::(\d+))?", stamp.upper())
    if match is None or match[2] not in _MONTHS:
        raise InputError(f"its time '{stamp}' is no date, as in a run that broke off. Run it again")
    day = datetime(int(match[3]), _MONTHS.index(match[2]) // 3 + 1, int(match[1]))
    hours, minutes, seconds, thousandths = map(int, match.groups("0")[3:])
    return day + timedelta(hours=hours, minutes=minutes, seconds=seconds + thousandths / 1e3)


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()
