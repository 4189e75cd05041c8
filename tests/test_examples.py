import runpy
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """In this process, because a new one spends longer on its imports than on the example."""
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        assert list(tmp_path.glob("runs/*/*.png")) and list(tmp_path.glob("runs/**/events.out.*"))
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "name", ["cvar_regression.py", "minimax_fit.py", "divergence_ball.py", "fastest_mixing.py"]
)
def test_example_converges(name, run_example):
    output = run_example(name)
    assert "CONVERGED" in output and "STALLED" not in output


def test_the_main_example_ends_below_adam(run_example):
    lines = run_example("worst_class_digits.py").splitlines()[:4]
    values = [float(line.split(": ")[1].split()[0]) for line in lines]
    assert values[0] < values[1] and values[2] < values[3]
