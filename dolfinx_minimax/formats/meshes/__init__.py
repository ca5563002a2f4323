"""Meshes from Gmsh, XDMF and VTK files, and from those of flow models."""

from dolfinx_minimax.formats.meshes.reader import MeshFile, read_mesh

__all__ = ["MeshFile", "read_mesh"]
