"""Passes uncertainty from each subdomain to the patches that end in it."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.estimation.planners.bank import Bank, LocalFilter
from dolfinx_minimax.estimation.remembered import remembered
from dolfinx_minimax.estimation.riccati.dense import Dense


class Rims:
    """The variance on the rims of patches. Collective, as is its method."""

    def __init__(self, layout: Layout):
        self._layout, self._wanted = layout, layout.on_any_rim()
        self._samplers: WeakKeyDictionary[LocalFilter, Callable[[Dense], np.ndarray]]
        self._samplers = WeakKeyDictionary()

    def variances(self, bank: Bank) -> dict[LocalFilter, np.ndarray]:
        """Return for each patch what the owners of its rim nodes know, or infinity.

        A patch with sensors hears only from others with sensors. The rest may be asleep, and the
        estimate must not depend on whether they are.
        """
        # A column for the patches without sensors, and one for those with.
        known = np.full((self._layout.size, 2), np.inf)
        for local in bank:
            dofs, audiences = local.subdomain.dofs, 1 + local.has_sensors
            if local not in self._samplers:
                self._samplers[local] = _sampler(local, self._wanted[dofs])
            variances = self._samplers[local](local.sigma)
            known[dofs, :audiences][self._wanted[dofs]] = variances[:, None]
        known = self._layout.around(known)
        return {f: known[f.subdomain.nodes[f.subdomain.rim], int(f.has_sensors)] for f in bank}


def _sampler(local: LocalFilter, wanted: np.ndarray) -> Callable[[Dense], np.ndarray]:
    weights, rows = local.weights, local.lift[np.flatnonzero(wanted)]
    return remembered(lambda sigma: np.maximum(weights.variances(sigma.array, rows), 0))
