"""One short rule for each kind of layer: its rows, and its gradients for some of them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import torch_internals as internals


def readable(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_complex():
        raise internals.UnsupportedGraph("a layer has a sparse, nested or complex tensor.")
    if not tensor.numel():
        raise internals.UnsupportedGraph("a layer has an empty tensor.")
    return tensor


class Rule:
    """One use of a weight, a bias or both. They are the node's inputs at these positions."""

    weight: int | None = None
    bias: int | None = None
    #: Whether it multiplies by a matrix: that costs most, and has Kronecker factors.
    is_matrix = False
    #: Whether its matrix has the inputs along its rows, as in `x @ weight`.
    inputs_first = False
    #: Which of the tensors that the node saved is its input.
    source = "input"

    def __init__(self, node: Any) -> None:
        self.node = node

    def saved(self, name: str) -> Any:
        return internals.saved(self.node, name)

    def applies(self) -> bool:
        """A hook on a saved tensor, as in checkpointing, is there to save memory. Respect it."""
        return not internals.is_saved_by_hook(self.node, self.source)

    @cached_property
    def inputs(self) -> Tensor:
        """A, with one row for each row of B."""
        return readable(self.saved(self.source)).detach()

    def rows(self, gradient: Tensor) -> Tensor:
        """Return B: the output's gradient, with the samples along its first dimension."""
        return gradient

    def weight_gradient(self, a: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def bias_gradient(self, b: Tensor) -> Tensor:
        return b.sum(dim=0)

    def matrices(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return A and B as (rows, positions, features), if the gradient is the sum of b aᵀ."""
        return None

    def shape_of(self, position: int) -> torch.Size:
        child, output = self.node.next_functions[position]
        return torch.Size(internals.form_of(child, output).shape)


class MatrixProduct(Rule):
    weight, source, is_matrix, inputs_first = 1, "left", True, True

    def weight_gradient(self, a: Tensor, b: Tensor) -> Tensor:
        return (b.T @ a).T if self.inputs_first else b.T @ a

    def matrices(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return a[:, None], b[:, None]


class Linear(MatrixProduct):
    weight, bias = 2, 0

    def applies(self) -> bool:
        plain = self.saved("alpha") == 1 == self.saved("beta")
        has_bias = self.node.next_functions[0][0] is not None
        vector = not has_bias or self.shape_of(0) == (internals.form_of(self.node).shape[1],)
        return plain and vector and super().applies()


class FusedProduct(MatrixProduct):
    """`x @ weight` with any number of leading dimensions, in the derivative of a `FusedLinear`."""

    weight = 2

    def applies(self) -> bool:
        assert self.weight is not None
        is_constant = self.node.next_functions[self.weight][0] is None
        return (is_constant or len(self.shape_of(self.weight)) == 2) and super().applies()

    @cached_property
    def inputs(self) -> Tensor:
        return self.rows(readable(self.saved(self.source)).detach())

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.reshape(-1, gradient.shape[-1])


class FusedLinear(FusedProduct):
    """`x @ weight.T + bias` as one node."""

    weight, bias, inputs_first = 1, 2, False

    def applies(self) -> bool:
        has_bias = self.node.next_functions[2][0] is not None
        outputs = tuple(internals.form_of(self.node).shape[-1:])
        return (not has_bias or self.shape_of(2) == outputs) and super().applies()


class VectorProduct(MatrixProduct):
    def rows(self, gradient: Tensor) -> Tensor:
        return gradient[:, None]


class LeftProduct(Rule):
    """`weight @ x`, with the points along the columns. Derivatives of `nn.Linear` can be such."""

    weight, source, is_matrix = 0, "right", True

    @property
    def inputs(self) -> Tensor:
        return readable(self.saved(self.source)).detach().T

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.T

    def matrices(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return a[:, None], b[:, None]


class Convolution(Rule):
    weight, bias, is_matrix = 1, 2, True

    @cached_property
    def _settings(self) -> list[Any]:
        names = "stride", "padding", "dilation", "transposed", "output_padding", "groups"
        return [self.saved(name) for name in names]

    def weight_gradient(self, a: Tensor, b: Tensor) -> Tensor:
        weight = self.saved("weight").detach().to(a.dtype)
        return internals.convolution_weight_gradient(b, a, weight, self._settings)

    def bias_gradient(self, b: Tensor) -> Tensor:
        return b.sum(dim=0).flatten(1).sum(dim=1)

    def matrices(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor] | None:
        strides, paddings, dilations, transposed, _, groups = self._settings
        if transposed or groups > 1:
            return None
        kernel = self.saved("weight").shape[2:]
        # One number may stand for all the dimensions.
        strides, paddings, dilations = (
            each * (len(kernel) // len(each)) for each in (strides, paddings, dilations)
        )
        a = F.pad(a, [p for p in reversed(paddings) for _ in "ab"]) if any(paddings) else a
        for axis, (size, stride, gap) in enumerate(zip(kernel, strides, dilations), start=2):
            a = a.unfold(axis, gap * (size - 1) + 1, stride)[..., ::gap]
        patches = a.movedim(1, 1 + len(kernel)).flatten(1, len(kernel)).flatten(2)
        return patches, b.movedim(1, -1).flatten(1, -2)


class Embedding(Rule):
    weight = 0

    @cached_property
    def inputs(self) -> Tensor:
        return self.saved("input").reshape(-1)

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.reshape(-1, gradient.shape[-1])

    def weight_gradient(self, a: Tensor, b: Tensor) -> Tensor:
        gradient = b.new_zeros(self.shape_of(0)).index_add_(0, a, b)
        if 0 <= (padding := self.saved("padding_index")) < len(gradient):
            gradient[padding] = 0
        return gradient


class Elementwise(Rule):
    """A weight that multiplies A entry by entry."""

    def weight_gradient(self, a: Tensor, b: Tensor) -> Tensor:
        return self.bias_gradient(a * b)


class LayerNorm(Elementwise):
    weight, bias = 1, 2

    @cached_property
    def inputs(self) -> Tensor:
        centred = self.saved("input").detach() - self.saved("mean").detach()
        return self.rows(centred.mul_(self.saved("scale").detach()))

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.reshape(-1, math.prod(self.saved("shape")))


class RMSNorm(Elementwise):
    weight = 1

    @cached_property
    def inputs(self) -> Tensor:
        inputs = self.rows(self.saved("input").detach())
        return inputs * self.saved("scale").detach().reshape(-1, 1)

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.reshape(-1, math.prod(self.saved("shape")))


class GroupNorm(Elementwise):
    weight, bias = 1, 2

    @cached_property
    def inputs(self) -> Tensor:
        inputs = self.saved("input").detach()
        mean, scale = (self.saved(name).detach()[..., None] for name in ("mean", "scale"))
        return ((inputs.reshape(*mean.shape[:2], -1) - mean) * scale).view(inputs.shape)

    def bias_gradient(self, b: Tensor) -> Tensor:
        return b.sum(dim=0).reshape(b.shape[1], -1).sum(dim=1)


class BatchNorm(GroupNorm):
    """In training it mixes the samples of the layers below it, but not its own."""

    @cached_property
    def inputs(self) -> Tensor:
        training = self.saved("training")
        mean, variance = (None if training else self.saved(s) for s in ("mean", "variance"))
        inputs = self.saved("input").detach()
        return F.batch_norm(inputs, mean, variance, training=training, eps=self.saved("epsilon"))


class Broadcast(Elementwise):
    """A tensor that is repeated over the samples, such as a bias or a table of positions."""

    def __init__(self, node: Any, position: int) -> None:
        super().__init__(node)
        self._output = torch.Size(internals.form_of(node).shape)
        self._operand_shape = self.shape_of(position)

    def applies(self) -> bool:
        return self._operand_shape.numel() < self._output.numel()

    @cached_property
    def _axis(self) -> int:
        """The samples can only be along the dimensions that repeat. This is the first of them."""
        padded = (1,) * (len(self._output) - len(self._operand_shape)) + self._operand_shape
        return next(axis for axis, size in enumerate(padded) if size < self._output[axis])

    @cached_property
    def _merged(self) -> int:
        """How many leading dimensions all repeat, and so are rows alike."""
        return max(len(self._output) - len(self._operand_shape), 1)

    def rows(self, gradient: Tensor) -> Tensor:
        return gradient.movedim(self._axis, 0).flatten(0, self._merged - 1)

    def bias_gradient(self, b: Tensor) -> Tensor:
        return b.sum(dim=0).unsqueeze(self._axis).sum_to_size(self._operand_shape)


class Shift(Broadcast):
    def __init__(self, node: Any, position: int) -> None:
        super().__init__(node, position)
        self.bias = position


class Scale(Broadcast):
    def __init__(self, node: Any, position: int) -> None:
        super().__init__(node, position)
        self.weight, self.source = position, ("right", "left")[position]

    def applies(self) -> bool:
        return super().applies() and Rule.applies(self)

    @cached_property
    def inputs(self) -> Tensor:
        return self.rows(readable(self.saved(self.source)).detach().expand(self._output))


RULES: dict[str, type[Rule]] = {
    internals.ADDMM: Linear,
    internals.MM: MatrixProduct,
    internals.MV: VectorProduct,
    internals.CONVOLUTION: Convolution,
    internals.EMBEDDING: Embedding,
    internals.LAYER_NORM: LayerNorm,
    internals.GROUP_NORM: GroupNorm,
    internals.BATCH_NORM: BatchNorm,
    **dict.fromkeys(internals.GPU_BATCH_NORMS, BatchNorm),
    internals.FUSED_LINEAR: FusedLinear,
    internals.FUSED_LINEAR_SLOPE: FusedProduct,
    internals.FUSED_RMS_NORM: RMSNorm,
}
#: These take the repeated tensor at any position.
BROADCASTS: dict[str, type[Broadcast]] = {
    internals.ADD: Shift,
    internals.EXPAND: Shift,
    internals.MUL: Scale,
}
