"""Which cells form a subdomain, which rank holds it, and where its unknowns are."""
