"""Each size at which the method changes. n counts the parameters, and m the pieces."""

# Up to this n, a call into torch costs more than its arithmetic, and an n × n matrix less than
# either. So such a model is worked on in NumPy, with full BFGS, and never counts as a network.
SMALL_MODEL = 300
# Up to this n, float64 vectors cost nothing next to the closure.
FLOAT64_VECTORS = 20_000
# The largest side of a dense matrix that a step factorises, which takes about a second.
DENSE_MATRIX = 2000
# The most numbers in a stack of gradients: 256 MiB in float64.
STACKED_GRADIENTS = 1 << 25
# Up to this many pieces or constraints, each is worth a backward pass of its own.
FEW_PIECES = 16
# The layers give this many groups' gradients for little more than one. Up to here a move on a
# network solves the QP on them; beyond, on bands of them.
FEW_GROUPS = 64
# A Jacobian with this many entries costs less than the fixed overhead of a few backward passes.
TINY_JACOBIAN = 1 << 16
# Up to this m · n · min(m, n), factorising J costs no more than the steps that it saves.
QUICK_FACTORISATION = 1 << 28
# Up to this n, the bounds are constraints in the QP. It has two rows for each.
BOUNDS_IN_QP = 1000
# A side of a weight matrix up to this wide keeps its whole second moment. Beyond, the
# eigendecomposition would cost more than a pass, so only the steepest directions are kept.
NARROW_LAYER = 200
# Up to this n, minibatch steps rotate every weight matrix. That adds a few hundred
# multiplications for each entry, which on a larger model would rival the batch's own.
ROTATED_MODEL = 2_000_000
# A larger model's matrices are still rotated up to this many entries: heads and adapters.
ROTATED_MATRIX = 1 << 16
# From this n on, a network takes no exact steps, whose bundles hold dozens of vectors.
LARGE_MODEL = 8_000_000
# The most numbers in the steps of L-BFGS's pairs. On top of K-FAC, the last few add little.
METRIC_PAIRS = 9_000_000
# Up to this m · n, preconditioning the groups' gradients costs little, however few the samples are.
SMALL_JACOBIAN = 1 << 20
# Up to this n, a network's residuals get Gauss-Newton steps. Beyond, a sketch of their Jacobian
# would have room for fewer than 500 rows.
GAUSS_NEWTON = STACKED_GRADIENTS // 500
# Up to this many residuals, it is worth a few passes to see whether a regression has little noise.
PREDICTED_RESIDUALS = 10_000
# A row of a Jacobian or a Hessian with more entries than this counts as dense.
SPARSE_ROW = 24
# A rounding unit above this is float32's, or a coarser one.
LOW_PRECISION = 1e-10
