"""A cache of one result, for functions of large arrays that are replaced but never changed."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Return the last result again while the arguments are the same objects or equal floats."""
    last: list[Any] = []

    def call(*arguments: Any) -> T:
        if not last or not all(
            new is old or (isinstance(new, float) and new == old)
            for new, old in zip(arguments, last[0], strict=True)
        ):
            last[:] = arguments, function(*arguments)
        return last[1]

    return call
