"""Every piece's gradient from one backward pass, read off the layers in the autograd graph.

Where samples do not interact, each row of a layer's output gradient B belongs to one piece. With
the layer's inputs A, the gradient for any weights y is then Bᵀ diag(y) A. The graph's names are
not public in PyTorch, so all that is read from it is checked against ordinary autograd.
"""
