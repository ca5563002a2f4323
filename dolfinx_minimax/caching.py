"""A cache of one result."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Latest(Generic[T]):
    """Keeps a result for as long as the version of its inputs stays the same."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, T] = {}

    def get(self, version: Hashable, make: Callable[[], T]) -> T:
        """Return the result for this version, and make it if that is new."""
        if version not in self._kept:
            self._kept.clear()  # first, so that two large results are never held at once
            self._kept[version] = make()
        return self._kept[version]
