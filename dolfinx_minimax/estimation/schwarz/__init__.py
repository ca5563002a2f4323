"""Steps of the coupled model, by Schwarz iteration over the subdomains."""
