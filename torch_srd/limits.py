"""The sizes at which the same numbers are stored or computed in another way.

Those at which the method itself changes are in `plan`. n counts the parameters.
"""

# Up to this n, a call into torch costs more than its arithmetic, and an n × n matrix less than
# either. So such a model is worked on in NumPy, and never counts as a network.
SMALL_MODEL = 300
# Up to this n, float64 vectors cost nothing next to the closure.
FLOAT64_VECTORS = 20_000
# From this n on, each further vector counts.
LARGE_MODEL = 8_000_000
# The most numbers in a stack of gradients: 256 MiB in float64.
STACKED_GRADIENTS = 1 << 25
# The most numbers in the steps of L-BFGS's pairs. On top of K-FAC, the last few add little.
METRIC_PAIRS = 9_000_000
# Up to this many pieces or constraints, each is worth a backward pass of its own.
FEW_PIECES = 16
# The layers give this many groups' gradients for little more than one.
FEW_GROUPS = 64
# A side of a weight matrix up to this wide keeps its whole second moment. Beyond, the
# eigendecomposition would cost more than a pass, so only the steepest directions are kept.
NARROW_LAYER = 200
# Up to this n, minibatch steps rotate every weight matrix. That adds a few hundred
# multiplications for each entry, which on a larger model would rival the batch's own.
ROTATED_MODEL = 2_000_000
# A larger model's matrices are still rotated up to this many entries: heads and adapters.
ROTATED_MATRIX = 1 << 16
# A rounding unit above this is float32's, or a coarser one.
LOW_PRECISION = 1e-10
