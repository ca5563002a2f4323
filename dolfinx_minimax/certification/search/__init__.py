"""The search for the weights on the readings that give the narrowest intervals."""
