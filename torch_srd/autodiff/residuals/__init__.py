"""The Jacobian of a network's residuals from one backward pass, also through its derivatives.

A closure that differentiates the network uses each weight many times, and each use has one row a
point. The graph's names are not public in PyTorch, so every Jacobian is checked against autograd.
"""
