"""The closure as a function of one flat vector: values, Jᵀy, J, random state, buffers, ranks."""
