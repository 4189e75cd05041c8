"""`SRDTrainer` on the real `Trainer`."""

import pytest
import torch
import torch.nn.functional as F
from transformers import BertConfig, BertForSequenceClassification, TrainingArguments

from tests.support import flat
from torch_srd import Max, Mean
from torch_srd.optimizer import Control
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


@pytest.mark.parametrize("changes", [{}, {"gradient_accumulation_steps": 2, "weight_decay": 0.1}])
def test_it_resumes_from_its_own_checkpoint(changes, tmp_path):
    whole = trainer(tmp_path, max_steps=8, save_strategy="steps", save_steps=4, **changes)
    whole.train()
    resumed = trainer(tmp_path / "again", max_steps=8, **changes)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-4"))
    assert resumed.srd.info.step == 8
    torch.testing.assert_close(flat(resumed.model.parameters()), flat(whole.model.parameters()))


@pytest.mark.parametrize(
    "column, objective, options",
    [("site", Mean(), {}), (None, Max(), {}), ("site", Max(), {"batches": "full"})],
)
def test_accumulated_batches_make_the_step_of_one_large_batch(column, objective, options, tmp_path):
    ends = []
    for size, count in (32, 1), (8, 4):
        sizes = {"per_device_train_batch_size": size, "gradient_accumulation_steps": count}
        own = trainer(tmp_path, column, dropout=0.0, max_steps=1 if options else 2, **sizes)
        own.objective, own.options = objective, options
        own.model.double()
        own.train()
        ends.append(flat(own.model.parameters()))
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


@pytest.mark.parametrize("column", ["site", None])
def test_an_accumulated_batch_costs_one_forward_pass(column, tmp_path):
    own, calls = trainer(tmp_path, column, max_steps=6, gradient_accumulation_steps=4), []
    own.model.register_forward_hook(lambda *_: calls.append(own.state.global_step))
    own.train()
    # The first step makes one more call, as any first step does.
    assert [calls.count(step) for step in range(1, 6)] == [4] * 5


def test_the_logged_loss_is_the_worst_running_loss(tmp_path):
    own, running = trainer(tmp_path, max_steps=12, logging_steps=4), []
    Control(own.srd).after_each_step(lambda info: running.append(max(info.group_losses.values())))
    own.train()
    logged = [entry["loss"] for entry in own.state.log_history if "loss" in entry]
    assert logged == pytest.approx(torch.tensor(running).view(3, 4).mean(1).tolist(), abs=1e-4)


def test_a_group_that_stopped_coming_leaves_the_logged_loss(tmp_path):
    own = trainer(tmp_path, max_steps=60, logging_steps=1)
    losses = iter([9.0, 9.0])
    own.sample_losses = lambda model, _: (
        0 * model.classifier.bias[0] + torch.full((8,), next(losses, 1.0))
    )
    names = iter([["gone"] * 8] * 2)
    own._labels = lambda _: next(names, ["stays"] * 8)
    own.train()
    logged = [entry["loss"] for entry in own.state.log_history if "loss" in entry]
    assert logged[:2] == [9, 9] and logged[-1] == 1


def test_weight_decay_shrinks_all_but_biases_and_norms(tmp_path):
    own, factors = trainer(tmp_path, max_steps=5, weight_decay=10.0), {}
    for parameter in own.model.parameters():
        parameter.data.fill_(1)
    own.sample_losses = lambda model, batch: 0 * sample_losses(model, batch)
    own.train()
    for name, parameter in own.model.named_parameters():
        spared = name.endswith("bias") or "LayerNorm" in name
        factors.setdefault(spared, set()).update(parameter.flatten().tolist())
    assert factors[True] == {1} and 0 < max(factors[False]) < 1
    assert own.srd.info.value == 0


def test_all_arguments_that_cannot_apply_are_named_at_once(tmp_path):
    given = {"optim": "sgd", "label_smoothing_factor": 0.1, "learning_rate": 2e-5}
    with pytest.raises(ValueError) as caught:
        trainer(tmp_path, **given)
    assert all(f"{name}={value!r}" in str(caught.value) for name, value in given.items())


@pytest.mark.parametrize("options", [{"weight_decay": 0.1}, {"batches": "full"}])
def test_weight_decay_that_cannot_be_decoupled_is_refused(options, tmp_path):
    own = trainer(tmp_path, weight_decay=0.01)
    own.options = options
    with pytest.raises(ValueError, match="weight_decay: "):
        own.train()


def test_a_configuration_for_adamw_trains_with_one_warning(tmp_path):
    usual = {"learning_rate": 2e-5, "max_grad_norm": 5.0, "optim": "adamw_torch"}
    with pytest.warns(UserWarning) as caught:
        (own := trainer(tmp_path, max_steps=2, adam_beta1=0.8, **usual)).train()
    (message,) = (str(each.message) for each in caught if "SRDTrainer" in str(each.message))
    assert "ignores learning_rate=2e-05, max_grad_norm=5.0:" in message
    (plain := trainer(tmp_path, max_steps=2, adam_beta1=0.8)).train()
    assert torch.equal(flat(own.model.parameters()), flat(plain.model.parameters()))
    assert own.srd.param_groups[0]["momentum"] == 0.8


def test_a_missing_column_is_named(tmp_path):
    with pytest.raises(ValueError, match="'region' is not among"):
        trainer(tmp_path, column="region").train()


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
