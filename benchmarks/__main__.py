"""Runs the benchmarks, and writes their tables and plots."""

import argparse
import importlib
import os
import time
from pathlib import Path

SECTIONS = [
    "held_out",
    "inferred",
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
    "verdicts",
    "kinks",
    "constraints",
    "minibatch",
    "qp",
    "scaling",
    "cliffs",
]
ON_REQUEST = ["largest", "fine_tuning", "launches", "robust_loss", "memory", "nist", "regressions"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS + ON_REQUEST)}")
    parser.add_argument("--full", action="store_true", help="all sizes and seeds")
    parser.add_argument("--threads", default="1", help="threads for every method (default 1)")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--device", help="for the section launches (default: a simulated one)")
    comparing = parser.add_argument_group("for the section regressions")
    comparing.add_argument("--against", default="62a7f78", help="a commit (default: version 0.2.0)")
    comparing.add_argument("--families", nargs="+", help="only these families of runs")
    comparing.add_argument(
        "--reuse", action="store_true", help="take the commit's runs from last time; spoils times"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    # Before torch and NumPy load.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = arguments.threads
    from .report import Report

    for name in arguments.sections or SECTIONS:
        started, report = time.perf_counter(), Report(arguments.output, name)
        comparison = arguments.against, arguments.families, arguments.reuse
        section = importlib.import_module(f"benchmarks.sections.{name}")
        further = {"regressions": comparison, "launches": [arguments.device]}
        section.run(report, arguments.full, *further.get(name, ()))
        print(f"Wrote {report.path} in {time.perf_counter() - started:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
