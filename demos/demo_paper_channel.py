"""The paper's first experiment: a narrow plume drifts down a channel with three observed reaches.

The mesh is too coarse for the plume, so the model smears it and the sensors have to restore it.
"""

from paper_experiment import Experiment, main

import dolfinx_minimax as dm

CHANNEL = Experiment(
    name="Channel",
    size=(20, 1),
    velocity=(0.2, 0.0),
    centre=lambda t: (0.25 + 0.2 * t, 0.25),
    width=lambda t: 0.06 + 2e-5 * t,
    observed=lambda x: x[0] % 8 < 4,
    steps=1000,
    snapshots=(150, 375, 450),
    probe=(10.0, 0.25),
    paper_uncertainty=dm.Uncertainty(initial=0.1**0.5, model=0.1**0.5),
    uncertainty=dm.Uncertainty(initial=3.0, model=0.7, length=0.015),
)

if __name__ == "__main__":
    main(CHANNEL, __doc__)
