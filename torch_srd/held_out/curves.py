"""The checks of `fit`, in TensorBoard."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ..dashboard import Lines, write_page
from .evaluation import Report

_FIGURES = {
    "validation": "objective",
    "metric": "metric",
    "violation": "violation of the limits",
    "weight_decay": "weight decay",
}
_REPORTS = {"validation": "loss of each group", "metric": "metric of each group"}


def log_check(
    writer: Any, step: int, figures: Mapping[str, float], reports: Mapping[str, Report], first: bool
) -> None:
    """The groups share their runs, and so their colours, with the optimizer's curves."""
    groups = Lines(writer, "srd_groups")
    for name, figure in figures.items():
        writer.add_scalar(f"srd_fit/{name}", figure, step)
    for name, report in reports.items():
        worst_first = sorted(report.means.items(), key=lambda row: -row[1])
        groups.add(f"srd_fit_{name}", dict(worst_first), step)
    if first:
        charts = {_FIGURES[n]: re.escape(f"srd_fit/{n}") for n in _FIGURES if n in figures}
        charts |= {_REPORTS[n]: groups.pattern(f"srd_fit_{n}") for n in reports if reports[n].means}
        write_page(writer, "srd_fit", {"fit, on the validation data": charts})
