"""Any edit changes a tensor's checksum, and no other's."""

import numpy as np
import pytest
import torch

from torch_srd.methods.minibatch.checksums import checksums
from torch_srd.methods.minibatch.variables import Variable


def of(tensors):
    return checksums([Variable(0, t, t, t, None, 1.0, 0.0, 0.0) for t in tensors]).tolist()


def swap(t):
    t[-1, -2:] = t[-1, -2:].flip(0)


EDITS = {
    "two entries swapped": swap,
    "rows rolled": lambda t: t.copy_(t.roll(1, 0)),
    "columns flipped": lambda t: t.copy_(t.flip(1)),
    "negated": lambda t: t.neg_(),
    "a row negated": lambda t: t[3].neg_(),
    "a column negated": lambda t: t[:, 3].neg_(),
    "doubled": lambda t: t.mul_(2),
    "one last digit": lambda t: t[2, 1].mul_(1 + torch.finfo(t.dtype).eps),
}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(4, 6), (512, 600)])
def test_an_edit_shows_in_its_own_tensor(shape, dtype):
    tensors = [torch.randn(each).to(dtype) for each in ((3,), shape, (), (0,), (5, 2))]
    before = of(tensors)
    for name, edit in EDITS.items():
        edit(edited := tensors[1].clone())
        changed = np.not_equal(of([tensors[0], edited, *tensors[2:]]), before)
        assert changed.tolist() == [False, True, False, False, False], name


def test_neither_the_neighbours_nor_the_layout_matter(monkeypatch):
    tensors = [torch.randn(7), torch.randn(30, 10, 16, 16), torch.randn(5, 9).double()]
    expected = [of([tensor])[0] for tensor in tensors]
    tensors[1] = tensors[1].contiguous(memory_format=torch.channels_last)
    assert of(tensors) == expected
    monkeypatch.setattr("torch_srd.foreach._CPU_BUCKET", 20)
    assert of(tensors) == expected
