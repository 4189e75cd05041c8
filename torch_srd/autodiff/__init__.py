"""The pieces' derivatives in one flat vector of parameters: Jᵀy, J d and J."""
