"""A number in the model that the readings are to determine."""

from dataclasses import KW_ONLY, dataclass

from dolfinx_minimax.errors import InputError, check_number


@dataclass(frozen=True)
class Parameter:
    """A first guess, and the lowest and highest value that are plausible."""

    value: float
    _: KW_ONLY
    range: tuple[float, float]

    def __post_init__(self) -> None:
        if len(self.range) != 2:
            raise InputError(f"a range is a lowest and a highest value, not {self.range}")
        low, high = (check_number("each end of the range", end) for end in self.range)
        if low >= high:
            raise InputError(f"the range {low:g} to {high:g} is empty; give the lower end first")
        if not low <= check_number("the value", self.value) <= high:
            raise InputError(f"the value {self.value:g} is outside its range, {low:g} to {high:g}")
