"""Steps of one dense Riccati equation. Nothing here knows of meshes or ranks."""
