"""Small NetCDF files laid out as the common ocean models write them."""

import numpy as np
import pytest

netCDF4 = pytest.importorskip("netCDF4")

EAST = {"standard_name": "eastward_sea_water_velocity", "units": "m s-1"}
NORTH = {"standard_name": "northward_sea_water_velocity", "units": "m s-1"}
ALONG_X = {"standard_name": "sea_water_x_velocity", "units": "m s-1"}
ALONG_Y = {"standard_name": "sea_water_y_velocity", "units": "m s-1"}
LON = {"standard_name": "longitude", "units": "degrees_east"}
LAT = {"standard_name": "latitude", "units": "degrees_north"}
X = {"standard_name": "projection_x_coordinate", "units": "m"}
Y = {"standard_name": "projection_y_coordinate", "units": "m"}
HOURS = {"units": "hours since 2024-01-01 00:00:00"}


def write(path, variables, **attributes):
    """Write {name: (dimensions, values, attributes)} as it is; values broadcast to shape."""
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(attributes)
        for name, (dimensions, values, notes) in variables.items():
            values, notes = np.asarray(values), dict(notes)
            for dimension, size in zip(dimensions.split(), values.shape, strict=False):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            fill = notes.pop("_FillValue", None)
            variable = dataset.createVariable(
                name, values.dtype, dimensions.split(), fill_value=fill
            )
            variable.setncatts(notes)
            variable.set_auto_maskandscale(False)
            variable[...] = np.broadcast_to(values, variable.shape)
    return path


def raw(path, *names):
    """Return variables of a file, decoded by netCDF4, with NaN where they are masked."""
    with netCDF4.Dataset(path) as dataset:
        return [np.ma.filled(dataset[name][:].astype(float), np.nan) for name in names]


def mixed_faces(n=4):
    """Return the nodes of the unit square, and its faces: triangles in one row, else squares."""
    x, y = (each.ravel() for each in np.meshgrid(*2 * [np.linspace(0, 1, n + 1)]))
    faces = []
    for j, i in np.ndindex(n, n):
        a, b, c, d = j * (n + 1) + i + np.array([0, 1, n + 2, n + 1])
        faces += [[a, b, c, -1], [a, c, d, -1]] if j == 0 else [[a, b, c, d]]
    return x, y, np.array(faces, dtype=np.int32)


def ugrid(x, y, faces, coordinates=(X, Y), start=1, **topology):
    """Return the variables of a mesh, named as Delft3D-FM names them."""
    topology |= {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "mesh2d_node_x mesh2d_node_y",
        "face_node_connectivity": "mesh2d_face_nodes",
    }
    table = np.where(faces < 0, -999, faces + start).astype(np.int32)
    return {
        "mesh2d": ("", 0, topology),
        "mesh2d_node_x": ("node", x, coordinates[0]),
        "mesh2d_node_y": ("node", y, coordinates[1]),
        "mesh2d_face_nodes": ("face corner", table, {"start_index": start, "_FillValue": -999}),
    }
