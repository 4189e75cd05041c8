"""Groups for all rows, from the few rows whose groups are known."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from ..pieces.labels import as_array
from ..tensors import host_by_default
from .logistic import fit_classifier

_FEW_ROWS = 10
# Two groups are told apart if their held-out AUC is this many standard errors above a half.
_SIGNIFICANCE = 2.0
_MOST_NAMED = 5
_BLOCK_NUMBERS = 1 << 22


def infer_groups(features: Any, labelled_features: Any, labelled_groups: Any, seed: int = 0) -> Any:
    """Return a group for each row of `features`, from rows whose groups are known.

    A logistic regression is fitted to the labelled rows, and each group is *drawn* from its
    probabilities. The likeliest group would leave a small group with its clearest rows, or none.

    Args:
        features: a tensor, array or DataFrame, with one row for each sample. Further dimensions are
            flattened, and a DataFrame's text and categories are one-hot encoded. Include the
            samples' targets: a spurious attribute is much easier to tell with them.
        labelled_features: the same columns, for the rows whose groups are known.
        labelled_groups: their groups, in any form that `group_means` takes. The result has the
            same form.
        seed: for the draws. No global random state is used.
    """
    generator = np.random.default_rng(check_count("seed", seed, at_least=0))
    rows, labelled = _feature_matrices(features, labelled_features)
    columns = _columns_of(labelled_groups, len(labelled))
    codes = np.stack([column.codes for column in columns], axis=1)
    groups, examples, classes, counts = np.unique(
        codes, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if len(groups) < 2:
        raise ValueError(
            f"labelled_groups holds only the group {_name(columns, groups[0])}, so there is "
            "nothing to tell apart. Label some rows of every group."
        )
    classes = classes.ravel()
    names = [_name(columns, group) for group in groups]
    if isinstance(labelled_groups, Mapping) or _is_frame(labelled_groups) or len(columns) == 1:
        _warn_of_missing_groups(columns, groups)
    _warn_of_few_rows(names, counts)
    with torch.no_grad(), host_by_default():
        classifier = fit_classifier(_checked("labelled_features", labelled), torch.tensor(classes))
        blocks = rows.split(max(_BLOCK_NUMBERS // rows.shape[1], 1))
        logits = torch.cat([classifier.logits(_checked("features", block)) for block in blocks])
    _warn_of_confusion(names, classes, classifier.held_out_logits.numpy())
    # Gumbel noise makes the largest logit a draw from the softmax.
    drawn = (logits.numpy() + generator.gumbel(size=logits.shape)).argmax(axis=1)
    return _rows_of(labelled_groups, examples[drawn], features)


def _is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc")


def _is_frame(data: Any) -> bool:
    return _is_pandas(data) and data.ndim == 2


def _feature_matrices(features: Any, labelled_features: Any) -> tuple[Tensor, Tensor]:
    if _is_frame(features) and _is_frame(labelled_features):
        if odd := set(features.columns) ^ set(labelled_features.columns):
            raise ValueError(
                "features and labelled_features must have the same columns, but only one has "
                f"{_listed(sorted(map(repr, odd)))}."
            )
        features, labelled_features = (
            _one_hot(frame, labelled_features) for frame in (features, labelled_features)
        )
    rows, labelled = _matrix("features", features), _matrix("labelled_features", labelled_features)
    if not labelled.numel():
        raise ValueError(f"labelled_features is empty: its shape is {tuple(labelled.shape)}.")
    if rows.shape[1] != labelled.shape[1]:
        raise ValueError(
            f"features has {rows.shape[1]} numbers in each row, and labelled_features has "
            f"{labelled.shape[1]}. Give the same columns in both."
        )
    return rows, labelled


def _one_hot(frame: Any, labelled: Any) -> np.ndarray:
    """A value that no labelled row has gets no column."""
    parts = [np.zeros((len(frame), 0))]
    for name, known in labelled.items():
        if known.dtype.kind in "biuf":
            parts.append(frame[name].to_numpy(float, na_value=math.nan)[:, None])
        elif known.dtype.kind in "mM":
            parts.append((frame[name] - known.min()).dt.total_seconds().to_numpy()[:, None])
        else:
            values = known.astype(object).factorize()[1]
            places = values.get_indexer(frame[name].astype(object))
            parts.append(places[:, None] == np.arange(len(values)))
    return np.concatenate(parts, axis=1)


def _matrix(name: str, features: Any) -> Tensor:
    if not isinstance(features, Tensor):
        try:
            array = np.asarray(features)
            features = torch.from_numpy(
                np.array(array, np.result_type(array, np.float32), order="C")
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be one tensor, array or DataFrame of numbers, with a row for each "
                f"sample, got a {type(features).__name__} that is not. Join several with "
                "torch.column_stack. Text needs DataFrames for both sets of rows."
            ) from error
    if features.ndim == 0 or features.is_complex() or features.layout != torch.strided:
        raise TypeError(f"{name} must be dense and real, with a row for each sample.")
    return features.detach().reshape(len(features), math.prod(features.shape[1:]))


def _checked(name: str, features: Tensor) -> Tensor:
    features = features.cpu().double()
    if len(columns := (~features.isfinite()).any(dim=0).nonzero()):
        raise ValueError(
            f"{name} holds NaN or infinity, first in column {int(columns[0])}. Fill in the missing "
            "values."
        )
    return features


@dataclass(frozen=True)
class _Column:
    """One attribute of the labelled rows."""

    #: Each row's place among the names.
    codes: np.ndarray
    #: Every value that it may take, as a message shows it.
    names: list[str]


def _columns_of(groups: Any, count: int) -> list[_Column]:
    if isinstance(groups, Mapping) or _is_frame(groups):
        columns = [_column(values, f"{key}=") for key, values in groups.items()]
    elif getattr(groups, "ndim", 1) == 2:
        # A membership mask, each of whose patterns is a group.
        columns = [_column(values, "") for values in groups.T]
    else:
        columns = [_column(groups, "")]
    if (lengths := {len(column.codes) for column in columns}) != {count}:
        raise ValueError(
            f"labelled_features has {count} rows, and labelled_groups has "
            f"{' and '.join(map(str, sorted(lengths))) or 'none'}. Give one group for each row."
        )
    return columns


def _column(values: Any, prefix: str) -> _Column:
    if hasattr(getattr(values, "dtype", None), "categories"):
        categorical = getattr(values, "array", values)
        codes, names = np.asarray(categorical.codes), list(categorical.categories)
        if (codes < 0).any():
            raise ValueError("labelled_groups has missing values. Leave those rows out.")
    else:
        array = as_array(values)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "biuU"):
            raise TypeError(
                "labelled_groups must hold one integer or string for each row, got "
                f"{array.dtype} of shape {array.shape}. Leave out any rows whose group is missing."
            )
        distinct, codes = np.unique(array, return_inverse=True)
        names = distinct.tolist()
    return _Column(codes.astype(np.int64), [f"{prefix}{name}" for name in names])


def _rows_of(groups: Any, rows: np.ndarray, features: Any) -> Any:
    """Return these rows of the groups, in the same form, and under any index of the features."""
    if isinstance(groups, Mapping):
        return {key: _rows_of(values, rows, features) for key, values in groups.items()}
    if _is_pandas(groups):
        index = features.index if _is_pandas(features) else range(len(rows))
        return groups.iloc[rows].set_axis(index)
    if isinstance(groups, Tensor):
        return groups[torch.from_numpy(rows).to(groups.device)]
    if isinstance(groups, Sequence):
        chosen = [groups[row] for row in rows]
        return tuple(chosen) if isinstance(groups, tuple) else chosen
    return groups[rows]


def _warn_of_missing_groups(columns: Sequence[_Column], groups: np.ndarray) -> None:
    present, sizes = set(map(tuple, groups.tolist())), [len(column.names) for column in columns]
    missing = (group for group in itertools.product(*map(range, sizes)) if group not in present)
    if names := [_name(columns, group) for group in itertools.islice(missing, _MOST_NAMED + 1)]:
        _warn(f"some groups have no labelled row, so no row is given to them: {_listed(names)}.")


def _warn_of_few_rows(names: Sequence[str], counts: np.ndarray) -> None:
    if few := [f"{name} has {n}" for name, n in zip(names, counts) if n < _FEW_ROWS]:
        _warn(f"some groups have too few labelled rows to be recognised well: {_listed(few)}.")


def _warn_of_confusion(names: Sequence[str], classes: np.ndarray, logits: np.ndarray) -> None:
    """By pairs, as a target among the features tells some groups apart whatever the others do."""
    members = [logits[classes == group] for group in range(len(names))]
    judged = [group for group, rows in enumerate(members) if len(rows) >= _FEW_ROWS]
    confused = []
    for a, b in itertools.combinations(judged, 2):
        own, other = (members[group][:, a] - members[group][:, b] for group in (a, b))
        other = np.sort(other)
        below = other.searchsorted(own, "left") + other.searchsorted(own, "right")
        auc = below.mean() / (2 * len(other))
        # Mann and Whitney's test.
        error = math.sqrt((len(own) + len(other) + 1) / (12 * len(own) * len(other)))
        if auc < 0.5 + _SIGNIFICANCE * error:
            confused.append(f"{names[a]} from {names[b]}")
    if confused:
        _warn(
            "the features cannot predict the groups: on labelled rows that were held out, they do "
            f"no better than chance at telling {_listed(confused)}. Rows fall among those groups "
            "at random. Add features, such as the targets or a network's embeddings, or label more "
            "rows."
        )


def _name(columns: Sequence[_Column], group: Any) -> str:
    return repr(", ".join(column.names[code] for column, code in zip(columns, group)))


def _listed(names: Sequence[str]) -> str:
    return "; ".join(names[:_MOST_NAMED]) + ("; and more" if len(names) > _MOST_NAMED else "")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
