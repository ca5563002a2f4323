"""Certificates: the worst case of the filter, and intervals that hold the truth."""
