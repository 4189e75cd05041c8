"""`SRDTrainer` on the real `Trainer`."""

import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from transformers import BertConfig, BertForSequenceClassification, TrainingArguments

from tests.support import flat
from torch_srd.trainers.huggingface import SRDTrainer

pytestmark = pytest.mark.filterwarnings("ignore")
SITES = ["north", "south", "west"]
TOKENS = torch.randint(1, 8, (32, 5), generator=torch.Generator().manual_seed(0)).tolist()
ROWS = [
    {"input_ids": ids, "labels": ids[0] % 2, "site": SITES[i % 3], "text": "unused"}
    for i, ids in enumerate(TOKENS)
]


def sample_losses(model, batch):
    return F.cross_entropy(model(**batch).logits, batch["labels"], reduction="none")


def trainer(folder, column="site", dropout=0.1, **changes):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    rates = {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": dropout}
    model = BertForSequenceClassification(
        BertConfig(vocab_size=8, intermediate_size=16, **sizes, **rates)
    )
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no"}
    arguments = TrainingArguments(folder, **{"per_device_train_batch_size": 8, **quiet, **changes})
    data = {"train_dataset": ROWS, "eval_dataset": ROWS}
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
