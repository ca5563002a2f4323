"""Each time's estimate from all readings, earlier and later."""
