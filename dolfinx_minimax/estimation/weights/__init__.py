"""What each method makes of the user's limits: the matrices of the Riccati equation."""
