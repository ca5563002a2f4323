"""The time and place at which something was at its worst."""

from mpi4py import MPI

import numpy as np

# How bad, then the time, and then the coordinates. As a list, it survives JSON and compares.
Worst = list[float]


def worse(comm: MPI.Comm, record: Worst, values: np.ndarray, t: float, places: np.ndarray) -> Worst:
    """Return the record, or the largest of all ranks' values if that beats it. Collective."""
    mine: Worst = []
    if len(values):
        # Rounded, so that the number of ranks cannot decide between equals.
        rounded = values.astype(np.float32)
        equals = np.flatnonzero(rounded == rounded.max())
        mine = [float(rounded[equals[0]]), t, *max(places[equals].tolist())]
    found = comm.allreduce(mine, op=max)
    return found if found[:1] > record[:1] else record


def describe(record: Worst) -> str:
    """Write when and where for a message."""
    return f"at t = {record[1]:.10g} near ({', '.join(f'{x:.7g}' for x in record[2:])})"
