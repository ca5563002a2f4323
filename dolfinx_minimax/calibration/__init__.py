"""Adjusts a model's parameters to the readings."""
