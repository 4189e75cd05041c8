"""`fit(checkpoint=)`. Run as a module, it stores a run that a crash has cut short."""

import shutil
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support import assert_same
from torch_srd import Mean, fit

from .problem import TRAIN, VALIDATION, network


class Crash(Exception):
    pass


def run(path, loader=False, crash_at=None, **options):
    """Return the result, the model, and the calls of fn. Dropout and shuffling draw at random."""
    (model, fn), calls = network(), []
    model.insert(2, nn.Dropout(0.1 * loader))
    shuffler = torch.Generator().manual_seed(1)
    batches = DataLoader(TensorDataset(*TRAIN), 100, shuffle=True, generator=shuffler)

    def crashing(batch):
        calls.append(None)
        if len(calls) == crash_at:
            raise Crash
        return fn(batch)

    options = {"metric": fn.errors, "max_epochs": 9, "progress": False, **options}
    result = fit(
        model, crashing, batches if loader else TRAIN, VALIDATION, checkpoint=path, **options
    )
    return result, model, len(calls)


@pytest.mark.parametrize("loader, refit", [(False, False), (True, False), (True, True)])
def test_resuming_equals_never_stopping(tmp_path, loader, refit):
    expected, model, calls = run(None, loader, refit=refit)
    path = tmp_path / "runs" / "fit.pt"
    for _ in range(2):
        with pytest.raises(Crash):
            run(path, loader, int(0.47 * calls), refit=refit)
    # The second of these finds the run finished.
    for _ in range(2):
        result, resumed, further = run(path, loader, refit=refit)
        assert result == expected and further < calls / 2
        assert_same(resumed.state_dict(), model.state_dict())


def test_a_kill_while_writing_leaves_the_last_file(tmp_path, monkeypatch):
    run(path := tmp_path / "fit.pt", max_epochs=2)
    before = path.read_bytes()

    def dying(contents, file):
        file.write(b"half")
        raise Crash

    monkeypatch.setattr(torch, "save", dying)
    with pytest.raises(Crash):
        run(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "case, message",
    [
        ("shape", "another model"),
        ("frozen", "other frozen weights"),
        ("objective", "another objective"),
        ("weights", "not written by fit"),
        ("text", "cannot be read"),
    ],
)
def test_a_file_from_another_run_is_refused_and_left_alone(tmp_path, case, message):
    (model, fn), path = network(), tmp_path / "fit.pt"
    model[0].requires_grad_(False)
    fit(model, fn, TRAIN, VALIDATION, checkpoint=path, max_epochs=1, progress=False)
    if case == "shape":
        model.append(nn.Linear(2, 2).double())
    model[0].weight.mul_(2 if case == "frozen" else 1)
    if case == "weights":
        torch.save(model.state_dict(), path)
    if case == "text":
        path.write_text("notes")
    before, weights = path.read_bytes(), {k: v.clone() for k, v in model.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        fit(model, fn, TRAIN, VALIDATION, Mean() if case == "objective" else None, checkpoint=path)
    assert path.read_bytes() == before
    assert_same(dict(model.state_dict()), weights)


def test_a_stored_run_opens_and_goes_on(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "fit_4.pt"
    checks = torch.load(stored)["fit"]["tuner"]["tuner"]["checks"][1:]
    history = run(shutil.copy(stored, tmp_path))[0].history
    assert [row["estimate"] for row in history[: len(checks)]] == [c["estimate"] for c in checks]
    assert len(history) == 9 > len(checks) > 6


if __name__ == "__main__":
    run(sys.argv[1], crash_at=run(None)[2] - 3)
