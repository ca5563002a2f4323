"""Paints a scene onto a panel: with pyvista, or with matplotlib where there is no OpenGL."""

import contextlib
import functools
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfinx_minimax.errors import require
from dolfinx_minimax.plots.scenes import Camera, Scene
from dolfinx_minimax.plots.style import INK

# Given a panel, a scene, the name of a field and its colour scale; returns what it has added.
Painter = Callable[[Any, Scene, str, Any], list[Any]]

_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=(8, 8))
plotter.set_background("red")
plotter.add_mesh(pyvista.Plane(), color="red", lighting=False)
assert plotter.screenshot()[4, 4].tolist() == [255, 0, 0]
"""


@functools.cache
def has_opengl() -> bool:
    """Return whether VTK can render. Without X, EGL or OSMesa it crashes, so a child tries."""
    try:
        trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0


@contextlib.contextmanager
def painter(camera: Camera, pixels: int) -> Iterator[Painter]:
    """Yield the best painter that works here, for panels of about this width."""
    if not has_opengl():
        warnings.warn(
            "pyvista finds no OpenGL here, so matplotlib draws the fields; for better pictures in "
            "3D, install EGL or OSMesa (on Debian and Ubuntu: libegl1 or libosmesa6)",
            stacklevel=2,
        )
        yield _paint_flat
        return
    pyvista = require("pyvista", "plot")
    sides = np.diff(camera.window)[::2]
    size = np.maximum(np.rint(1.5 * pixels * sides / sides.max()), 8).astype(int).tolist()
    with pyvista.vtk_verbosity("off"):  # VTK complains of each kind of OpenGL that it tries
        plotter = pyvista.Plotter(off_screen=True, window_size=size, theme=pyvista.themes.Theme())
        try:
            plotter.set_background("white")
            plotter.disable_anti_aliasing()  # the image is larger than its panel instead
            yield functools.partial(_render, plotter, camera)
        finally:
            plotter.close()


def _render(
    plotter: Any, camera: Camera, axes: Any, scene: Scene, name: str, scale: Any
) -> list[Any]:
    pyvista = require("pyvista", "plot")
    # OpenGL has single precision, so the scene is centred and brought to a size of one.
    corners = np.reshape(camera.window, (2, 2))
    centre, unit = np.append(corners.mean(axis=1), scene.points[:, 2].mean()), np.ptp(corners, 1)
    surface = pyvista.PolyData.from_regular_faces(
        (scene.points - centre) / unit.max(), scene.triangles
    )
    plotter.clear_actors()
    plotter.add_mesh(
        surface,
        scalars=np.asarray(scale.norm(scene.fields[name])),
        clim=(0, 1),
        cmap=scale.cmap,
        show_scalar_bar=False,
        lighting=camera.dimension == 3,
        ambient=0.76,
        diffuse=0.24,
        render=False,
    )
    if len(scene.cuts):
        ends = (scene.cuts.reshape(-1, 3) - centre) / unit.max() + [0, 0, 3e-3]
        lines = pyvista.line_segments_from_points(ends)
        plotter.add_mesh(lines, color=INK, line_width=2, lighting=False, render=False)
    plotter.enable_parallel_projection()
    plotter.camera_position = [(0, 0, 5), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = unit[1] / unit.max() / 2
    plotter.camera.clipping_range = 1, 9
    plotter.render()
    return [axes.imshow(plotter.screenshot(), extent=camera.window, aspect=axes.get_aspect())]


def _paint_flat(axes: Any, scene: Scene, name: str, scale: Any) -> list[Any]:
    x, y, _ = scene.points.T
    colours = {"cmap": scale.cmap, "norm": scale.norm, "shading": "gouraud"}
    lines = require("matplotlib.collections", "plot").LineCollection
    return [
        axes.tripcolor(x, y, scene.fields[name], triangles=scene.triangles, **colours),
        axes.add_collection(lines(scene.cuts[..., :2], colors=INK, linewidths=0.6)),
    ]
