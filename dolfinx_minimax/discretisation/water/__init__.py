"""The water that carries the pollutant: its depth, and a flux that obeys continuity."""
