"""Named points from a table."""

from pathlib import Path

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.body import read_columns
from dolfinx_minimax.formats.tables.layout import find_layout, split_lines
from dolfinx_minimax.formats.tables.names import ROLES, bare
from dolfinx_minimax.formats.tables.numbers import NumberStyle
from dolfinx_minimax.formats.tables.options import naming
from dolfinx_minimax.formats.tables.roles import column_error
from dolfinx_minimax.formats.tables.text import decode


def read_places(path: Path, dimension: int) -> tuple[dict[str, list[float]], bool]:
    """Read ``name,x[,y[,z]]`` or ``name,lon,lat``. Return the points, and whether it is the latter.

    Coordinates beyond the mesh's dimension are left out.
    """
    with naming(str(path)):
        lines = split_lines(decode(path))
        layout = find_layout(lines, {})
        names = [*map(bare, layout.names)]
        found = {r: i for r, usual in ROLES.items() for i, n in enumerate(names) if n in usual}
        in_degrees = "x" not in found and "lon" in found
        roles = ["station", *(("lon", "lat", "z") if in_degrees else "xyz")][: 1 + dimension]
        if missing := [role for role in roles if role not in found]:
            raise column_error(
                layout, f"no column is called {missing[0].replace('station', 'name')}"
            )
        columns = read_columns(lines, layout, [found[role] for role in roles], station_first=False)
        labels, *axes = (columns[found[role]] for role in roles)
        style = NumberStyle(layout.separator, [cell for row in layout.sample for cell in row], None)
        points = np.column_stack([style.parse(axis) for axis in axes])
        labels.refuse(np.isnan(points).any(axis=1), "has no position; fill it or delete the row")
        repeats = [not name or name in labels.cells[:row] for row, name in enumerate(labels.cells)]
        labels.refuse(np.array(repeats, dtype=bool), "is no name of its own; give each row one")
        if not len(points):
            raise InputError("there are no points; add rows of name,x,y")
        return dict(zip(labels.cells, points.tolist(), strict=True)), in_degrees
