import os
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, folder):
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    command = [sys.executable, str(EXAMPLES / name)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(folder.glob("runs/*/*.png")) and list(folder.glob("runs/**/events.out.*"))
    return done.stdout


@pytest.mark.parametrize(
    "name", ["cvar_regression.py", "minimax_fit.py", "divergence_ball.py", "fastest_mixing.py"]
)
def test_example_converges(name, tmp_path):
    output = run_example(name, tmp_path)
    assert "CONVERGED" in output and "STALLED" not in output


def test_the_main_example_ends_below_adam(tmp_path):
    lines = run_example("worst_class_digits.py", tmp_path).splitlines()[:4]
    values = [float(line.split(": ")[1].split()[0]) for line in lines]
    assert values[0] < values[1] and values[2] < values[3]
