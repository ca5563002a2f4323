"""The weak forms, assembled for the coupled model and for each patch."""
