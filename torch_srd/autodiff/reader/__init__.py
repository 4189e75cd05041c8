"""Many gradients from one backward pass, read off the layers in the autograd graph.

Where samples do not interact, each row of a layer's output gradient B belongs to one piece. With
the layer's inputs A, the gradient for any weights y is then Bᵀ diag(y) A.

`graph` finds the layers, by `rules`. `owners` finds each row's piece. `check` compares the result
with ordinary autograd, since the graph's names are not public. Two readings share those three:

- `layers` gives the pieces' gradients and `moments`. Its kernel, `sums`, is quick for few rows.
- `residuals` gives the Jacobian of the residuals under `squares`, also through the network's own
  derivatives. Its kernel, `products`, is quick for many rows and many uses of one weight.

A graph that cannot be read raises `UnsupportedGraph`.
"""
