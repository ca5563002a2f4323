"""The figures of the paper's experiments."""

import numpy as np
from matplotlib.figure import Figure


def draw_history(path, rows, title):
    t, truth, estimate, error = np.transpose(rows)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    norms, errors = figure.subplots(1, 2)
    norms.plot(t, truth, "k", linewidth=0.8, label="truth")
    norms.plot(t, estimate, linewidth=0.8, label="estimate")
    norms.set(xlabel="time", ylabel="norm over the nodes", ylim=(0, 1.25 * truth.max()))
    norms.legend(loc="lower center")
    percent = 100 * error / truth
    errors.plot(t, percent, "C3", linewidth=0.8)
    # The ratio has no limit once the plume has left the mesh.
    errors.set(xlabel="time", ylabel="relative error (%)", ylim=(0, min(1.05 * percent.max(), 150)))
    figure.suptitle(title)
    figure.savefig(path, dpi=120)


def draw_snapshots(path, experiment, snapshots, has_sensors):
    """Draw the truth, the part of it that the sensors see, and the estimate, near the plume."""
    width, height = min(experiment.size[0], 3), experiment.size[1]
    figure = Figure(figsize=(10.5, (0.65 + height * 0.9) * len(snapshots)), layout="constrained")
    for row, (t, nodes) in zip(
        figure.subplots(len(snapshots), 3, squeeze=False), snapshots, strict=True
    ):
        shape = [len(np.unique(axis.round(9))) for axis in nodes[:2]]
        x, y, estimate = nodes[:, np.lexsort(nodes[1::-1].round(9))].reshape(3, *shape)
        truth = experiment.truth((x, y), t)
        observed = has_sensors & np.any(
            [experiment.observed((x + d, y + e)) for d in (-1e-6, 1e-6) for e in (-1e-6, 1e-6)],
            axis=0,
        )
        left = np.clip(np.floor(experiment.centre(t)[0]) - 1, 0, experiment.size[0] - width)
        panels = {
            "truth": truth,
            "observed part": np.where(observed, truth, np.nan),
            "estimate": estimate,
        }
        for axes, (name, values) in zip(row, panels.items(), strict=True):
            error = np.linalg.norm(np.nan_to_num(values) - truth) / np.linalg.norm(truth)
            picture = axes.pcolormesh(x, y, values, cmap="magma_r", vmin=0, vmax=truth.max())
            title = f"{name}, t = {t:g}" if name == "truth" else f"{name}: error {error:.1%}"
            axes.set(
                title=title,
                aspect="equal",
                facecolor="0.88",
                xlim=(left, left + width),
                ylim=(0, height),
            )
            axes.set(xticks=left + np.arange(width + 1), yticks=range(height + 1))
            axes.grid(color="0.5", linewidth=0.5)
        figure.colorbar(picture, ax=row, shrink=0.8, label="concentration")
    figure.savefig(path, dpi=110)
