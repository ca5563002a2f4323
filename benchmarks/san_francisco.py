"""A spill and twin experiments in San Francisco Bay, through case files and the command line.

The mesh, the currents and the tide are those of NOAA's FVCOM forecast, cut to Richardson Bay. First
comes a known spill of 600 kg, with its budget. In the twins, each seed draws a release and, apart
from it, the places of twenty buoys. The truth is computed on a refined mesh with half the time
step. The filter gets only the buoys' noisy readings.

The error is the sum over the second half of the run of ‖estimate − truth‖ on a regular grid,
divided by the same for the free run.
"""

import argparse
import csv
import itertools
import json
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import Delaunay

import dolfinx_minimax as dm

DATA = Path(__file__).parents[2] / "shared" / "data" / "flows" / "sfbofs_fvcom.nc"
STEP, DIFFUSIVITY, NOISE, BUOYS = 300.0, 2.0, 0.01, 20  # s, m²/s, mg/L
LEAK_RATE = 2e-4  # mg/L per second at its centre; a spill starts at 1 mg/L

CASE = """\
[mesh]
file = "{data}"
{facets}
[transport]
velocity = {{ file = "{data}" }}
diffusivity = {diffusivity}
{depth}
[time]
start = {start}
end = {end}
step = {step}
"""
SENSORS = """
[[sensors]]
file = "buoys.csv"
noise = {noise}

[uncertainty]
initial = 1.0
model = 1e-4
"""
# The file does not say where its mesh was cut from the larger one.
FACETS = 'facets = { coast = "all", sea = "lat < 37.858 or lon > -122.467" }\n'
WALLS = 'length = 500.0\n\n[boundaries]\ncoast = "wall"\n'
SPILL = """\
[mesh]
file = "{data}"
facets = {{ coast = "all", sea = "lat < 37.858 or lon > -122.467" }}

[transport]                          # concentrations in kg/m³
velocity = {{ file = "{data}" }}
depth = {{ file = "{data}" }}
diffusivity = {{ along = 5.0, across = 1.0 }}
decay = 1e-5

[boundaries]
coast = "wall"

[[releases]]
at = [-122.476, 37.864]
mass = 600.0                         # kg
time = 2024-05-23T04:00:00Z

[time]
start = 2024-05-23T00:00:00Z
end = 2024-05-23T09:00:00Z
step = 120

[output]
nonnegative = true

[[probes]]
name = "mass"
total = "all"
"""


class Setup(NamedTuple):
    """What a case adds to the plain one, and whether its truth has walls, and also a depth."""

    facets: str = ""
    ending: str = ""
    truth: str = "open"


SETUPS = {
    "plain": Setup(),
    "length": Setup(ending="length = 500.0\n"),
    "walls": Setup(FACETS, WALLS, "walled"),
    "unaware": Setup(truth="walled"),  # the plain case, whose coast is open
    "depth": Setup(FACETS, WALLS, "deep"),
}


class Bay:
    """The mesh, the currents, and the grid of points at which errors are measured."""

    def __init__(self, data, refinements):
        self.data = data
        file = dm.read_mesh(data, MPI.COMM_SELF)
        self.projection, self.mesh = file.projection, file.mesh
        self.flow = dm.read_flow(data, projection=file.projection)
        self.depth = dm.read_depth(data, projection=file.projection)
        self.fineness = 2**refinements
        x = self.mesh.geometry.x[:, :2]
        self._triangles = [Delaunay(corners) for corners in x[self.mesh.geometry.dofmaps[0]]]
        self.extent = x.min(axis=0), x.max(axis=0)
        axes = (np.arange(low, high, 200.0) for low, high in zip(*self.extent, strict=True))
        self.grid = self.afloat(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
        for _ in range(refinements):
            self.mesh.topology.create_entities(1)
            self.mesh = dolfinx.mesh.refine(self.mesh)[0]

    def afloat(self, points):
        return points[np.any([cell.find_simplex(points) >= 0 for cell in self._triangles], axis=0)]

    def draw(self, rng, scattered, count=BUOYS):
        """Return the places of the buoys, evenly spread or scattered, and one in the inner bay."""
        places = self.afloat(rng.uniform(*self.extent, (2000, 2)))
        buoys = places[:count]
        if not scattered:
            centres, _ = kmeans2(places, buoys, iter=30)
            buoys = places[np.linalg.norm(places - centres[:, None], axis=2).argmin(axis=1)]
        lon, lat = self.projection.to_lonlat(*places.T)
        return buoys, places[(lat > 37.87) & (lon < -122.475)][-1]

    def coast(self):
        self.mesh.topology.create_connectivity(1, 2)
        facets = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        midpoints = dolfinx.mesh.compute_midpoints(self.mesh, 1, facets)
        lon, lat = self.projection.to_lonlat(*midpoints.T[:2])
        return dolfinx.mesh.meshtags(self.mesh, 1, facets[(lat >= 37.858) & (lon <= -122.467)], 1)

    def truth(self, release, kind, points, times):
        """Return the concentration at these times (rows) and points (columns)."""
        transport = dm.Transport(
            dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1)),
            diffusivity=DIFFUSIVITY,
            facet_tags=self.coast(),
            boundaries={1: dm.Boundary.open() if kind == "open" else dm.Boundary.wall()},
            depth=self.depth if kind == "deep" else None,
            **{"velocity": self.flow} | release,
        )
        whole = dm.Decomposition.automatic(self.mesh, count=1)
        model = dm.MinimaxFilter(transport, dm.Uncertainty(), whole, dt=STEP / 2, spread=False)
        # The forecasts of readings that are held out are samples of the free run.
        values = np.zeros(len(times) * len(points))
        samples = dm.Readings(
            times.repeat(len(points)), np.tile(points, (len(times), 1)), values, 1, held_out=True
        )
        for state in model.run(samples, until=times[-1]):
            values[state.innovations.indices] = state.innovations.forecasts
        return values.reshape(len(times), -1)

    def date(self, t):
        return (self.flow.origin + timedelta(seconds=t)).isoformat()


class Twin:
    """One release and its buoys, as files in a folder."""

    def __init__(self, bay, folder, kind, seed, water, options):
        self._bay, self._folder = bay, folder
        rng = np.random.default_rng(seed)
        buoys, centre = bay.draw(rng, options.scattered)
        width = rng.uniform(300, 500)

        def patch(x):
            return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / (2 * width**2))

        leak = {"source": lambda x: LEAK_RATE * patch(x)}
        self._times = times = STEP * np.arange(1, round(options.hours * 3600 / STEP) + 1)
        release = leak if kind == "leak" else {"initial": patch}
        truth = bay.truth(release, water, np.vstack([buoys, bay.grid]), times)
        read, self._truth = np.split(truth, [BUOYS], axis=1)
        read = read + rng.normal(0, NOISE, read.shape)

        folder.mkdir(parents=True, exist_ok=True)
        lon, lat = bay.projection.to_lonlat(*buoys.T)
        with (folder / "buoys.csv").open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["time", "station", "lon", "lat", "value"])
            for (i, j), value in np.ndenumerate(read):
                table.writerow([bay.date(times[i]), f"B{j + 1}", lon[j], lat[j], f"{value:.4f}"])

    def estimate(self, setup=None, ranks=1):
        """Run one of the setups, or else the free run, and return its values on the grid."""
        bay, name, data = self._bay, setup or "free", self._bay.data.resolve().as_posix()
        facets, ending, water = SETUPS.get(setup, Setup())
        text = (CASE + SENSORS * bool(setup)).format(
            data=data,
            facets=facets,
            depth=f'depth = {{ file = "{data}" }}\n' * (water == "deep"),
            diffusivity=DIFFUSIVITY,
            start=bay.date(0),
            end=bay.date(self._times[-1]),
            step=STEP,
            noise=NOISE,
        )
        places = zip(*bay.projection.to_lonlat(*bay.grid.T), strict=True)
        probes = "".join(f"\n[[probes]]\nat = [{lon}, {lat}]\n" for lon, lat in places)
        case, out = self._folder / f"{name}.toml", self._folder / f"{name}-{ranks}"
        case.write_text(text + ending + probes)

        command("run", case, "--out", out, "--overwrite", ranks=ranks)
        estimate = np.loadtxt(out / "probes.csv", delimiter=",", skiprows=1, usecols=2)
        return estimate.reshape(-1, len(bay.grid))[1:]

    def error(self, estimate):
        errors = np.linalg.norm(estimate - self._truth, axis=1)
        return errors[len(errors) // 2 :].sum()


def command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    program = [*launcher, sys.executable, "-m", "dolfinx_minimax"]
    subprocess.run([*program, *arguments], check=True, stdout=subprocess.DEVNULL)


def spill(data, folder, draw):
    """Run the known spill, and print its budget every hour."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "case.toml").write_text(SPILL.format(data=data.resolve().as_posix()), "utf-8")
    command("run", folder / "case.toml", "--out", folder, "--overwrite", "--no-spread")
    if draw:
        command("plot", folder)
    with (folder / "budget.csv").open(newline="") as file:
        header, *rows = (row[:-1] for row in csv.reader(file))
    print("A spill of 600 kg\n", *(f"{name:>11}" for name in header))
    for row in np.array(rows, dtype=float)[::30]:
        print("", *(f"{value:11.5g}" for value in row))
    print("Balancing:", json.loads((folder / "summary.json").read_text())["balance"], end="\n\n")


def main(arguments=None):
    """Print a table of the errors, and return them by release, seed, setup and ranks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the FVCOM file")
    parser.add_argument(
        "--out", type=Path, help="keep the cases, results and pictures in this folder"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument(
        "--releases", nargs="+", choices=["spill", "leak"], default=["spill", "leak"]
    )
    parser.add_argument("--setups", nargs="+", choices=SETUPS, default=list(SETUPS))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--scattered", action="store_true", help="drop the buoys at random")
    parser.add_argument("--hours", type=float, default=9.0)
    parser.add_argument("--refinements", type=int, default=1, help="of the truth's mesh")
    options = parser.parse_args(arguments)
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this without mpiexec; --ranks says how many to start")
    if not options.data.is_file():
        parser.error(
            f"{options.data} is absent. It is sfbofs_fvcom.nc, NOAA's San Francisco Bay forecast, "
            "from the test data of github.com/NOAA-ORR-ERD/gridded; say where it is with --data"
        )

    bay, ratios, free = Bay(options.data, options.refinements), {}, None
    columns = [(setup, ranks) for setup in options.setups for ranks in options.ranks]
    with tempfile.TemporaryDirectory() as scratch:
        spill(options.data, (options.out or Path(scratch)) / "600-kg", draw=bool(options.out))
        print("Error over the second half, as a share of the free run's (case/ranks)")
        print("release seed", *(f"{f'{setup}/{ranks}':>9}" for setup, ranks in columns))
        for kind, seed in itertools.product(options.releases, options.seeds):
            for water in sorted({SETUPS[setup].truth for setup in options.setups}):
                folder = (options.out or Path(scratch)) / f"{kind}-{seed}-{water}"
                twin = Twin(bay, folder, kind, seed, water, options)
                if free is None:  # it knows of no release, so one serves for all
                    free = twin.estimate()
                for setup, ranks in columns:
                    if SETUPS[setup].truth == water:
                        error = twin.error(twin.estimate(setup, ranks))
                        ratios[kind, seed, setup, ranks] = error / twin.error(free)
            row = (f"{ratios[kind, seed, *column]:9.3f}" for column in columns)
            print(f"{kind:7} {seed:4}", *row, flush=True)
    return ratios


if __name__ == "__main__":
    main()
