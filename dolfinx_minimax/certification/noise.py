"""How far the readings' noise can go, except at a given risk."""

import math
from dataclasses import dataclass

from scipy import special

from dolfinx_minimax.errors import InputError

KINDS = "any", "gaussian"
IMPLAUSIBLE = 6.0  # root-mean-square noises; chance has thousands of sums to choose from


@dataclass(frozen=True)
class Noise:
    """What the user knows of it. All sizes are in root mean squares."""

    kind: str
    is_correlated: bool

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"noise must be one of {', '.join(KINDS)}, not {self.kind!r}")

    def factor(self, risk: float) -> float:
        """Return the one-sided limit on a sum whose weights were chosen without the readings."""
        cantelli = math.sqrt(1 / risk - 1)
        factor = -float(special.ndtri(risk)) if self.kind == "gaussian" else cantelli
        return max(factor, float(self.is_correlated))  # a constant offset reaches 1

    def radius(self, risk: float, count: int) -> float:
        """Return the limit on the norm of ``count`` noises, which serves for any weights."""
        if self.kind == "gaussian" and not self.is_correlated:
            return math.sqrt(special.chdtri(count, risk))
        if self.kind == "gaussian" and risk < 0.2:
            # So far out, equal noises are the worst (Székely and Bakirov).
            return math.sqrt(count * special.chdtri(1, risk))
        return math.sqrt(count / risk)  # Markov

    def implausible(self, count: int) -> float:
        """Return the norm of ``count`` noises beyond which the readings count as inconsistent."""
        if self.kind == "gaussian":
            return self.radius(2 * float(special.ndtr(-IMPLAUSIBLE)), count)
        return IMPLAUSIBLE * math.sqrt(count)
