"""The paper's second experiment: a plume circles through nine subdomains, two of them observed."""

import numpy as np
from paper_experiment import Experiment, main

import dolfinx_minimax as dm

LOOP = Experiment(
    name="Loop",
    size=(3, 3),
    velocity=lambda x, t: (0.12 * np.sin(t / 10), 0.24 * np.cos(t / 5)),
    centre=lambda t: (0.25 + 1.2 * (1 - np.cos(t / 10)), 1.5 + 1.2 * np.sin(t / 5)),
    width=lambda t: 0.1 + 1e-5 * t,
    observed=lambda x: (x[0] < 2) & (abs(x[1] - 1.5) < 0.5),
    steps=2000,
    snapshots=(25, 180),
    probe=(1.4, 1.4),
    paper_uncertainty=dm.Uncertainty(initial=1.4**0.5, model=5**0.5),
    uncertainty=dm.Uncertainty(initial=3.0, model=0.3, length=0.15),
)

if __name__ == "__main__":
    main(LOOP, __doc__)
