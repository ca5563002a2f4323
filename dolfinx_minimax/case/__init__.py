"""Case files: a thin layer on the library."""

from dolfinx_minimax.case.case import Case

__all__ = ["Case"]
