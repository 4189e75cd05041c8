"""The shape of a closure's result, and its flat form."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..limits import FEW_PIECES
from .labels import as_array, distinct
from .masks import kept_entries, sample_weights
from .wrappers import Constrained, Limit, Weighted, WithJacobian

EMPTY = "the closure returned no pieces: its result is empty, or all its weights are zero."
Shape = tuple[int, ...]


class NoPieces(ValueError):
    """An error on a full batch. On a minibatch there is just nothing to learn."""

    def __init__(self, message: str = EMPTY, partly: bool = False) -> None:
        super().__init__(message)
        #: Whether other terms or constraints were there.
        self.partly = partly


@dataclass(frozen=True)
class Exposed:
    """An `AtMost` among the inequalities. Its rows are h's pieces, and last, minus the limit."""

    rows: slice
    #: The `Term` of h.
    objective: Any

    @property
    def pieces(self) -> slice:
        return slice(self.rows.start, self.head)

    @property
    def head(self) -> int:
        """The row that stands for the constraint."""
        return self.rows.stop - 1

    def excess(self, constraints: np.ndarray) -> float:
        return self.objective.value(constraints[self.pieces]) + constraints[self.head]


@dataclass(frozen=True, eq=False)
class Annotations:
    """What the shapes do not tell of each piece. It compares by value, so never write to it."""

    sample_weights: np.ndarray
    #: Whether the piece starts a row of its tensor's last dimension.
    row_starts: np.ndarray

    def __getitem__(self, pieces: slice) -> Annotations:
        return Annotations(self.sample_weights[pieces], self.row_starts[pieces])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Annotations) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[bytes, bytes]:
        return self.sample_weights.tobytes(), self.row_starts.tobytes()


@dataclass(frozen=True)
class Removal:
    """The pieces of weight 0, which a layout leaves out."""

    #: The shapes of the tensors as the closure returned them.
    shapes: tuple[Shape, ...]
    #: A byte for each of their entries, 1 if it stayed. Unlike an array, it compares by value.
    mask: bytes

    @property
    def kept(self) -> np.ndarray:
        return np.frombuffer(self.mask, bool)


@dataclass(frozen=True)
class Layout:
    """The shapes of the tensors that a closure returned, and what held them."""

    shapes: tuple[Shape, ...]
    container: type | None = None
    #: How many of the tensors each entry of the container holds, if any entry is a list itself.
    nesting: tuple[int, ...] | None = None
    #: None if no piece has a sample weight, and the shapes tell the rows.
    annotations: Annotations | None = None
    removal: Removal | None = None
    #: Whether the last two tensors are the inequalities and the equalities.
    constrained: bool = False
    limits: tuple[Exposed, ...] = field(default=(), compare=False)

    @staticmethod
    def of_samples(count: int, weights: np.ndarray | None = None) -> Layout:
        """Return the layout of one vector, with these sample weights if any."""
        notes = None if weights is None else Annotations(weights.copy(), np.arange(count) == 0)
        return Layout(((count,),), annotations=notes)

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each tensor lies among the flat pieces."""
        return [slice(end - size, end) for size, end in zip(self.sizes, accumulate(self.sizes))]

    @property
    def is_weighted(self) -> bool:
        """Whether the pieces have sample weights of their own, though these may all be equal."""
        return self.annotations is not None

    @property
    def sample_weights(self) -> np.ndarray:
        notes = self.annotations
        return np.ones(sum(self.sizes)) if notes is None else notes.sample_weights

    @property
    def row_starts(self) -> np.ndarray:
        """Whether each piece starts a row of its tensor's last dimension."""
        if self.annotations is not None:
            return self.annotations.row_starts
        starts = [np.arange(math.prod(s)) % (s[-1] or 1 if s else 1) == 0 for s in self.shapes]
        return np.concatenate([np.zeros(0, bool), *starts])

    @property
    def needs_annotations(self) -> bool:
        """Whether something would be lost by keeping only the sizes."""
        return self.is_weighted or any(len(shape) > 1 for shape in self.shapes)

    @property
    def constraints(self) -> tuple[int, int]:
        """The numbers of inequalities and equalities."""
        return (self.shapes[-2][0], self.shapes[-1][0]) if self.constrained else (0, 0)

    @property
    def kept(self) -> np.ndarray | None:
        """If any were removed: which of the closure's pieces and constraints stayed."""
        if self.removal is None:
            return None
        return np.append(self.removal.kept, np.ones(sum(self.constraints), bool))

    @property
    def without_constraints(self) -> Layout:
        """The layout of the objective's own pieces."""
        if not self.constrained:
            return self
        notes = self.annotations and self.annotations[: sum(self.sizes[:-2])]
        return replace(self, shapes=self.shapes[:-2], annotations=notes, constrained=False)

    def unflatten(self, flat: Tensor) -> Tensor | list[Tensor] | tuple[Tensor, ...]:
        shapes = self.shapes
        if self.removal is not None:
            shapes, kept = self.removal.shapes, torch.from_numpy(self._places).to(flat.device)
            flat = flat.new_zeros(len(self.removal.kept)).index_copy_(0, kept, flat)
        if self.container is None:
            return flat if len(shapes[0]) == 1 else flat.view(shapes[0])
        parts = [p.view(s) for p, s in zip(flat.split([math.prod(s) for s in shapes]), shapes)]
        return parts if self.container is list else tuple(parts)

    def split(self, count: int) -> list[Layout]:
        """Return a layout for each entry if there are `count` entries, or else for each tensor."""
        by_entry = self.nesting is not None and len(self.nesting) == count
        lengths = self.nesting if by_entry and self.nesting else (1,) * len(self.shapes)
        starts, layouts = np.cumsum([0, *self.sizes]), []
        for k, end in zip(lengths, np.cumsum(lengths)):
            notes = self.annotations and self.annotations[starts[end - k] : starts[end]]
            layouts.append(
                Layout(self.shapes[end - k : end], None if k == 1 else list, None, notes)
            )
        return layouts

    def name_piece(self, index: int) -> str:
        """Describe a flat index in the terms of the closure's result."""
        inequalities, equalities = self.constraints
        if (beyond := index - (sum(self.sizes) - inequalities - equalities)) >= 0:
            for limit in self.limits:
                if limit.rows.start <= beyond < limit.rows.stop:
                    inside = f"piece {beyond - limit.rows.start}"
                    return f"{'the limit' if beyond == limit.head else inside} of an AtMost"
            if beyond < inequalities:
                beyond -= sum(e.head - e.rows.start for e in self.limits if e.head < beyond)
            kind = "inequality" if beyond < inequalities else "equality"
            return f"{kind} constraint {beyond if beyond < inequalities else beyond - inequalities}"
        if self.removal is not None:
            return Layout(self.removal.shapes, self.container).name_piece(int(self._places[index]))
        ends = np.cumsum(self.sizes)
        part = int(np.searchsorted(ends, index, side="right"))
        shape = self.shapes[part]
        if self.container is None and len(shape) <= 1:
            return f"piece {index}"
        position = np.unravel_index(index - ends[part] + self.sizes[part], shape)
        path = "" if self.container is None else f"[{part}]"
        path += str([int(i) for i in position]) if shape else ""
        return f"piece {index} (result{path})"

    @property
    def _places(self) -> np.ndarray:
        assert self.removal is not None
        return np.flatnonzero(self.removal.kept)


def flatten_result(result: object) -> tuple[Tensor, Layout]:
    """Check a closure's result, and concatenate it without leaving the graph."""
    if isinstance(result, Tensor) and result.ndim == 1 and result.is_floating_point():
        return result, _of_vector(result.shape[0])
    if isinstance(result, Constrained):
        return _with_constraints(result)
    entries = _entries_in(result)
    parts = [each if isinstance(each, Tensor) else each.pieces for each in entries]
    container, nesting = None, None
    if isinstance(result, (list, tuple)):
        flat, container = _joined(parts), list if isinstance(result, list) else tuple
        if any(isinstance(each, (list, tuple)) for each in result):
            nesting = tuple(len(_entries_in(each)) for each in result)
    else:
        flat = parts[0] if parts[0].ndim == 1 else parts[0].reshape(-1)
    layout = Layout(tuple(tuple(part.shape) for part in parts), container, nesting)
    if any(isinstance(each, Weighted) for each in entries):
        return _with_weights(flat, layout, entries)
    return flat, layout


def named_losses(losses: Mapping[Any, Any]) -> tuple[np.ndarray, Tensor]:
    """Return a dict's sorted keys, and its losses as a vector in that order."""
    for key, loss in losses.items():
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.is_floating_point()):
            is_tensor = isinstance(loss, Tensor)
            got = f"{loss.dtype} of shape {tuple(loss.shape)}" if is_tensor else type(loss).__name__
            raise TypeError(
                f"a dict of losses must hold one floating-point tensor of one number under each "
                f"key, but {key!r} has a {got}. Take each loss's mean, and keep its graph."
            )
    if not any(all(isinstance(key, kind) for key in losses) for kind in (str, Integral)):
        raise TypeError(
            f"the keys of a dict of losses must be all strings or all integers, got {list(losses)}."
        )
    keys = sorted(losses)
    return distinct(as_array(keys))[0], _joined([losses[key] for key in keys])


@lru_cache(maxsize=64)
def _of_vector(count: int) -> Layout:
    return Layout.of_samples(count)


def _with_weights(
    flat: Tensor, layout: Layout, entries: list[Tensor | Weighted]
) -> tuple[Tensor, Layout]:
    weights = [
        sample_weights(each.weights, shape) if isinstance(each, Weighted) else np.ones(each.numel())
        for each, shape in zip(entries, layout.shapes)
    ]
    joined = np.concatenate(weights)
    if (kept := joined > 0).all():
        return flat, replace(layout, annotations=Annotations(joined, layout.row_starts))
    rows = layout.row_starts.cumsum()[kept]
    notes = Annotations(joined[kept], np.diff(rows, prepend=0) > 0)
    shapes = tuple(
        s if w.all() else (int(np.count_nonzero(w)),) for s, w in zip(layout.shapes, weights)
    )
    removal = Removal(layout.shapes, kept.tobytes())
    layout = replace(layout, shapes=shapes, annotations=notes, removal=removal)
    return kept_entries(flat, kept), layout


def _with_constraints(result: Constrained) -> tuple[Tensor, Layout]:
    if isinstance(result.pieces, Constrained):
        raise TypeError("Constrained cannot hold another. Give it lists of constraints instead.")
    if any(isinstance(part, Limit) for part in as_given(result.equalities)):
        raise TypeError("AtMost belongs among the inequalities, and not the equalities.")
    flat, layout = flatten_result(result.pieces)
    sides = [constraint_vector(getattr(result, n), n, flat) for n in ("inequalities", "equalities")]
    if flat.requires_grad:
        _warn_of_constants(result)
    if (notes := layout.annotations) is not None:
        ones = np.ones(sum(map(len, sides)), bool)
        notes = Annotations(
            np.append(notes.sample_weights, ones), np.append(notes.row_starts, ones)
        )
    shapes = (*layout.shapes, *((len(side),) for side in sides))
    return _joined([flat, *sides]), replace(
        layout, shapes=shapes, annotations=notes, constrained=True
    )


def _warn_of_constants(result: Constrained) -> None:
    for kind, given in ("inequality", result.inequalities), ("equality", result.equalities):
        for index, part in enumerate(constraint_parts(given)):
            if not part.requires_grad and (part > 0 if kind == "inequality" else part != 0).any():
                warnings.warn(
                    f"tensor {index} of the {kind} constraints is broken, but has no gradient, so "
                    "no step can mend it. For a count or a rate, limit a smooth stand-in such as a "
                    "mean of sigmoids.",
                    stacklevel=2,
                )


def with_limits_exposed(result: Any) -> tuple[Any, tuple[Exposed, ...]]:
    """Lay the pieces inside each `AtMost` open, as rows among the inequalities."""
    if not isinstance(result, Constrained):
        return result, ()
    parts = list(as_given(result.inequalities))
    if not any(isinstance(part, Limit) for part in parts):
        return result, ()
    limits, start = [], 0
    for index, part in enumerate(parts):
        if isinstance(part, Limit) and (found := part._exposed()) is not None:
            parts[index] = part = found[0]
            limits.append(Exposed(slice(start, start + len(part)), found[1]))
        start += part.numel() if isinstance(part, Tensor) else 1
    return replace(result, inequalities=parts), tuple(limits)


def as_given(constraints: object) -> Sequence[Any]:
    """Return one side of a `Constrained` as a sequence."""
    if isinstance(constraints, (list, tuple)):
        return constraints
    return [] if constraints is None else [constraints]


def constraint_parts(given: object) -> Sequence[Any]:
    return [part._excess if isinstance(part, Limit) else part for part in as_given(given)]


def constraint_vector(given: object, name: str, like: Tensor) -> Tensor:
    parts = constraint_parts(given)
    for part in parts:
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            got = part.dtype if isinstance(part, Tensor) else type(part).__name__
            raise TypeError(
                f"the {name} must be a floating-point tensor or a list of them, got {got}. "
                "For a <= b or a == b, write a - b."
            )
    return _joined(parts) if parts else like.new_zeros(0)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) > FEW_PIECES and (whole := _common_base(parts)) is not None:
        return whole
    vectors = [p if p.ndim == 1 else p.reshape(-1) for p in parts]
    return (
        torch.cat([v.to(parts[0].device) for v in vectors])
        if parts
        else torch.empty(0, device="cpu")
    )


def _common_base(parts: Sequence[Tensor]) -> Tensor | None:
    """Return the tensor whose rows these are, if any. That spares autograd a node for each."""
    base, offset = internals.base_of(parts[0]), 0
    # A parameter may be a view of a tensor that has no gradient.
    if not (isinstance(base, Tensor) and base.requires_grad) or base.dtype != parts[0].dtype:
        return None
    for part in parts:
        alike = internals.base_of(part) is base and part.grad_fn is not None
        if not (alike and part.is_contiguous() and part.storage_offset() == offset):
            return None
        offset += part.numel()
    return base.view(-1)[:offset] if base.is_contiguous() and not base.storage_offset() else None


def _entries_in(result: object) -> list[Tensor | Weighted]:
    if isinstance(result, Tensor):
        if not result.is_floating_point():
            raise TypeError(
                f"the closure returned a tensor of dtype {result.dtype}, but pieces must be real "
                "floating-point losses. Integers and booleans, such as error counts, have no "
                "gradient."
            )
        return [result]
    if isinstance(result, Weighted):
        if not (isinstance(result.pieces, Tensor) and _entries_in(result.pieces)):
            raise TypeError(f"Weighted takes one tensor, got a {type(result.pieces).__name__}.")
        return [result]
    if isinstance(result, (list, tuple)):
        return [tensor for part in result for tensor in _entries_in(part)]
    if isinstance(result, Mapping):
        return [named_losses(result)[1]]
    if result is None:
        raise TypeError("the closure returned None. Return the tensor of piece losses.")
    if isinstance(result, Constrained):
        raise TypeError("Constrained must be the closure's whole result, not a part of it.")
    if isinstance(result, Limit):
        raise TypeError("AtMost is a constraint: return Constrained(pieces, [AtMost(...)]).")
    if isinstance(result, WithJacobian):
        raise TypeError(
            "WithJacobian must be the closure's whole result. For constraints, write "
            "WithJacobian(Constrained(...), jacobian), with their rows after the pieces'."
        )
    raise TypeError(
        f"the closure returned a {type(result).__name__}, but pieces must be a tensor, or a list, "
        "tuple or dict of tensors. Return them with their graph: no .item(), float() or .numpy()."
    )
