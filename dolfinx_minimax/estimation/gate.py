"""Tells a spike in a station's readings from a plume that arrives suddenly."""

import numpy as np

from dolfinx_minimax.errors import check_number

_FASTEST_GROWTH = 5.0  # from one reading to the next, for both to count as one event


class Gate:
    """Distrusts a reading far from the forecast until its station has confirmed it.

    The first such reading is rejected. A second on the same side is used with the influence of
    a reading at the gate's edge, and later ones are used in full.

    Args:
        width: How far is far, in expected root-mean-square innovations.

    Attributes:
        suspects: For each station whose last reading was far off, how many in a row were, and
            the last innovation.
    """

    def __init__(self, width: float):
        self.width = check_number("gate", width, above=0)
        self.suspects: dict[str, tuple[int, float]] = {}

    def screen(
        self, stations: np.ndarray, innovations: np.ndarray, expected: np.ndarray
    ) -> np.ndarray:
        """Return the variance to add to each reading's noise, which is infinite for a spike."""
        added = np.zeros(len(stations))
        for row in np.flatnonzero(stations != ""):
            innovation, edge = float(innovations[row]), self.width * expected[row]
            count, last = self.suspects.pop(stations[row], (0, 0.0))
            if abs(innovation) <= edge:
                continue
            if innovation * last <= 0 or abs(innovation) > edge + _FASTEST_GROWTH * abs(last):
                count = 0
            self.suspects[stations[row]] = count + 1, innovation
            if count < 2:
                added[row] = expected[row] ** 2 * (abs(innovation) / edge - 1) if count else np.inf
        return added
