"""Tables in Markdown, and convergence plots."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

#: (seconds, error) pairs under each method's name.
Curves = Mapping[str, Sequence[tuple[float, float]]]


class Report:
    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.md"
        self.path.write_text("")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Write each row as soon as it has been measured."""
        self._write(f"{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for row in rows:
            self._write(f"| {' | '.join(map(cell, row))} |")
        self._write("")

    def plot(
        self,
        panels: Mapping[str, Curves],
        label: str,
        floor: float,
        columns: int = 4,
        log_time: bool = True,
    ) -> None:
        columns = min(len(panels), columns)
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(3.4 * columns, 3.0 * rows + 0.5), layout="constrained")
        lines = {}
        for index, (title, curves) in enumerate(panels.items()):
            axis = figure.add_subplot(rows, columns, index + 1)
            for name, curve in curves.items():
                colour = f"C{[*lines, name].index(name)}"
                seconds, errors = [t for t, _ in curve], [max(e, floor) for _, e in curve]
                width = 2.5 if name == "SRDescent" else 1.2
                (lines[name],) = axis.loglog(seconds, errors, color=colour, linewidth=width)
            axis.set_xscale("log" if log_time else "linear")
            axis.set(title=title, xlabel="seconds", ylabel="" if index % columns else label)
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
        figure.savefig(self.path.with_suffix(".png"), dpi=90)

    def _write(self, text: str) -> None:
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")


def cell(value: object) -> str:
    if isinstance(value, float):
        return "not reached" if value == float("inf") else f"{float(f'{value:.3g}'):,g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
