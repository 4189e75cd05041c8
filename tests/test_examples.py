import re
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


def test_the_equation_is_solved(run_example):
    (error,) = re.findall(r"Largest error: (\S+)\. ", run_example("poisson_equation.py"))
    assert float(error) < 1e-5


def test_the_main_example_beats_adam_on_test_rows(run_example):
    adam, _, ours = map(float, re.findall(r"([\d.]+)% in", run_example("held_out_digits.py")))
    assert ours > adam


ROWS = [("a café, fine", "yes", "films"), ("so dull", "no", "films")] * 6
CLEAN = "text,label,group\n" + "".join(f'"{t}",{label},{g}\n' for t, label, g in ROWS)


@pytest.mark.filterwarnings("ignore:some groups")
def test_fine_tuning_on_a_table_of_ones_own(tmp_path, monkeypatch, capsys):
    (tmp_path / "own.csv").write_text(CLEAN, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["fine_tune.py", "own.csv", "--epochs", "20"])
    runpy.run_path(str(EXAMPLES / "fine_tune.py"), run_name="__main__")
    loss, errors = map(float, re.findall(r"objective: (\S+)", capsys.readouterr().out))
    assert loss < 0.6 and errors == 0 and list(tmp_path.glob("runs/fine_tune/events.out.*"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_table_as_a_spreadsheet_saves_it(encoding, separator, tmp_path):
    from examples.fine_tune import own_table

    lines = [["Reviews", "", ""], [], [" Text", "LABEL ", "Group"], ["", "", ""]]
    lines += [[f'"{text}"', label, f" {group}"] for text, label, group in ROWS]
    text = "\r\n".join(separator.join(line) for line in lines)
    (file := tmp_path / "own.csv").write_bytes(text.encode(encoding))
    assert own_table(file) == ROWS
    file.write_bytes(f"{text}\r\nno label".encode(encoding))
    with pytest.raises(SystemExit, match="line 17 has no label"):
        own_table(file)
