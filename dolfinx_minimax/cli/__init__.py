"""The command ``dolfinx-minimax``."""

from dolfinx_minimax.cli.arguments import main

__all__ = ["main"]
