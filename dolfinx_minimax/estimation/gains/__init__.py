"""Advance all Riccati matrices, and turn their gains into the correction of a step."""
