"""Other people's formats: flows, meshes and tables."""
