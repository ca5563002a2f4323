"""What sensors and probes see of a state."""
