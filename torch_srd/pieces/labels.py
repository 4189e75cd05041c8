"""Group labels, from tensors, lists and tables, as NumPy arrays of integers or names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor


def read_labels(groups: Any) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return the labels or a mask, the names if the labels index some, and the labels' order.

    The order lists an ordered categorical's labels. Without it they are in increasing order.
    """
    if isinstance(groups, Tensor):
        return as_array(groups), None, None
    if is_table(groups):
        groups = _table_as_groups(groups)
    if isinstance(groups, Mapping):
        return *combined(groups), None
    is_ordered = _is_categorical(groups) and groups.dtype.ordered
    return as_array(groups), None, _category_labels(groups) if is_ordered else None


def is_table(groups: object) -> bool:
    return hasattr(groups, "columns") and hasattr(groups, "iloc")


def _table_as_groups(table: Any) -> Any:
    """A DataFrame's columns are attributes, unless several are all boolean or all 0.0 and 1.0."""
    columns = dict(table.items())
    if len(columns) < table.shape[1]:
        raise ValueError(f"the group columns must differ in name, got {list(table.columns)}.")
    if len(columns) == 1:
        return table.iloc[:, 0]
    if {column.dtype.kind for column in columns.values()} in ({"b"}, {"f"}):
        mask = np.stack([as_array(column) for column in columns.values()], axis=1)
        if np.isin(mask, (0, 1)).all():
            return mask
    return columns


def _is_categorical(column: object) -> bool:
    return hasattr(getattr(column, "dtype", None), "categories")


def _category_labels(column: Any) -> np.ndarray:
    """Categories that are no labels themselves, such as intervals, go by how they print."""
    categories = column.dtype.categories.tolist()
    if all(isinstance(category, Integral) for category in categories):
        return np.array(categories)
    return np.array([str(category) for category in categories])


def _check_none_missing(column: Any) -> None:
    if count := int(np.asarray(column.isna()).sum()):
        name = getattr(column, "name", None)
        where = "" if name is None else f" in the column {name!r}"
        cure = (
            "If it is from pd.cut, widen the bins or set include_lowest=True. Otherwise give"
            if _is_categorical(column)
            else "Give"
        )
        raise TypeError(
            f"group labels must be all integers or all strings, but {count} of {len(column)} are "
            f"missing{where}. {cure} them a name, as with .astype('string').fillna('unknown'), or "
            "drop their rows."
        )


def as_array(groups: Any) -> np.ndarray:
    """Return booleans, numbers or strings. A pandas column counts by position, not by its index."""
    if isinstance(groups, Tensor):
        return (groups.float() if groups.is_floating_point() else groups).numpy(force=True)
    if hasattr(groups, "isna"):
        _check_none_missing(groups)
    if _is_categorical(groups):
        return _category_labels(groups)[getattr(groups, "array", groups).codes]
    if isinstance(groups, (list, tuple)) and groups and isinstance(groups[0], Tensor):
        groups = [label.tolist() for label in groups]
    array = np.asarray(groups)
    # NumPy would turn a NaN or a number among strings into a string.
    if array.dtype.kind == "O" or (array.dtype.kind == "U" and not isinstance(groups, np.ndarray)):
        array = np.asarray(groups, dtype=object)
        kinds = set(map(type, array.flat))
        if all(issubclass(kind, str) for kind in kinds):
            return array.astype(str)
        if not all(issubclass(kind, (int, np.integer, np.bool_)) for kind in kinds):
            raise TypeError(
                "group labels must be all integers or all strings, got "
                f"{' and '.join(sorted(kind.__name__ for kind in kinds))}. Give missing labels a "
                "name, as with fillna('unknown')."
            )
        return np.array(array.tolist())
    return array.astype(str) if array.dtype.kind == "S" else array


def combined(columns: Mapping[str, object]) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's place among the combinations of the columns, and their sorted names."""
    arrays = {name: as_array(column) for name, column in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1:
        raise ValueError(f"groups must hold one or more columns of one shape, got {shapes}.")
    first = next(iter(arrays.values()))
    index, titles = np.zeros(first.size, np.int64), [""]
    for name, array in arrays.items():
        if array.size and array.dtype.kind not in "biuU":
            raise TypeError(
                f"the group column {name!r} must hold integers or strings, got {array.dtype}. "
                "Put measurements into bands, as with pd.cut, or else use .astype(int)."
            )
        values, places, _ = distinct(array.ravel())
        pairs, index, _ = distinct(index * len(values) + places)
        shown = values.astype(bool) if array.dtype.kind == "b" else values
        titles = [f"{titles[p // len(values)]}, {name}={shown[p % len(values)]}" for p in pairs]
    names, ranks = np.unique(np.array([title[2:] for title in titles], str), return_inverse=True)
    return ranks[index].reshape(first.shape), names


def distinct(
    labels: np.ndarray, order: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the labels, each sample's position among them, and their counts.

    Those in `order` come first, as they do there. The others are sorted.
    """
    if order is not None:
        found, index, counts = distinct(labels)
        places = {label: place for place, label in enumerate(order.tolist())}
        first = np.argsort(
            [places.get(each, len(places)) for each in found.tolist()], kind="stable"
        )
        return found[first], first.argsort()[index], counts[first]
    if labels.dtype.kind != "U":
        labels = labels.astype(np.int64)
        # Counting beats sorting. Without its sign, a negative label is a huge one.
        if len(labels) and np.maximum.reduce(labels.view(np.uint64)) < 4 * len(labels):
            counts = np.bincount(labels)
            present = counts.nonzero()[0]
            if len(present) == len(counts):
                return present, labels, counts
            return present, (np.cumsum(counts > 0) - 1)[labels], counts[present]
    return np.unique(labels, return_inverse=True, return_counts=True)


def places_among(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each wanted label is. One that is absent gets another's place."""
    order = labels.argsort()
    return order[labels.searchsorted(wanted, sorter=order).clip(max=len(labels) - 1)]


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    filled = [part for part in parts if len(part)] or parts[:1]
    if len({part.dtype.kind == "U" for part in filled}) > 1:
        raise TypeError(
            "the group labels are strings in one batch, chunk or rank, and integers in another. "
            "Use one kind throughout."
        )
    return np.concatenate(filled)


def encoded(labels: np.ndarray) -> np.ndarray:
    """Return integers to send to other ranks: the length of the names, or 0, and then the rest."""
    if labels.dtype.kind != "U":
        return np.append(0, labels).astype(np.int64)
    return np.append(labels.itemsize // 4, np.ascontiguousarray(labels).view(np.uint32)).astype(
        np.int64
    )


def decoded(numbers: np.ndarray) -> np.ndarray:
    return numbers[1:].astype(np.uint32).view(f"U{numbers[0]}") if numbers[0] else numbers[1:]
