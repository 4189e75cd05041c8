"""Carries a data set's group labels past a Hugging Face collator, and between processes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..pieces.labels import as_array

# Accelerate joins and splits batches only if they are tensors of one width.
_NAME_BYTES = 256


@dataclass
class KeepGroups:
    """Collators drop or refuse strings, so the labels go around them, and come out under `key`."""

    collate: Callable[[list[dict[str, Any]]], Any]
    column: str
    key: str

    def __call__(self, rows: list[dict[str, Any]]) -> Any:
        batch = self.collate([{k: v for k, v in row.items() if k != self.key} for row in rows])
        if self.column in rows[0]:
            batch = {**batch, self.key: _as_tensor([row[self.column] for row in rows])}
        return batch

    @property
    def tokenizer(self) -> Any:
        """`Trainer` saves it with the model."""
        return getattr(self.collate, "tokenizer", None)


def _as_tensor(labels: list[Any]) -> Tensor:
    array = as_array(labels)
    if array.dtype.kind != "U":
        return torch.from_numpy(array.astype(np.int64) if array.dtype.kind == "u" else array)
    names = np.char.encode(array, errors="surrogatepass")
    padded = names.astype(f"S{max(names.itemsize, _NAME_BYTES)}")
    return torch.from_numpy(padded[..., None].view(np.uint8))


def labels_in(column: Any) -> Any:
    if not (isinstance(column, Tensor) and column.ndim > 1):
        return column
    if column.dtype != torch.uint8:
        # One boolean a row makes two groups. As a mask it would drop the False rows.
        return column.squeeze(-1)
    names = np.ascontiguousarray(column.numpy(force=True)).view(f"S{column.shape[-1]}")[..., 0]
    return np.char.decode(names, errors="surrogatepass")
