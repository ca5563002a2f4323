"""Case files: a thin layer on the library."""

from dolfinx_minimax.files.case.case import Case

__all__ = ["Case"]
