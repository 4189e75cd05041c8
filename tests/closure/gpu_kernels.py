"""Operations that only a GPU has, written for the CPU. With them, autograd builds a GPU's graph."""

from contextlib import contextmanager

import torch

aten = torch.ops.aten


def linear(x, weight, bias=None):
    product = x.matmul(weight.t())
    return product if bias is None else product + bias


def linear_backward(x, gradient, weight, wanted):
    inputs, outputs = (each.reshape(-1, each.shape[-1]) for each in (x, gradient))
    return gradient.matmul(weight), outputs.t().mm(inputs), outputs.sum(dim=0)


def cudnn_batch_norm(x, *arguments):
    return *aten.native_batch_norm(x, *arguments), x.new_empty(0, dtype=torch.uint8)


def cudnn_batch_norm_backward(x, gradient, *arguments):
    *saved, epsilon, _reserve = arguments
    return aten.native_batch_norm_backward(gradient, x, *saved, True, epsilon, [True] * 3)


def _fused_rms_norm(x, shape, weight, epsilon):
    squares = x.square().mean(dim=list(range(-len(shape), 0)), keepdim=True)
    scale = (squares + (epsilon or torch.finfo(x.dtype).eps)).rsqrt()
    return x * scale * weight, scale


def _fused_rms_norm_backward(gradient, x, shape, scale, weight, wanted):
    unit, pulled = x * scale, gradient * weight
    along = (pulled * unit).mean(dim=list(range(-len(shape), 0)), keepdim=True)
    return (pulled - along * unit) * scale, (gradient * unit).sum_to_size(weight.shape)


def batch_norm(x, weight, bias, mean, variance, training, momentum, epsilon, _cudnn):
    """As on CUDA, only a BatchNorm with parameters goes to cuDNN."""
    operation = torch.native_batch_norm if weight is None else torch.cudnn_batch_norm
    return operation(x, weight, bias, mean, variance, training, momentum, epsilon)[0]


_FORWARD = linear, cudnn_batch_norm, _fused_rms_norm
_BACKWARD = linear_backward, cudnn_batch_norm_backward, _fused_rms_norm_backward
KERNELS = {f.__name__: f for f in (*_FORWARD, *_BACKWARD) if hasattr(aten, f.__name__)}
if "_fused_rms_norm_backward" not in KERNELS:
    KERNELS.pop("_fused_rms_norm", None)


def register(library, key):
    for name, kernel in KERNELS.items():
        library.impl(name, kernel, key)
    library.impl("batch_norm", batch_norm, f"Autograd{key}")


@contextmanager
def gpu_graphs():
    with torch.library._scoped_library("aten", "IMPL") as library:
        register(library, "CPU")
        yield
