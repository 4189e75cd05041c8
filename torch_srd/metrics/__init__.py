"""The metrics H. `base` has their protocol, and `choice` picks among them."""
