"""Meshes from Gmsh, XDMF, UGRID and FVCOM files."""

from dolfinx_minimax.formats.meshes.reader import MeshFile, read_mesh

__all__ = ["MeshFile", "read_mesh"]
