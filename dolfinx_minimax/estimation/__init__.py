"""The filters: Riccati steppers, the Schwarz coupler and the methods that compose them."""
