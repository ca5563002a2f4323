"""Certified error bounds: the exact worst case of the coupled filter."""
