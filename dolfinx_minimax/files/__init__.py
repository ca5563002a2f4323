"""Files in and out: cases, meshes, flows, readings and results."""
