"""Joining the results of chunks, ranks and batches."""

import numpy as np
import torch

from torch_srd import Weighted
from torch_srd.pieces.groups import GroupSums
from torch_srd.pieces.join import Part, join
from torch_srd.pieces.layout import flatten_result


def part(result, groups=None):
    flat, layout = flatten_result(result)
    return Part(flat.double().numpy(), layout, groups or {})


def groups(labels, counts):
    return GroupSums(np.array(labels), torch.zeros(2), np.array(counts), torch.float64, False)


def test_tensors_are_concatenated_with_their_weights_and_rows():
    first = [Weighted(torch.tensor([[1.0, 2], [3, 4]]), [0, 5]), torch.tensor(8.0)]
    whole = join([part(first), part([torch.tensor([[5.0, 6, 7]]), torch.tensor(9.0)])])
    assert whole.values.tolist() == [3, 4, 5, 6, 7, 8, 9]
    assert whole.layout.shapes == ((5,), (2,))
    assert whole.layout.sample_weights.tolist() == [5, 5, 1, 1, 1, 1, 1]
    assert whole.layout.row_starts.tolist() == [1, 0, 1, 0, 0, 1, 1]
    assert [share.places.tolist() for share in whole.shares] == [[0, 1, 5], [2, 3, 4, 6]]


def test_groups_are_merged_by_label_and_shared_tensors_count_once():
    limit = torch.tensor([7.0])
    first = part([torch.tensor([1.0, 2]), limit], {0: groups([0, 4], [2, 3])})
    second = part([torch.tensor([6.0, 5]), limit], {0: groups([4, 9], [1, 1])})
    whole = join([first, second], shared=1)
    assert whole.values.tolist() == [1, 3, 5, 7]
    weights = np.array([1.0, 4, 2, 6])
    assert [share.of(weights).tolist() for share in whole.shares] == [[1, 3, 3], [1, 2, 3]]


def test_layouts_are_equal_if_their_weights_are():
    same, again, other = (part(Weighted(torch.ones(2), [1, w])).layout for w in (2, 2, 3))
    assert len({same, again, other}) == 2 and same == again
