"""The models of f around a point. Each is its subproblem, and `base` has what the search asks."""
