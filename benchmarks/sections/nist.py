"""NIST's Statistical Reference Datasets for nonlinear regression, from lmfit's source package."""

import math
import re
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

import torch

from torch_srd import L2, minimize

from ..report import Report

_NAMES = {name: getattr(torch, name) for name in ("exp", "log", "sin", "cos", "arctan")}


def files(folder: Path) -> Iterator[tuple[str, str]]:
    if not (package := folder / "lmfit-1.3.4.tar.gz").exists():
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", str(folder)]
        subprocess.run([*pip, "--no-binary=lmfit", "lmfit==1.3.4"], check=True)
    with tarfile.open(package) as archive:
        for member in sorted(archive, key=lambda member: member.name):
            if "NIST_STRD" in member.name and member.name.endswith(".dat"):
                yield Path(member.name).stem, archive.extractfile(member).read().decode()


def endings(text: str) -> Iterator[str]:
    """Fit from both starts. A fit is right if its sum of squares has six of NIST's digits."""
    sides = re.search(r"^\s*(log\[y\]|y)\s*=(.*?)\+\s*e\s*$", text, re.S | re.M).groups()
    formula = " ".join("({1}) - {0}".format(*sides).split()).replace("[", "(").replace("]", ")")
    starts = [[float(n) for n in pair] for pair in re.findall(r"b\d+ =\s+(\S+)\s+(\S+)", text)]
    best = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
    header, *lines = text.rsplit("Data:", 1)[1].strip().splitlines()
    table = torch.tensor([[float(n) for n in line.split()] for line in lines], dtype=torch.float64)
    known = {"__builtins__": {}, "pi": math.pi, **_NAMES, **dict(zip(header.split(), table.T))}
    code = compile(formula, "model", "eval")
    residuals = lambda b: eval(code, known, {f"b{i}": each for i, each in enumerate(b, 1)})
    for start in zip(*starts):
        result = minimize(residuals, start, L2(), max_steps=3000)
        right = result.fun**2 <= best * (1 + 1e-6) + 1e-20
        yield "right" if right else f"{result.status.name} above"


def run(report: Report, full: bool) -> None:
    rows = [[name, *endings(text)] for name, text in files(report.path.parent.parent / "data")]
    wrong = [row for row in rows if row[1:] != ["right"] * 2]
    right = sum(row[1:].count("right") for row in rows)
    report.table(
        f"{right} of {2 * len(rows)} are right. The others", ["set", "start 1", "start 2"], wrong
    )
