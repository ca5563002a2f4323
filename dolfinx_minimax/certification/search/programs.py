"""The three things to minimise, on a sample of the errors.

For weights ``v`` on the groups, whose innovations are ``d``, a quantity is that of the model
without sensors plus ``v·d + (g − Hᵀv)·e − v·noise``.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.certification.search.groups import Groups
from dolfinx_minimax.certification.search.newton import Program
from dolfinx_minimax.certification.search.sample import Drawn


@dataclass(frozen=True, eq=False)
class Programs:
    """Finds weights on the first ``count`` groups. The samples' columns are groups, then ``g``."""

    groups: Groups
    samples: list[Drawn]

    def narrowest(self, column: int, count: int, factor: float, is_correlated: bool) -> np.ndarray:
        """Return the weights of the narrowest interval, which do not depend on the values."""
        sides = [
            (drawn, sign, 1 if drawn.room is None else 0.5)
            for drawn in self.samples
            for sign in ((1,) if drawn.room is None else (1, -1))
        ]
        rows, targets, cost = self._terms(sides, column, count, factor * is_correlated)
        cost[:count] = 0  # what shifts one end shifts the other too
        return Program(rows, targets, cost, count, 1e-3 if is_correlated else factor + 1e-3).solve()

    def end(self, column: int | None, sign: int, count: int, radius: float | None) -> np.ndarray:
        """Return the weights of the least upper end for ``sign`` times a quantity.

        With no column and no radius, that is the least noise which explains the readings.
        """
        rows, targets, cost = self._terms([(d, sign, 1) for d in self.samples], column, count, 0)
        cost[:count] += sign * self.groups.innovations[:count]
        return Program(rows, targets, cost, count, radius).solve()

    def _terms(
        self, sides: list[tuple[Drawn, int, float]], column: int | None, count: int, boxed: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a sum of largest ``sign (g − Hᵀv)·e``, each total with a price as an unknown."""
        size = count + sum(drawn.room is not None for drawn, _, _ in sides)
        own = self.groups.censored[:count] + boxed
        rows, cost, price = [(own[:, None] * np.eye(count, size))[own > 0]], np.zeros(size), count
        targets = [np.zeros(len(rows[0]))]
        for drawn, sign, share in sides:
            block = np.zeros((len(drawn.low), size))
            block[:, :count] = sign * drawn.weights[:, :count]
            cost[:count] -= share * sign * drawn.known[:count]
            if drawn.room is not None:
                # The mass that is left unused is one more error, which weighs nothing.
                block[:, price] = drawn.masses
                cost[price] += share * (drawn.room / 2 + drawn.masses @ drawn.low)
                rows.append(share * drawn.room / 2 * np.eye(1, size, price))
                targets.append(np.zeros(1))
                price += 1
            cost -= share * (drawn.high + drawn.low) / 2 @ block
            halves, matters = share * (drawn.high - drawn.low) / 2, block.any(axis=1)
            own = 0 * halves if column is None else drawn.weights[:, len(self.groups) + column]
            rows.append((halves[:, None] * block)[matters])
            targets.append((sign * halves * own)[matters])
        return np.vstack(rows), np.concatenate(targets), cost
