"""The regularized subproblem for given gradients, and the direction that solves it."""
