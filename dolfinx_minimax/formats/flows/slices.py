"""The files of a flow as one sequence of time slices, with land told from gaps."""

import functools
from collections.abc import Sequence

import numpy as np

from dolfinx_minimax.formats.flows.source import Records
from dolfinx_minimax.formats.flows.timeline import Slice

_SAMPLES = 8  # times that are compared to recognise land


class Slices:
    """Time slices on one grid."""

    def __init__(self, sources: Sequence[Records], slices: Sequence[Slice]) -> None:
        self._sources, self._slices = sources, slices

    def source(self, number: int) -> Records:
        """Return the file that holds a slice."""
        return self._sources[self._slices[number].file]

    def read(self, number: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the current of a slice, 0 on land and NaN in gaps, and which values are land."""
        source = self.source(number)
        if not columns.size:
            return np.empty((source.shape[0], 0)), np.empty(0, dtype=bool)
        values, land = source.read(self._slices[number].record, columns)
        missing = np.isnan(values[0])
        if source.missing == "either" and missing.any():
            land |= missing & self._unmarked_land[columns]
        return np.where(land, 0.0, values), land

    @functools.cached_property
    def _unmarked_land(self) -> np.ndarray:
        """The values that are always missing, provided that the rest are usually all there.

        A model leaves out the same points every time. Coverage that keeps changing is that of
        a measurement, and then nothing shows that a point without data is ashore.
        """
        numbers = np.unique(np.linspace(0, len(self._slices) - 1, _SAMPLES).round().astype(int))
        missing = np.array([self._missing_in(number) for number in numbers])
        always = missing.all(axis=0)
        complete = (missing == always).all(axis=1)
        return always & (complete.mean() >= 0.5 and not always.all())

    def _missing_in(self, number: int) -> np.ndarray:
        source = self.source(number)
        values, _ = source.top().read(self._slices[number].record, np.arange(source.shape[1]))
        return np.isnan(values[0])
