"""Bounds and constraints. Each wraps the step once, and hands it a problem without them."""
