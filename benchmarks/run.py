"""Measures the speeds that docs/performance.md states. Name parts to run only those."""

import os
import sys
from pathlib import Path

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # before any BLAS is loaded
sys.path.append(str(Path(__file__).parents[1] / "demos"))

import against_peers
import kernels
import scaling
import water
import yardstick

PARTS = {
    part.__name__: part
    for part in (
        *(yardstick.baseline, yardstick.million, yardstick.volume, yardstick.ranks),
        *(against_peers.paper, against_peers.filterpy, against_peers.letkf, kernels.riccati),
        *(scaling.subdomains, scaling.certificates, scaling.communication, water.depth),
        against_peers.tune_letkf,
    )
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
for name in sys.argv[1:] or PARTS:
    try:
        PARTS[name]()
    except ModuleNotFoundError as error:
        print(f"{name} needs {error.name}, from the extra 'benchmark'")
    sys.stdout.flush()
