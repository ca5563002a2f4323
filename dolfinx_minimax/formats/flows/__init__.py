"""Currents and depths from the files of flow models, as functions of place and time."""

from dolfinx_minimax.formats.flows.reader import read_depth, read_flow

__all__ = ["read_depth", "read_flow"]
