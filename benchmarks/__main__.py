"""Runs the benchmarks, and writes their tables and plots."""

import argparse
import importlib
import os
import time
from pathlib import Path

SECTIONS = [
    "held_out",
    "small",
    "quadratics",
    "rosenbrock",
    "minima",
    "marginal",
    "groups",
    "cvar",
    "residuals",
    "regression",
    "convex",
    "kinks",
    "constraints",
    "minibatch",
    "qp",
    "scaling",
]
ON_REQUEST = ["largest", "fine_tuning", "robust_loss", "memory", "nist"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS + ON_REQUEST)}")
    parser.add_argument("--full", action="store_true", help="all sizes and seeds")
    parser.add_argument("--threads", default="1", help="threads for every method (default 1)")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    # Before torch and NumPy load.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = arguments.threads
    from .report import Report

    for name in arguments.sections or SECTIONS:
        started, report = time.perf_counter(), Report(arguments.output, name)
        importlib.import_module(f"benchmarks.sections.{name}").run(report, arguments.full)
        print(f"Wrote {report.path} in {time.perf_counter() - started:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
