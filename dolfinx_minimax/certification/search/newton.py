"""Minimises a sum of absolute values and a norm, by a primal-dual Newton method.

Each ``|r|`` is smoothed to ``√(r² + τ²)``, and ``τ`` shrinks. The slopes of the terms are unknowns
of their own, as Chan, Golub and Mulet have them, which keeps the steps long when ``τ`` is small.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

_TOLERANCE, _MOST_STEPS = 1e-3, 80


@dataclass(frozen=True, eq=False)
class Program:
    """``cost·x + Σ |targets − rows x| + radius ‖v‖``, where ``v`` is ``count`` first entries of x.

    Without a radius, the last term is ``‖v‖² / 2``.
    """

    rows: np.ndarray
    targets: np.ndarray
    cost: np.ndarray
    count: int
    radius: float | None

    def solve(self) -> np.ndarray:
        """Return ``v`` near the minimum. Any ``v`` gives a valid interval, so it cannot fail."""
        rows, count, terms = self.rows, self.count, len(self.targets) + 1
        x, residuals = np.zeros(len(self.cost)), self.targets
        slopes, direction = np.zeros(len(residuals)), np.zeros(count)
        first = self.cost[:count] @ self.cost[:count] if self.radius is None else 0
        if not (smoothing := (np.abs(residuals).sum() + first) / terms):
            return x[:count]
        least, radius = 1e-9 * smoothing, self.radius or 0.0
        for _ in range(_MOST_STEPS):
            sizes, scaled = np.hypot(residuals, smoothing), radius * x[:count]
            norm = np.hypot(np.linalg.norm(scaled), smoothing)
            curvatures = ((1 - slopes * residuals / sizes) / sizes).clip(0)
            bend = (np.eye(count) - np.outer(direction, scaled / norm)) / norm
            weighted = np.sqrt(curvatures)[:, None] * rows
            gradient, hessian = self.cost - (residuals / sizes) @ rows, weighted.T @ weighted
            if self.radius is None:
                gradient[:count] += x[:count]
                hessian[:count, :count] += np.eye(count)
            else:
                gradient[:count] += radius * scaled / norm
                hessian[:count, :count] += radius**2 * (bend + bend.T) / 2
            if not np.isfinite(step := -_solve(hessian, gradient)).all():
                break
            change, gain = -rows @ step, -gradient @ step
            length, now = 1.0, self._value(x, residuals, smoothing)
            while length > 1e-9 and not (
                self._value(x + length * step, residuals + length * change, smoothing)
                <= now - 1e-4 * length * gain
            ):
                length /= 2
            length *= length > 1e-9
            slopes = (residuals / sizes + length * curvatures * change).clip(-1, 1)
            direction = scaled / norm + length * radius * bend @ step[:count]
            direction /= max(np.linalg.norm(direction), 1)
            x, residuals = x + length * step, residuals + length * change
            if gain < 0.3 * terms * smoothing or not length:
                if terms * smoothing < _TOLERANCE * self._scale(x, residuals) or smoothing < least:
                    break
                smoothing /= 4
        return x[:count]

    def _value(self, x: np.ndarray, residuals: np.ndarray, smoothing: float) -> float:
        norm = np.linalg.norm(x[: self.count])
        noise = norm**2 / 2 if self.radius is None else np.hypot(self.radius * norm, smoothing)
        return float(self.cost @ x + np.hypot(residuals, smoothing).sum() + noise)

    def _scale(self, x: np.ndarray, residuals: np.ndarray) -> float:
        """Return what the tolerance is a share of."""
        norm = float(np.linalg.norm(x[: self.count]))
        if self.radius is None:
            return 10 * (1 + norm**2)
        # Totals and one-sided limits cancel most of the sum, so the noise's term counts too.
        spread = float(np.abs(residuals).sum())
        return min(spread + self.radius * norm, max(100 * self.radius * norm, 1e-2 * spread))


def _solve(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    scales = 1 / np.sqrt(hessian.diagonal().clip(1e-300))
    balanced = scales * hessian * scales[:, None] + 1e-12 * np.eye(len(right))
    try:
        return scales * linalg.cho_solve(linalg.cho_factor(balanced), scales * right)
    except (linalg.LinAlgError, ValueError):
        return np.full(len(right), np.nan)
