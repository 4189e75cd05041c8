"""All that we use of PyTorch without its promise: private names, graph nodes and error texts.

Each section says how its entries are checked when they run, and what happens if another version of
PyTorch lacks them. No other file names any of them, as tests/test_torch_internals.py makes sure.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

#: A node of an autograd graph. Only its `name()`, `next_functions` and hooks are public.
Node = Any


class UnsupportedGraph(RuntimeError):
    """This graph does not allow a quick way to its derivatives. Plain backward passes may work.

    It is raised where a graph is found wanting, and for errors inside PyTorch's backward pass.
    """


#: Only these lead to a slower way. The last two say that the device lacks a kernel or the memory.
#: Any other error is a bug, and must surface.
UNSUPPORTED = UnsupportedGraph, NotImplementedError, torch.OutOfMemoryError


# Tensors. Each name is looked up with a fallback.


def version(tensor: Tensor) -> int:
    """Return a number that a write in place changes. The fallback is a hash of the entries."""
    count = getattr(tensor, "_version", None)
    return hash(tuple(tensor.detach().to_dense().flatten().tolist())) if count is None else count


def base_of(tensor: Tensor) -> Tensor | None:
    """Return the tensor that this is a view of. The fallback is None, which costs a copy."""
    return getattr(tensor, "_base", None)


def is_plain(tensor: Tensor) -> bool:
    """Whether it can be joined to others of its dtype: it is not sharded, quantised or nested."""
    return not (hasattr(tensor, "__tensor_flatten__") or tensor.is_quantized or tensor.is_nested)


def is_flattened_by_fsdp1(parameter: Tensor) -> bool:
    """Without the mark, such a parameter is refused later, as one that the pieces do not use."""
    return hasattr(parameter, "_fsdp_flattened")


def foreach_kernel(name: str) -> Callable[..., Any] | None:
    """Return the method `name` for lists of tensors. Without it, the caller loops."""
    return getattr(torch, f"_foreach_{name}", None)


# Modules and optimizers.


def buffers(module: nn.Module) -> MutableMapping[str, Tensor | None]:
    """Return the module's own buffers. The fallback, `named_buffers`, omits those that are None."""
    table = getattr(module, "_buffers", None)
    return dict(module.named_buffers(recurse=False)) if table is None else table


def set_buffer(module: nn.Module, name: str, buffer: Tensor | None) -> None:
    """The fallback, `setattr`, is slower and runs the hooks for a new buffer."""
    if (table := getattr(module, "_buffers", None)) is None:
        setattr(module, name, buffer)
    else:
        table[name] = buffer


def children(module: nn.Module) -> list[nn.Module]:
    """The fallback, `children`, takes five times as long."""
    table = getattr(module, "_modules", None)
    return [m for m in (module.children() if table is None else table.values()) if m is not None]


def is_initialised(module: nn.Module) -> bool:
    """Whether `nn.Module.__init__` has run. If the name is gone, a public attribute tells."""
    return ("_modules" if "_modules" in vars(_PLAIN_MODULE) else "training") in vars(module)


_PLAIN_MODULE = nn.Module()


def outside_dispatch_modes() -> AbstractContextManager[Any]:
    """Selective checkpointing wants the same operations in both of its passes, so hide ours.

    Without the name they are not hidden.
    """
    modes = sys.modules.get("torch.utils._python_dispatch")
    return getattr(modes, "_disable_current_modes", nullcontext)()


def compiler_has_run() -> bool:
    """Without the counters it is False, and compiled modules' buffers are not replayed."""
    return bool(getattr(sys.modules.get("torch._dynamo.utils"), "counters", {}).get("stats"))


def ddp_switches(module: nn.Module) -> list[str]:
    """Return the attributes, among those it has, that make DDP run collectives of its own."""
    names = "require_backward_grad_sync", "require_forward_param_sync", "static_graph"
    return [name for name in names if hasattr(module, name)]


#: There each new hook makes a compiled model compile again.
HOOKS_RECOMPILE = torch.__version__ < "2.7"


class SeesGradScaler:
    """A base for an optimizer, to which `GradScaler` then hands its step.

    If the flag is ignored, `GradScaler` raises an error of its own, since there is no `.grad`.
    """

    _step_supports_amp_scaling = True

    def _take_grad_scaler_marks(self) -> bool:
        """Remove what `GradScaler` set on the optimizer, and return whether there was any."""
        marks = [vars(self).pop(name) for name in ("found_inf", "grad_scale") if name in vars(self)]
        return bool(marks)


# Precision.


def own_matmul_precision(name: str, matmul: Any) -> str:
    """Return a back end's setting for matrix products, which is "none" if it only inherits one.

    Reading gives the inherited one, so the levels above are cleared for a moment. One of those has
    no public setter. Without the private ones, a setting equal to the inherited one counts as that.
    """
    read, write = (getattr(torch._C, f"_{w}_fp32_precision_{w}ter", None) for w in ("get", "set"))
    seen = matmul.fp32_precision
    if read is None or write is None:
        matmul.fp32_precision = "none"
        own = "none" if matmul.fp32_precision == seen else seen
        matmul.fp32_precision = own
        return str(own)
    above = {}
    try:
        for level in "generic", name:
            above[level] = read(level, "all")
            write(level, "all", "none")
        return str(matmul.fp32_precision)
    finally:
        for level, precision in above.items():
            write(level, "all", precision)


# The texts of errors and warnings. If one changes, the user gets PyTorch's message as it is.

#: The start of a warning about the hook that finds the closure's modules.
GLOBAL_HOOK_WARNING = r"Using `torch.compile\(module\)` when there"
# PyTorch's distributions and binary cross-entropy, and Python's `math`, have no classes for these.
_DOMAIN_TEXTS = (
    "to satisfy the constraint",
    "to be within the support",
    "all elements of input should be between 0 and 1",
    "math domain error",
    "math range error",
    "expected a positive input",
    "expected a nonnegative input",
)


def says_outside_domain(error: Exception) -> bool:
    return any(text in str(error) for text in _DOMAIN_TEXTS)


def says_graph_was_freed(error: RuntimeError) -> bool:
    return "backward through the graph a second time" in str(error)


def says_graph_cannot_be_kept(error: RuntimeError) -> bool:
    """A compiled backward pass may reuse the memory of what the forward pass saved."""
    return "donated buffers" in str(error)


# The names of nodes. A node with an unknown name is left to autograd, and whatever is read from
# the known ones is compared with autograd's gradient: see autodiff/.

ADD = "AddBackward0"
ADDMM = "AddmmBackward0"
BATCH_NORM = "NativeBatchNormBackward0"
CONVOLUTION = "ConvolutionBackward0"
#: BatchNorm on NVIDIA's and AMD's GPUs.
GPU_BATCH_NORMS = "CudnnBatchNormBackward0", "MiopenBatchNormBackward0"
#: On MPS, `F.linear` is one operation, and so is its backward pass.
FUSED_LINEAR = "LinearBackward0"
FUSED_LINEAR_SLOPE = "LinearBackwardBackward0"
#: On CUDA.
FUSED_RMS_NORM = "FusedRmsNormBackward0"
EMBEDDING = "EmbeddingBackward0"
EXPAND = "ExpandBackward0"
GROUP_NORM = "NativeGroupNormBackward0"
LAYER_NORM = "NativeLayerNormBackward0"
MM = "MmBackward0"
MSE_LOSS = "MseLossBackward0"
MUL = "MulBackward0"
MV = "MvBackward0"
PERMUTE = "PermuteBackward0"
POW = "PowBackward0"
TRANSPOSE = "TBackward0"
#: The entries keep their order and, but for a cast, their values.
RESHAPES = {"ToCopyBackward0", "ViewBackward0", "UnsqueezeBackward0", "SqueezeBackward1"}
#: Linear in all their inputs.
LINEAR = re.compile(
    "(Add|Sub|Rsub|Neg|Mean|Sum|Cat|Stack|View|UnsafeView|Reshape|ReshapeAlias|Squeeze|Unsqueeze"
    r"|Select|Slice|Index|IndexAdd|IndexSelect|Expand|T|Transpose|Clone|ToCopy|Alias)Backward\d$"
)
#: Those that can put a further term beside a loss.
JOINS = re.compile(r"(Add|Sub|Cat|Stack)Backward\d$")
#: Linear in each input, while the other is constant.
BILINEAR = re.compile(r"(Mul|Mv|Mm|Dot)Backward\d$")
DIVISION = re.compile("DivBackward")

# These names only decide which results are refused, or how they are grouped. An unknown name is
# refused where a known one is needed, and is otherwise an ordinary operation.

#: Entry by entry, and affine if all inputs but one are constant, unless that is a divisor.
ARITHMETIC = re.compile("(Add|Sub|Rsub|Neg|Mul|Div|ToCopy)Backward")
#: Each entry of the result is made from the same entry of the inputs.
ENTRYWISE = re.compile(
    "(Add|Sub|Rsub|Neg|Mul|Div|ToCopy|Clone|Pow|Sqrt|Rsqrt|Reciprocal|Exp|Expm1|Log|Log1P|Log2|Log10"
    "|Abs|Relu|Softplus|Sigmoid|Tanh|Clamp|ClampMin|ClampMax|Maximum|Minimum|Where|Lerp)Backward"
)
#: The result shares its input's memory.
VIEWS = re.compile(
    "(View|Select|Slice|T|Transpose|Permute|Unbind|Split|Squeeze|Unsqueeze|Expand|AsStrided|Alias"
    "|Diagonal|ReshapeAlias|Unfold)(AsComplex|AsReal|WithSizes)?Backward"
)
REENTRANT_CHECKPOINT = "CheckpointFunctionBackward"
COMPILED = re.compile("CompiledFunction")
#: Under vmap their backward pass gives wrong numbers, and no error, as of PyTorch 2.13.
WRONG_UNDER_VMAP = {"CdistBackward0"}


def is_stacked(tensor: Tensor) -> bool:
    return "Stack" in type(tensor.grad_fn).__name__


def may_communicate(node: Node, name: str) -> bool:
    """Any custom function may, as that of SyncBatchNorm does."""
    custom = isinstance(node, BackwardCFunction) or re.search("CppNode|c10d", name)
    return bool(custom) and not name.startswith("_DDPSink")


# What nodes hold. A missing attribute raises `UnsupportedGraph`, and one that means something else
# fails the comparison with autograd.

_OF_BATCH_NORM = {
    "input": "input",
    "training": "training",
    "mean": "running_mean",
    "variance": "running_var",
}
#: For each kind of node, the attribute `_saved_*` behind each of our words.
_SAVED = {
    ADDMM: {"left": "mat1", "alpha": "alpha", "beta": "beta"},
    BATCH_NORM: {**_OF_BATCH_NORM, "epsilon": "eps"},
    **{name: {**_OF_BATCH_NORM, "epsilon": "epsilon"} for name in GPU_BATCH_NORMS},
    CONVOLUTION: {
        "input": "input",
        "weight": "weight",
        "stride": "stride",
        "padding": "padding",
        "dilation": "dilation",
        "transposed": "transposed",
        "output_padding": "output_padding",
        "groups": "groups",
    },
    EMBEDDING: {"input": "indices", "padding_index": "padding_idx"},
    FUSED_LINEAR: {"left": "input"},
    FUSED_LINEAR_SLOPE: {"left": "grad_output"},
    FUSED_RMS_NORM: {"input": "input", "scale": "result1", "shape": "normalized_shape"},
    GROUP_NORM: {"input": "input", "mean": "result1", "scale": "result2"},
    LAYER_NORM: {
        "input": "input",
        "mean": "result1",
        "scale": "result2",
        "shape": "normalized_shape",
    },
    MM: {"left": "self", "right": "mat2"},
    MSE_LOSS: {"input": "self", "target": "target", "reduction": "reduction"},
    MUL: {"input": "self", "left": "self", "right": "other"},
    MV: {"left": "self"},
    PERMUTE: {"axes": "dims"},
    POW: {"input": "self", "exponent": "exponent"},
}
#: ATen's number for reduction="mean".
MEAN_REDUCTION = 1


class Form(Protocol):
    """What a node knows of one result of its operation."""

    shape: Sequence[int]
    dtype: torch.dtype
    device: torch.device


def saved(node: Node, what: str) -> Any:
    """Return what the node kept for its backward pass."""
    attribute = f"_saved_{_SAVED[node.name()][what]}"
    try:
        return getattr(node, attribute)
    except (AttributeError, RuntimeError) as error:
        # The second is for a tensor that was freed or overwritten, which autograd will explain.
        raise UnsupportedGraph(f"{node.name()} does not give {attribute}.") from error


def is_saved_by_hook(node: Node, what: str) -> bool:
    """As under checkpointing. PyTorch 2.6 does not tell, and the tensor is then unpacked."""
    packed = getattr(node, f"_raw_saved_{_SAVED[node.name()][what]}", None)
    return getattr(packed, "unpack_hook", None) is not None


def parameter_of(node: Node) -> Tensor | None:
    """Return the leaf that a node accumulates into. Without the name, no layer is found."""
    return getattr(node, "variable", None)


def form_of(node: Node, output: int = 0) -> Form:
    forms = getattr(node, "_input_metadata", ())
    # A jagged tensor has a symbol among its sizes.
    if not forms or forms[output].is_nested_tensor or {*map(type, forms[output].shape)} - {int}:
        raise UnsupportedGraph(f"{node.name()} does not give the shape of its result.")
    return forms[output]


def result_sizes(node: Node) -> list[int]:
    """Return the number of entries in each of the node's results that has a known shape."""
    forms = getattr(node, "_input_metadata", ())
    return [math.prod(form.shape) for form in forms if not form.is_nested_tensor]


def convolution_weight_gradient(
    outputs: Tensor, inputs: Tensor, weight: Tensor, settings: Sequence[Any]
) -> Tensor:
    """`torch.nn.grad` has none for a transposed convolution."""
    wanted = False, True, False
    return torch.ops.aten.convolution_backward(outputs, inputs, weight, None, *settings, wanted)[1]


# Many backward passes as one. On a small graph, the set-up of `torch.vmap` takes longer than the
# pass. The names that avoid it are tried on a known case first, and the fallback is `torch.vmap`.


def direct_batched_gradients(
    output: Tensor, inputs: Sequence[Tensor], weights: Tensor
) -> list[Tensor | None]:
    """Return each input's gradients for the rows of `weights`, stacked, or None if it is unused."""
    functorch, count = torch._C._functorch, weights.shape[0]
    engine = torch.autograd.Variable._execution_engine
    level = functorch._vmap_increment_nesting(count, "error")
    try:
        seeds = (functorch._add_batch_dim(weights, 0, level),)
        try:
            found = engine.run_backward(
                (output,), seeds, True, False, tuple(inputs), True, accumulate_grad=False
            )
        except Exception as error:  # A user's own backward function can fail in any way.
            raise UnsupportedGraph("the backward pass fails under vmap.") from error
        return [g if g is None else functorch._remove_batch_dim(g, level, count, 0) for g in found]
    finally:
        functorch._vmap_decrement_nesting()


@cache
def direct_batching_works() -> bool:
    with torch.enable_grad():
        x, unused = (torch.tensor([1.0, 2.0], device="cpu", requires_grad=True) for _ in "ab")
        output, weights = x * x, x.new_tensor([[1.0, 0.0], [3.0, 5.0], [0.0, 1.0]])
    try:
        # Twice, since the graph must survive.
        found = [direct_batched_gradients(output, (x, unused), weights) for _ in "ab"][1]
    except (AttributeError, RuntimeError, TypeError):
        return False
    right = found[0] is not None and found[0].tolist() == [[2, 0], [6, 20], [0, 4]]
    return right and found[1] is None and x.grad is None
