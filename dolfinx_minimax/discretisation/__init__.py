"""From the description to matrices: subdomains, weak forms and observation operators."""
