"""Small files in the formats of flow models, written from those formats' layouts."""

import numpy as np
from netcdf_samples import HOURS

# Two triangles that make a square of 100 m, and a linear current that changes with the record.
X, Y = np.array([[0.0, 100, 100, 0], [0, 0, 100, 100]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def write_selafin(path, fields, *, x=X, y=Y, cells=TRIANGLES, planes=0, real=">f4", shift=(0, 0)):
    """Write {name and unit: values by record and node}, a minute apart from 1 March 2024."""
    whole = real[0] + "i4"
    if planes:
        lower = np.vstack([cells + len(x) * k for k in range(planes - 1)])
        cells, x, y = np.hstack([lower, lower + len(x)]), np.tile(x, planes), np.tile(y, planes)
    records = [b"test".ljust(72) + (b"SERAFIN " if real.endswith("4") else b"SERAFIND")]
    records.append(np.array([len(fields), 0], whole))
    records += ["".join(word.ljust(16) for word in name).encode() for name in fields]
    records.append(np.array([1, 0, *shift, 0, 0, planes, 0, 0, 1], whole))
    records.append(np.array([2024, 3, 1, 0, 0, 0], whole))
    records.append(np.array([len(cells), len(x), cells.shape[1], 1], whole))
    records += [(cells + 1).astype(whole), np.arange(1, len(x) + 1).astype(whole)]
    records += [x.astype(real), y.astype(real)]
    for number, values in enumerate(zip(*fields.values(), strict=True)):
        records.append(np.array([60 * number], real))
        records += [np.broadcast_to(each, len(x)).astype(real) for each in values]
    with path.open("wb") as file:
        for record in map(bytes, records):
            mark = np.array(len(record), whole).tobytes()
            file.write(mark + record + mark)
    return path


def write_hecras(path, system="SI Units"):
    """Write two square cells of 100 units, the second dry, with the current (3, 4)."""
    import h5py

    points = [[0, 0], [100, 0], [200, 0], [200, 100], [100, 100], [0, 100]]
    ends = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0], [1, 4]])
    normals = np.array([[0, -1], [0, -1], [1, 0], [0, 1], [0, 1], [-1, 0], [1, 0.0]])
    with h5py.File(path, "w") as file:
        file.attrs["File Type"] = np.bytes_("HEC-RAS Results")
        file.attrs["Units System"] = np.bytes_(system)
        area = file.create_group("Geometry/2D Flow Areas/Pond")
        area["FacePoints Coordinate"] = np.array(points, float)
        ghosts = np.pad(ends[:6], ((0, 0), (0, 2)), constant_values=-1)
        area["Cells FacePoint Indexes"] = np.vstack([[0, 1, 4, 5], [1, 2, 3, 4], ghosts])
        area["Cells Minimum Elevation"] = [10, 13, *[np.nan] * 6]
        area["Faces Cell Indexes"] = [[0, 2], [1, 3], [1, 4], [1, 5], [0, 6], [0, 7], [0, 1]]
        area["Faces NormalUnitVector and Length"] = np.column_stack([normals, [100] * 7])
        lines = file.create_group("Geometry/Boundary Condition Lines")
        lines["Attributes"] = np.array([("Pond",)], [("SA-2D", "S16")])
        columns = [(name, "i4") for name in ("BC Line ID", "FP Start Index", "FP End Index")]
        lines["External Faces"] = np.array([(0, 5, 0)], columns)
        series = "Results/Unsteady/Output/Output Blocks/Base Output/Unsteady Time Series"
        file[f"{series}/Time Date Stamp"] = [b"29FEB2024 24:00:00", b"01MAR2024 00:01:00"]
        file[f"{series}/2D Flow Areas/Pond/Water Surface"] = [[12, 13, *[0] * 6]] * 2
        file[f"{series}/2D Flow Areas/Pond/Face Velocity"] = [normals @ [3, 4]] * 2
    return path


def write_dfsu(path, layers=0):
    """Write the square in UTM 33, 6 m deep and open on the left, with u = 1, 2, ... by layer."""
    from datetime import datetime

    from mikecore.DfsFactory import DfsFactory
    from mikecore.DfsuBuilder import DfsuBuilder
    from mikecore.DfsuFile import DfsuFileType
    from mikecore.eum import eumItem, eumQuantity, eumUnit

    builder = DfsuBuilder.Create(DfsuFileType.Dfsu3DSigma if layers else DfsuFileType.Dfsu2D)
    levels = np.array([-6, -1, 0], "f4")[: layers + 1]
    x, y, codes = (np.repeat(each, len(levels)) for each in (X + 5e5, Y + 6e6, [2, 1, 1, 2]))
    builder.SetNodes(x, y, np.tile(levels, 4), codes.astype("i4"))
    lower = [cell * len(levels) + k + 1 for cell in TRIANGLES for k in range(layers or 1)]
    builder.SetElements([np.append(cell, cell + 1) if layers else cell for cell in lower])
    builder.SetProjection(DfsFactory().CreateProjection("UTM-33"))
    builder.SetTimeInfo(datetime(2024, 3, 1), 60)
    builder.SetZUnit(eumUnit.eumUmeter)
    items = {
        "U": (eumItem.eumIuVelocity, eumUnit.eumUmeterPerSec, [1, 2] * 2 if layers else [1, 1e-35]),
        "V": (eumItem.eumIvVelocity, eumUnit.eumUfeetPerSec, [1] * 4 if layers else [1, 1e-35]),
    }
    if layers:
        builder.SetNumberOfSigmaLayers(layers)
    else:
        items["Level"] = eumItem.eumISurfaceElevation, eumUnit.eumUmeter, [0.5, 1e-35]
    for name, (item, unit, _) in items.items():
        builder.AddDynamicItem(name, eumQuantity.Create(item, unit))
    file = builder.CreateFile(str(path))
    for _ in range(2):
        for values in [np.tile(levels, 4)] * bool(layers) + [each[2] for each in items.values()]:
            file.WriteItemTimeStepNext(0, np.array(values, "f4"))
    file.Close()
    return path


def roms(croco=False):
    """Return a grid of 5 by 4 cells of 100 m turned by 90°, with land at one corner, and a run.

    Along the grid, u is a thousandth of the distance in the top layer and 0 below it; v is 0.2.
    """
    j, i = 100.0 * np.indices((4, 5))
    at_u, at_v = ("eta_rho xi_u", "eta_v xi_rho") if croco else ("eta_u xi_u", "eta_v xi_v")
    grid = {
        "x_rho": ("eta_rho xi_rho", -j, {"units": "meter"}),
        "y_rho": ("eta_rho xi_rho", i, {"units": "meter"}),
        "h": ("eta_rho xi_rho", 10.0, {"units": "meter"}),
        "mask_rho": ("eta_rho xi_rho", 1.0 * (i + j < 700), {}),
    }
    u = np.broadcast_to([[[0]], [[1]]] * (i[:, 1:] - 50) / 1000, (2, 2, 4, 4))
    speed = {"units": "meter second-1"}
    run = {
        "ocean_time": ("ocean_time", [0.0, 1.0], HOURS),
        "u": (f"ocean_time s_rho {at_u}", u, speed),
        "v": (f"ocean_time s_rho {at_v}", np.full((2, 2, 3, 5), 0.2), speed),
        "zeta": ("ocean_time eta_rho xi_rho", np.full((2, 4, 5), 0.5), {"units": "meter"}),
    }
    return grid, run
