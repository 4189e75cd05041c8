"""The metrics H. `base` has their protocol, and `learning` leads from one to the next."""
