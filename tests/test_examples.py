import re
import runpy
from pathlib import Path

import cvxpy as cp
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


def test_fine_tuning_on_a_table_of_ones_own(tmp_path, monkeypatch, capsys):
    rows = ["great fun,yes,films", "so dull,no,films", "works well,yes,tools", "it broke,no,tools"]
    (tmp_path / "own.csv").write_text("\n".join(["text,label,group", *rows * 3]))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["fine_tune.py", "own.csv", "--batches", "4"])
    runpy.run_path(str(EXAMPLES / "fine_tune.py"), run_name="__main__")
    before, after = map(float, re.findall(r"loss ([\d.]+)", capsys.readouterr().out))
    assert after < before and list(tmp_path.glob("runs/fine_tune/events.out.*"))


def test_the_constrained_examples(capsys):
    runpy.run_path(str(EXAMPLES / "fair_classifier.py"))
    free, fair = map(float, re.findall(r"CONVERGED.* rates (\S+)", capsys.readouterr().out))
    assert free > 0.05 and fair == 0.02
    own = runpy.run_path(str(EXAMPLES / "cvar_portfolio.py"))
    returns, chances = own["returns"].numpy(), own["chances"].numpy()
    shares, level = cp.Variable(8, nonneg=True), cp.Variable()
    risk = level + chances @ cp.pos(-returns @ shares - level) / 0.05
    rules = [chances @ returns @ shares >= own["WANTED"], cp.sum(shares) == 1, shares <= 0.3]
    best = cp.Problem(cp.Minimize(100 * risk), rules).solve(cp.CLARABEL) / 100
    assert own["result"].success and own["result"].fun == pytest.approx(best, rel=1e-6)
