"""An interior-point method for sets of weights with balls or limits, and for sparse Jacobians."""
