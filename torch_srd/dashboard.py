"""How curves are laid out in TensorBoard: a run for each group, and the Custom Scalars page."""

from __future__ import annotations

import heapq
import os
import re
import zlib
from collections.abc import Mapping
from typing import Any

Label = int | str
#: The titles and tags of each section's charts.
Page = dict[str, dict[str, str]]

# More lines than this cannot be read in one chart.
MOST_LINES = 20
# File systems allow 255 bytes, and a character takes up to four.
_LONGEST_NAME = 60
_UNFIT_FOR_A_FOLDER = re.compile(r'[/\\:*?"<>|%]|[. ]$')


class Lines:
    """Charts with one line for each label.

    TensorBoard colours a line by its run. So each label is a run, in a folder under the writer's,
    and has the same colour in every chart. Each curve is also in the writer's own run, as a chart
    by itself. That serves writers without folders, and labels that are too many for a line.
    """

    def __init__(self, writer: Any, family: str) -> None:
        self._writer, self._family = writer, family

    def add(self, chart: str, values: Mapping[Label, float], step: int) -> None:
        """The labels that matter most come first."""
        for label, value in values.items():
            self._writer.add_scalar(f"{chart}/{_tag(label)}", value, step)
        if values and self._has_runs:
            self._open_runs(list(values), step)
            for label, value in values.items():
                if (run := self._writer.all_writers.get(self._folder(label))) is not None:
                    run.add_scalar(f"{self._family}/{chart}", value, step)

    def pattern(self, chart: str) -> str:
        """The tags of a chart's lines."""
        if self._has_runs:
            return re.escape(f"{self._family}/{chart}")
        return re.escape(chart) + "/.*"

    @property
    def _has_runs(self) -> bool:
        # A SummaryWriter flushes and closes whatever is in this table, as for its own add_scalars.
        return hasattr(self._writer, "get_logdir") and hasattr(self._writer, "all_writers")

    def _folder(self, label: Label) -> str:
        name = _UNFIT_FOR_A_FOLDER.sub(lambda found: f"%{ord(found[0]):02X}", _tag(label)) or "%"
        if len(name) > _LONGEST_NAME:
            name = f"{name[: _LONGEST_NAME - 9]}~{zlib.crc32(name.encode()):08x}"
        return os.path.join(self._writer.get_logdir(), self._family, name)

    def _open_runs(self, labels: list[Label], step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        runs = self._writer.all_writers
        new = [folder for folder in map(self._folder, labels) if folder not in runs]
        if not new:
            return
        root = os.path.dirname(new[0])
        count = sum(os.path.dirname(folder) == root for folder in runs)
        if len(labels) >= MOST_LINES or count + len(new) > MOST_LINES:
            # The first step's worst groups are chance. One line for each doubling of the steps
            # leaves room for those that turn out to be the worst.
            new = new[:1] if count < min(step.bit_length(), MOST_LINES) else []
        for folder in new:
            runs[folder] = SummaryWriter(folder)


def largest(values: Mapping[Label, float]) -> dict[Label, float]:
    """As many as a chart can show, from the largest down."""
    return dict(heapq.nlargest(MOST_LINES, values.items(), key=lambda row: row[1]))


def write_page(writer: Any, name: str, page: Page) -> None:
    """TensorBoard reads one layout from each run and merges them, so ours is a run of its own."""
    layout = {
        section: {title: ["Multiline", [f"^{tags}$"]] for title, tags in charts.items()}
        for section, charts in page.items()
        if charts
    }
    if hasattr(writer, "get_logdir"):
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(os.path.join(writer.get_logdir(), f"{name}_page")) as own:
            own.add_custom_scalars(layout)
    elif hasattr(writer, "add_custom_scalars"):
        writer.add_custom_scalars(layout)


def _tag(label: Label) -> str:
    """A tag must be UTF-8 on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))
