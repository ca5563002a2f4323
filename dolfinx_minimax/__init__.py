"""Localised minimax filters for advection-diffusion, on DOLFINx."""

from mpi4py import MPI  # noqa: F401
