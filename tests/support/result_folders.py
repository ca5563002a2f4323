"""Small cases to run, and what their folders hold, read without the package's readers."""

import csv
import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import tomlkit
from dolfinx import fem, mesh

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

STATIONS = {"A": (0.3, 0.5), "B": (0.6, 0.4), "C": (0.5, 0.7)}


def write_readings(folder, after=0.0, until=2.0, stations=STATIONS):
    """A plume that drifts past the stations, with noise and one spike."""
    random = np.random.default_rng(1)
    with (folder / "buoys.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["time", "station", "x", "y", "value"])
        for t in np.arange(1, 41) / 20:
            for number, (name, (x, y)) in enumerate(stations.items()):
                value = np.exp(-((x - 0.2 - 0.5 * t) ** 2 + (y - 0.5) ** 2) / 0.1)
                value += random.normal(0, 0.02) + 30 * (number == 0 and t in (0.5, 0.55))
                if after < t <= until:
                    table.writerow([t, name, x, y, value])


def write_case(folder, end=1.0, **tables):
    """Write a case whose tables are updated with those given, and readings if there are none."""
    case = {
        "mesh": {"box": [[0, 0], [3, 1]], "cells": [12, 4]},
        "transport": {"velocity": ["0.5", "0.1*sin(3*t)"], "diffusivity": 0.01},
        "uncertainty": {"initial": 1.0, "model": 0.1, "length": 0.3},
        "time": {"end": end, "step": 0.1},
        "filter": {"subdomains": [3, 1]},
        "output": {"every": 3},
        "sensors": [{"file": "buoys.csv", "noise": 0.05}],
        "probes": [{"name": "intake", "at": [1.1, 0.5]}, {"name": "mass", "total": "all"}],
    }
    for name, table in tables.items():
        case[name] = case.get(name, {}) | table if isinstance(table, dict) else table
    (folder / "case.toml").write_text(tomlkit.dumps(case), encoding="utf-8")
    if not (folder / "buoys.csv").exists():
        write_readings(folder)


def command(name, folder, *flags, out="out"):
    return main([name, str(folder / "case.toml"), "--out", str(folder / out), *flags])


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def numbers(path, *columns):
    return np.array([[float(row[name] or "nan") for name in columns] for row in rows(path)])


def frames(series):
    entries = ET.parse(series).iter("DataSet")
    return [(float(e.get("timestep")), series.parent / e.get("file")) for e in entries]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
NAMES = ['a,b "c"', "=1+1", "<b>&Île $x^$"]


def unit_mesh(shape, comm=MPI.COMM_SELF, cells=2):
    if shape == "interval":
        return mesh.create_unit_interval(comm, cells)
    create = mesh.create_unit_square if SHAPES[shape] == 2 else mesh.create_unit_cube
    return create(comm, *[cells] * SHAPES[shape], mesh.CellType[shape])


def write_field(path, domain, degree, field, subdomains=1):
    """Write the first frame of a run that starts from this field."""
    dimension = domain.topology.dim
    space = fem.functionspace(domain, ("Lagrange", degree))
    transport = dm.Transport(space, velocity=[0.5, 0.25, 0.125][:dimension], initial=field)
    parts = dm.Decomposition.boxes(domain, [subdomains, 1, 1][:dimension])
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), parts, dt=0.1, spread=False)
    dm.ResultWriter(path, estimator).close()
