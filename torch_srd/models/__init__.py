"""The ways to model f around a point. `choice` picks among them."""
