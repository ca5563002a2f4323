"""Currents and depths from NetCDF files: CF grids, UGRID and FVCOM."""

from dolfinx_minimax.formats.flows.reader import read_depth, read_flow

__all__ = ["read_depth", "read_flow"]
