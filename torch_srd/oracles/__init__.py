"""The paper's descent-oriented subdifferentials G(x, ε)."""
