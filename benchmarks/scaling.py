"""How time, memory and communication grow with the domain, the ranks and the run."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from workload import measure

PICTURE = Path("results/scaling.png")
LATENCY, BANDWIDTH = 5e-6, 1e9  # assumed for the projection: seconds a message, and bytes a second


def subdomains():
    small, large = (measure(boxes=b, sensors=2 * b[0] * b[1], steps=8) for b in ([6, 5], [20, 15]))
    for name, key in (("time", "seconds"), ("memory", "added_megabytes")):
        print(
            f"300 subdomains against 30: {large[key] / small[key]:.1f} times the {name} "
            f"({large[key]:.1f} against {small[key]:.1f} {key})"
        )


def certificates():
    times = measure("certificate", steps=100)
    print(
        f"Ten functionals cost {times['certify'] / times['with_spread']:.2f} forward runs, "
        f"or {times['certify'] / times['estimate_only']:.2f} without the spread"
    )
    short, long = (measure("certificate", steps=steps, trace=True) for steps in (40, 400))
    for key in ("traced_megabytes", "added_megabytes"):
        print(
            f"Ten times the steps: {long[key] / short[key]:.2f} times the {key} ({long[key]:.0f})"
        )


def communication():
    """Weak scaling with 3×3 subdomains and 18 sensors to a rank."""
    shapes = {1: (1, 1), 2: (2, 1), 4: (2, 2), 9: (3, 3), 16: (4, 4)}
    counts = {
        n: measure(
            ranks=n, boxes=[3 * a, 3 * b], sensors=18 * n, steps=4 if n > 1 else 20, count=True
        )
        for n, (a, b) in shapes.items()
    }
    columns = "sweeps", "messages", "message_bytes", "collectives", "collective_bytes"
    print("The most on any rank, for a step:\n| ranks | " + " | ".join(columns) + " |")
    for n in list(shapes)[1:]:
        print(f"| {n} | " + " | ".join(f"{counts[n][key]:.0f}" for key in columns) + " |")

    # An inner rank works on the halos of all its subdomains; a lone rank has fewer of them.
    # The run is long, so that the one-off work of the first steps does not flatter the projection.
    work, inner = measure(boxes=[12, 12], sensors=288, steps=60)["step"] / 16, counts[16]
    sizes = np.geomspace(2, 10_000, 50)

    def overhead(n):
        neighbours = inner["messages"] * LATENCY + inner["message_bytes"] / BANDWIDTH
        reductions = inner["collectives"] * 2 * np.log2(n) * LATENCY
        return (neighbours + reductions + 2 * inner["collective_bytes"] * n / 16 / BANDWIDTH) / work

    for n in (100, 10_000):
        print(
            f"Projection for {n} ranks: communication adds {overhead(n):.1%} "
            f"to {work * 1e3:.0f} ms of work a step"
        )
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    counted, projected = figure.subplots(1, 2)
    for key in ("messages", "collectives", "sweeps"):
        counted.plot(list(shapes)[1:], [counts[n][key] for n in list(shapes)[1:]], "o-", label=key)
    counted.set(title="Counted", xlabel="ranks", ylabel="per rank and step", ylim=(0, None))
    counted.legend()
    projected.semilogx(sizes, 100 * overhead(sizes), "--")
    projected.set(
        title="Projected, not measured",
        xlabel="ranks",
        ylabel="time added by communication (%)",
        ylim=(0, None),
    )
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)
    print(f"See {PICTURE}.")
