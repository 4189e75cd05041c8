"""`SRDTrainer` on the real `Trainer`."""

import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from transformers import BertConfig, BertForSequenceClassification, TrainingArguments

from tests.support import flat
from torch_srd.trainers.huggingface import SRDTrainer, TunerCallback

pytestmark = pytest.mark.filterwarnings("ignore")
SITES = ["north", "south", "west"]
TOKENS = torch.randint(1, 8, (32, 5), generator=torch.Generator().manual_seed(0)).tolist()
ROWS = [
    {"input_ids": ids, "labels": ids[0] % 2, "site": SITES[i % 3], "text": "unused"}
    for i, ids in enumerate(TOKENS)
]


def sample_losses(model, batch):
    return F.cross_entropy(model(**batch).logits, batch["labels"], reduction="none")


def trainer(folder, column="site", dropout=0.1, callbacks=None, **changes):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    rates = {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": dropout}
    model = BertForSequenceClassification(
        BertConfig(vocab_size=8, intermediate_size=16, **sizes, **rates)
    )
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no"}
    arguments = TrainingArguments(folder, **{"per_device_train_batch_size": 8, **quiet, **changes})
    data = {"train_dataset": ROWS, "eval_dataset": ROWS, "callbacks": callbacks}
    return SRDTrainer(model, arguments, sample_losses=sample_losses, group_column=column, **data)


def test_it_trains_logs_and_evaluates(tmp_path):
    own = trainer(tmp_path, max_steps=120, logging_steps=40, warmup_steps=5)
    own.train()
    logs = [entry for entry in own.state.log_history if "loss" in entry]
    assert logs[-1]["loss"] < logs[0]["loss"] / 2 and logs[-1]["stationarity"] > 0
    assert logs[-1]["learning_rate"] < logs[0]["learning_rate"] <= 1
    assert own.evaluate()["eval_loss"] < 0.3 and sorted(own.srd.info.group_losses) == SITES


def test_it_resumes_from_its_own_checkpoint(tmp_path):
    whole = trainer(tmp_path, max_steps=8, save_strategy="steps", save_steps=4)
    whole.train()
    resumed = trainer(tmp_path / "again", max_steps=8)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-4"))
    assert resumed.srd.info.step == 8
    torch.testing.assert_close(flat(resumed.model.parameters()), flat(whole.model.parameters()))


def test_accumulated_batches_make_the_step_of_one_large_batch(tmp_path):
    ends = []
    for size, count in (32, 1), (8, 4):
        options = {"per_device_train_batch_size": size, "gradient_accumulation_steps": count}
        own = trainer(tmp_path, dropout=0.0, max_steps=2, **options)
        own.model.double()
        own.train()
        ends.append(flat(own.model.parameters()))
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "name, value",
    [("learning_rate", 2e-5), ("weight_decay", 0.01), ("max_grad_norm", 5.0), ("optim", "sgd")],
)
def test_arguments_that_cannot_apply_are_refused_by_name(name, value, tmp_path):
    with pytest.raises(ValueError, match=name):
        trainer(tmp_path, **{name: value})


def test_a_missing_column_is_named(tmp_path):
    with pytest.raises(ValueError, match="'region' is not among"):
        trainer(tmp_path, column="region").train()


def test_the_package_loads_no_trainer():
    code = "import sys, torch_srd; print({'transformers', 'skorch', 'accelerate'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def site_losses(model):
    batch = {key: torch.tensor([row[key] for row in ROWS]) for key in ("input_ids", "labels")}
    losses = sample_losses(model.eval(), batch)
    return [losses[i::3].mean().item() for i in range(3)]


def test_evaluation_and_the_best_model_follow_the_objective(tmp_path):
    every = {"eval_strategy": "epoch", "save_strategy": "epoch", "per_device_eval_batch_size": 5}
    own = trainer(tmp_path, load_best_model_at_end=True, **every)
    own.train()
    best = min(entry.get("eval_objective", 9) for entry in own.state.log_history)
    metrics, expected = own.evaluate(), site_losses(own.model)
    assert [metrics[f"eval_group_{site}"] for site in SITES] == pytest.approx(expected)
    assert own.state.best_metric == best == pytest.approx(max(expected))


def test_the_targets_can_be_the_groups(tmp_path):
    own = trainer(tmp_path, column="labels", max_steps=2)
    own.train()
    assert sorted(own.srd.info.group_losses) == [0, 1] and "eval_group_1" in own.evaluate()


@pytest.mark.parametrize("form", [bool, lambda flag: [flag]])
def test_a_boolean_column_is_two_groups(form, tmp_path):
    own = trainer(tmp_path, max_steps=1)
    own.train_dataset = [row | {"site": form(row["site"] == "north")} for row in ROWS]
    own.train()
    assert list(own.srd.info.group_losses) == [False, True]


def test_the_tuner_resumes_with_the_trainer(tmp_path):
    options = {"num_train_epochs": 6, "lr_scheduler_type": "constant"}
    callbacks = TunerCallback(), TunerCallback()
    whole = trainer(tmp_path, callbacks=[callbacks[0]], save_strategy="epoch", **options)
    before = max(site_losses(whole.model))
    whole.train()
    resumed = trainer(tmp_path / "again", callbacks=[callbacks[1]], **options)
    resumed.train(str(tmp_path / "checkpoint-12"))
    assert [row["step"] for row in callbacks[1].tuner.history] == [4, 8, 12, 16, 20, 24]
    assert max(site_losses(whole.model)) < before
    torch.testing.assert_close(flat(resumed.model.parameters()), flat(whole.model.parameters()))


def test_the_tuner_keeps_the_model_that_is_best_by_the_metric(tmp_path):
    def contrary(model, batch):
        assert "site" not in batch and not model.training
        return 9 - sample_losses(model, batch)

    options = {"num_train_epochs": 4, "lr_scheduler_type": "constant"}
    ends = []
    for metric in sample_losses, contrary:
        (own := trainer(tmp_path, callbacks=[TunerCallback(metric)], **options)).train()
        ends.append(max(site_losses(own.model)))
    assert ends[0] < ends[1]
