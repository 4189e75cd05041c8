"""A number for each parameter that shows the user's edits, those through `.data` too.

It is Σ Kⁱ hᵢ modulo 2³², where hᵢ are the bits of entry i. So the order counts, and the sum is
exact, however the tensor is split among buckets and ranks. A change of sign only reaches that
sum's highest bit, so small tensors, and a sample of each large one, have their bits mixed first.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...autodiff.shards import first_entry, summed_over_shards
from ...foreach import Bucket, Kind, buckets
from .variables import Variable

_BASE = 0x9E3779B5  # K. Since it is 5 modulo 8, its powers repeat only after 2³⁰.
_MODULUS = 1 << 32
_SMALL = 1 << 16
_STRIDE = 251  # A prime, so that the sample meets every long row and column.
_MIXED, _PLAIN = Kind(True), Kind(False)
_FORMAT_3_BLOCK = 1 << 18


def checksums(variables: Sequence[Variable]) -> Tensor:
    parts: list[tuple[Tensor, Kind, int, int]] = []
    for owner, variable in enumerate(variables):
        stored, first = variable.stored, first_entry(variable.parameter)
        if variable.parameter.numel() > _SMALL:
            parts.append((stored, _PLAIN, owner, first))
            stored, first = stored.reshape(-1)[-first % _STRIDE :: _STRIDE], -(-first // _STRIDE)
        parts.append((stored, _MIXED, owner, first))
    tensors, kinds, owners, firsts = zip(*parts)
    layout, device = buckets(tensors, kinds), tensors[0].device
    sums = [
        _part_sums(bucket, bucket.joined(tensors), kinds[bucket.places[0]] is _MIXED).to(device)
        for bucket in layout
    ]
    words = tuple([max(tensor.element_size() // 4, 1) for tensor in tensors])
    zeros, places, factors = _alignment(layout, owners, firsts, words, device)
    totals = zeros.index_add(0, places, (sums[0] if len(sums) == 1 else torch.cat(sums)) * factors)
    return summed_over_shards(totals, [variable.parameter for variable in variables])


def order_blind_checksums(variables: Sequence[Variable]) -> Tensor:
    """What format 3 stored. The first step after loading it compares these."""
    sums = []
    for variable in variables:
        bits = variable.entries.reshape(-1).view(torch.int32)
        whole = bits.sum(dtype=torch.int32) if len(bits) > _FORMAT_3_BLOCK else 0
        sums.append((bits[:_FORMAT_3_BLOCK].sum() + whole).to(variables[0].entries.device))
    return summed_over_shards(torch.stack(sums), [variable.parameter for variable in variables])


def _part_sums(bucket: Bucket, vector: Tensor, mixes: bool) -> Tensor:
    """Return each part's sum, with i counted from the bucket's start."""
    bits = (vector.float() if vector.element_size() < 4 else vector.contiguous()).view(torch.int32)
    if not len(bits):
        return bits.new_zeros(len(bucket.sizes))
    powers = _powers((len(bits) - 1).bit_length(), bits.device)[: len(bits)]
    terms = (bits >> 16).bitwise_xor_(bits).mul_(powers) if mixes else bits * powers
    if len(bucket.sizes) == 1:
        return terms.sum(0, keepdim=True, dtype=torch.int32)
    edges, is_filled = _edges(bucket, len(bits) // len(vector), bits.device)
    if bits.is_cpu:
        sums = np.zeros(len(is_filled), np.int32)
        sums[is_filled] = np.add.reduceat(terms.numpy(), edges.numpy()[:-1][is_filled], 0, np.int32)
        return torch.from_numpy(sums)
    running = torch.nn.functional.pad(terms, (1, 0)).cumsum(0, dtype=torch.int32)
    return running.index_select(0, edges).diff()


@lru_cache(maxsize=32)
def _powers(log_length: int, device: torch.device) -> Tensor:
    factors = np.full(1 << log_length, _BASE, np.uint32)
    return torch.from_numpy(factors.cumprod(dtype=np.uint32).view(np.int32)).to(device)


@lru_cache(maxsize=4096)
def _edges(bucket: Bucket, words: int, device: torch.device) -> tuple[Tensor, np.ndarray]:
    edges = words * np.cumsum([0, *bucket.sizes])
    return torch.from_numpy(edges).to(device), np.diff(edges) > 0


@lru_cache(maxsize=32)
def _alignment(
    layout: tuple[Bucket, ...],
    owners: tuple[int, ...],
    firsts: tuple[int, ...],
    words: tuple[int, ...],
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return zeros, each part's tensor, and the power that makes i count from that one's start."""
    places, factors = [], []
    for bucket in layout:
        shift = 0 if bucket.rows is None else bucket.rows.start * bucket.shapes[0][1:].numel()
        for place, size in zip(bucket.places, bucket.sizes):
            places.append(owners[place])
            factors.append(pow(_BASE, words[place] * (firsts[place] + shift), _MODULUS))
            shift -= size
    arrays = np.zeros(max(owners) + 1, np.uint32), np.array(factors, np.uint32)
    zeros, powers = (torch.from_numpy(array.view(np.int32)).to(device) for array in arrays)
    return zeros, torch.tensor(places, device=device), powers
