"""The part of the error that is too fine for the correlation, and so acts on readings as noise.

It keeps precise sensors from drawing steep slopes, which neighbouring subdomains would amplify.
All of it belongs to a reading's own place: the variance there, and who else has read that water.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from dolfinx_minimax.discretisation.observation.network import View
from dolfinx_minimax.discretisation.patches.basis import variances
from dolfinx_minimax.estimation.riccati.dense import Matrix, as_dense

_SAME_WATER = 0.6  # correlation lengths
_SAME_PLACE = 1e-4  # of the fourth power of a distance over that
_AT_ONCE = 1_000_000  # pairs of places
_JOINED = 0.3  # the least correlation of two places that no land parts
_FORGOTTEN = 3.0  # lifetimes
_REACH, _FAINT = 4.0, 1e-6  # in lengths; a correlation that is no more than rounding
_AMPLY = 3.0
_ROUNDS, _FEW_FUNCTIONS = 6, 100


@dataclass(frozen=True, eq=False)
class Places:
    """Where the readings of one step were taken, in one patch.

    Attributes:
        rows: What each sees of the basis, scaled to an absolute sum of 1.
        sizes: That sum before.
        sites: For each distinct place, the basis function seen most, and the position in lengths.
        first_at: The first reading at each site.
        site_of: The site of each reading.
        correlations: That of each with every basis function.
        near: Weights for a mean over the water around each.
        reach: Likewise over all the water that it corrects.
        sharing: How many of them see each one's place.
    """

    rows: Matrix
    sizes: np.ndarray
    sites: np.ndarray
    first_at: np.ndarray
    site_of: np.ndarray
    correlations: np.ndarray
    near: np.ndarray
    reach: np.ndarray
    sharing: np.ndarray

    @classmethod
    def of(
        cls, view: View, seen: Matrix, nodes: np.ndarray, correlation: np.ndarray, areas: np.ndarray
    ) -> "Places":
        """Take the rows on the nodes and in the basis, and the nodes' positions in lengths."""
        sizes = np.maximum(abs(seen).sum(axis=1), 1e-150)
        rows, weights = seen * (1 / sizes)[:, None], abs(view.matrix)
        positions = weights @ nodes / np.maximum(weights.sum(axis=1), 1e-150)[:, None]
        correlations = np.abs(abs(rows) @ correlation)
        sites = np.column_stack([as_dense(abs(rows)).round(6).argmax(axis=1), positions])
        sites, first, site = np.unique(sites, axis=0, return_index=True, return_inverse=True)
        reach = correlations.clip(_FAINT, 1) ** _REACH**-2 - _FAINT**_REACH**-2
        near, reach = (w * areas / (w @ areas)[:, None].clip(1e-300) for w in (correlations, reach))
        sharing = _sharing(abs(rows))
        rows = as_dense(rows) if rows.shape[1] <= _FEW_FUNCTIONS else sparse.csr_array(rows)
        return cls(rows, sizes, sites, first, site.ravel(), correlations, near, reach, sharing)

    def variance(self, sigma: np.ndarray, unread: np.ndarray) -> np.ndarray:
        """Return the variance of which a share is fine at each place.

        That is the mean within a sensor's reach, but no more than its own water would have without
        readings. This is a geometric mean, so a far larger uncertainty nearby does not drown it.
        """
        here = variances(sigma, self.rows).clip(1e-300 + 1e-16 * sigma.diagonal().max())
        logs = np.maximum(np.log(unread.clip(1e-300)), np.log(here)[:, None])
        own = np.einsum("ij,ij->i", self.near, logs)
        return np.maximum(np.minimum(self.reach @ sigma.diagonal(), _AMPLY * np.exp(own)), here)

    def repeats(
        self, visits: np.ndarray, t: float, lifetimes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how often each one's water is read in the lifetime of its fine structure.

        ``visits`` are rows of a time, a basis function and a position. They are returned too, with
        these readings at ``t`` in the place of those that no longer matter.
        """
        new = np.column_stack([np.full(len(self.sites), t), self.sites])
        if not len(visits):
            return np.ones(len(self.sizes)), new
        ages = t - visits[:, 0]
        if np.array_equal(visits[:, 1:], self.sites) and not np.ptp(ages):
            return np.maximum(lifetimes / ages[0], 1), new  # as with any fixed network
        nearest, kept = np.empty(len(new)), ages < _FORGOTTEN * lifetimes.max()
        for sites in np.array_split(np.arange(len(new)), len(new) * len(visits) // _AT_ONCE + 1):
            rows = self.first_at[sites]
            apart = (cdist(new[sites, 2:], visits[:, 2:], "sqeuclidean") / _SAME_WATER**2) ** 2
            apart[self.correlations[np.ix_(rows, visits[:, 1].astype(int))] < _JOINED] = np.inf
            nearest[sites] = (apart + ages / lifetimes[rows, None]).min(axis=1)
            kept &= (apart > _SAME_PLACE).all(axis=0)
        return 1 / nearest.clip(max=1)[self.site_of], np.vstack([visits[kept], new])


def _sharing(rows: Matrix) -> np.ndarray:
    """Return the inverse of weights for these rows that add up to about 1 at every place.

    A plain count of the rows nearby would let a busy logger mute its neighbour.
    """
    own = np.maximum((rows * rows).sum(axis=1), 1e-300)
    shares = least = own / np.maximum(rows @ rows.sum(axis=0), own)
    for _ in range(_ROUNDS):
        shares = np.maximum(
            shares * own / np.maximum(rows @ (rows.T @ shares), own * shares), least
        )
    return 1 / shares
