"""Subdomains with their halos, on which the Riccati equations are solved."""
