"""Which cells form a subdomain, and where its unknowns are."""
