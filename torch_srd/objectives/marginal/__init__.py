"""Marginal functions: the optimal value of an inner problem whose data the closure returns."""
