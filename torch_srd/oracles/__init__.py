"""G(x, ε): descent-oriented subdifferentials, and the models that they come from."""
