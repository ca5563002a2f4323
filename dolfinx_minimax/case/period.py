"""The ``[time]`` table of a case."""

from dataclasses import dataclass
from datetime import date, datetime

from dolfinx_minimax.case.sections import Section
from dolfinx_minimax.errors import check_number
from dolfinx_minimax.formats.tables import parse_date

_MOST_STEPS = 1e9


@dataclass(frozen=True)
class Period:
    """The span of a run. If it was given by dates, times are seconds since ``origin``."""

    start: float
    end: float
    step: float
    origin: datetime | None

    @classmethod
    def read(cls, section: Section) -> "Period":
        """Read and check the table."""
        section.allow(("start", "end", "step"))
        start, origin = section.get("start", default=0.0), None
        with section.blame("start"):
            if isinstance(start, str | date):
                start, origin = 0.0, parse_date(str(start))
            start = check_number("the start", start)
        with section.blame("step"):
            step = check_number("the step", section.get("step"), above=0)
        with section.blame("end"):
            end = cls(start, start, step, origin).time(section.get("end"))
        if end <= start:
            raise section.error("end", "must be later than the start")
        if (end - start) / step > _MOST_STEPS:
            raise section.error("step", f"makes more than {_MOST_STEPS:g} steps; lengthen it")
        return cls(start, end, step, origin)

    def time(self, given: object) -> float:
        """Return a time that the user gave as a number or, in a dated run, as a date."""
        if isinstance(given, str | date) and self.origin is not None:
            return (parse_date(str(given)) - self.origin).total_seconds()
        return check_number("a time" if self.origin else "unless start is a date, a time", given)
