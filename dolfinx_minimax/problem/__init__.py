"""What the user describes: the transport model, its uncertainty and the readings."""
