"""The checkout beside another commit: status, value, closure calls and time, run by run.

Each side has a process of its own, and they take turns, so that both meet the same machine.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from ..regressions.cases import FAMILIES
from ..report import Report

ROOT = Path(__file__).resolve().parents[2]
Run = dict[str, Any]
_SHORT = 0.03  # A run of fewer seconds is repeated, and its least time counts.
_REPEATS = 3


class Side:
    """One version of the package. Runs that are in `stored` are not repeated."""

    def __init__(self, folder: Path, full: bool, stored: dict[str, Run]) -> None:
        command = [sys.executable, "-m", "benchmarks.regressions.worker", str(folder), str(full)]
        self._process = subprocess.Popen(
            command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._stored = stored

    def ask(self, family: str, name: str | None) -> Any:
        if (known := self._stored.get(f"{family}: {name}")) is not None:
            return known
        print(json.dumps([family, name]), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(f"{family}: {name} ended its process.")
        return json.loads(answer)

    def close(self) -> None:
        self._process.communicate()


def is_worse(old: Run, new: Run) -> bool:
    """Runs that their step limit ended are chaotic, and count only in the mean."""
    if old["status"] == "RUNNING":
        return new["value"] == float("inf")
    higher = new["value"] - old["value"] > old["tolerance"] * (1 + abs(old["value"]))
    return higher or old["status"] == "CONVERGED" != new["status"]


def pairs(
    family: str, sides: Sequence[Side], repeats: int
) -> Iterator[tuple[str, tuple[Run, Run]]]:
    names = sides[1].ask(family, None)
    # Keeps the imports of a first call off the clock.
    for side in sides:
        side.ask(family, names[0])
    for name in names:
        rounds = [[side.ask(family, name) for side in sides]]
        while len(rounds) < repeats and max(run["seconds"] for run in rounds[0]) < _SHORT:
            rounds.append([side.ask(family, name) for side in sides])
        old, new = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds))
        yield name, (old, new)


def summary(family: str, runs: Sequence[tuple[Run, Run]]) -> list[object]:
    def ratio(key: str, among: Sequence[tuple[Run, Run]]) -> str:
        return f"{geometric_mean(n[key] / o[key] for o, n in among):.3f}" if among else ""

    same = sum(all(o[key] == n[key] for key in ("status", "value", "calls")) for o, n in runs)
    changes = sum(is_worse(o, n) for o, n in runs), sum(is_worse(n, o) for o, n in runs)
    cut = [(o, n) for o, n in runs if o["status"] == "RUNNING" and min(o["value"], n["value"]) > 0]
    ratios = ratio("calls", runs), ratio("seconds", runs), ratio("value", cut)
    return [family, len(runs), same, *changes, *ratios]


def run(
    report: Report, full: bool, against: str, families: Sequence[str] | None, reuse: bool
) -> None:
    git = lambda *words: subprocess.run(["git", *words], cwd=ROOT, check=True, capture_output=True)
    commit = git("rev-parse", "--short", against).stdout.decode().strip()
    path = report.path.with_name(f"regressions-{commit}{'-full' * full}.json")
    stored = json.loads(path.read_text()) if path.exists() else {}
    found: dict[str, dict[str, tuple[Run, Run]]] = {}

    def rows(sides: Sequence[Side]) -> Iterator[list[object]]:
        for family in families or FAMILIES:
            found[family] = dict(pairs(family, sides, 1 if reuse else _REPEATS))
            stored.update({f"{family}: {name}": old for name, (old, _) in found[family].items()})
            path.write_text(json.dumps(stored))
            yield summary(family, list(found[family].values()))

    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "torch_srd").stdout)) as tar:
            tar.extractall(folder, filter="data")
        sides = Side(Path(folder), full, dict(stored) if reuse else {}), Side(ROOT, full, {})
        header = ["family", "runs", "identical", "worse", "better", "calls", "time"]
        title = f"The checkout over {commit}, as geometric means"
        report.table(title, [*header, "value at the step limit"], rows(sides))
        for side in sides:
            side.close()
    report.path.with_suffix(".json").write_text(json.dumps(found))
    shown = lambda run: f"{run['status']} at {run['value']:.9g} in {run['calls']} calls"
    changed = (
        [family, name, shown(old), shown(new), "worse" if is_worse(old, new) else "better"]
        for family, runs in found.items()
        for name, (old, new) in runs.items()
        if is_worse(old, new) or is_worse(new, old)
    )
    report.table("Endings that changed", ["family", "run", commit, "checkout", ""], changed)
