"""The quantities that the user wants to know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from dolfinx_minimax.errors import check_number

Region = Callable[[np.ndarray], np.ndarray] | tuple[MeshTags, int] | None


@dataclass(frozen=True, eq=False)
class Probe:
    """A linear quantity of the concentration. Make one with the class methods.

    With a ``limit``, a certificate says whether the quantity is below or above it. A region is
    a callable that says which points of shape ``(3, n)`` lie in it, a pair of cell tags and a
    tag, or None for the whole mesh.
    """

    name: str
    kind: str
    where: Any
    limit: float | None = None

    def __post_init__(self) -> None:
        if self.limit is not None:
            check_number(f"the limit of probe {self.name!r}", self.limit)

    @classmethod
    def point(cls, name: str, at: Sequence[float], *, limit: float | None = None) -> "Probe":
        """The value at a point."""
        return cls(name, "point", at, limit)

    @classmethod
    def mean(cls, name: str, region: Region = None, *, limit: float | None = None) -> "Probe":
        """The mean over a region."""
        return cls(name, "mean", region, limit)

    @classmethod
    def total(cls, name: str, region: Region = None, *, limit: float | None = None) -> "Probe":
        """The integral over a region."""
        return cls(name, "total", region, limit)

    @classmethod
    def form(cls, name: str, form: ufl.Form, *, limit: float | None = None) -> "Probe":
        """A linear UFL form, whose test function stands for the concentration."""
        return cls(name, "form", form, limit)
