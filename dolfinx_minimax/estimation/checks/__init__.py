"""Watches a run for signs that its answer cannot be trusted."""
