"""A step as a chain of linear maps, and the Schwarz coupler that solves it."""
