"""Finds the one release that explains the readings best."""
