"""Fine-tune a small pretrained encoder for its worst group, in a few minutes on a CPU.

    python examples/fine_tune.py              sentiment, grouped by source and sign
    python examples/fine_tune.py table.csv    your own columns: text, label and group

It needs the extras `huggingface` and `tensorboard`. The default sentences are tweets, film and
product reviews and editorials, each scored by 20 or more people for Hutto and Gilbert, "VADER: A
Parsimonious Rule-based Model for Sentiment Analysis of Social Media Text" (ICWSM 2014). They come
from the source distribution of vaderSentiment, which is under the MIT licence.
"""

import argparse
import csv
import random
import subprocess
import sys
import tarfile
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange
from transformers import AutoModel, AutoTokenizer

from torch_srd import SRDescent, group_means, log_to_tensorboard

MODEL, TOKENS, BATCH = "sentence-transformers/all-MiniLM-L6-v2", 32, 16
SOURCES = {
    "tweets": "tweets",
    "films": "movieReviewSnippets",
    "products": "amazonReviewSnippets",
    "editorials": "nytEditorialSnippets",
}


def rated_sentences(folder=Path("runs/data")):
    """Yield (text, label, group) for the sentences that the raters found clearly good or bad."""
    package = folder / "vaderSentiment-3.3.2.tar.gz"
    if not package.exists():
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder]
        subprocess.run([*pip, "--no-binary=vaderSentiment", "vaderSentiment==3.3.2"], check=True)
    inner = "vaderSentiment-3.3.2/additional_resources/hutto_ICWSM_2014.tar.gz"
    with tarfile.open(package) as outer, tarfile.open(fileobj=outer.extractfile(inner)) as files:
        for source, name in SOURCES.items():
            for line in files.extractfile(f"hutto_ICWSM_2014/{name}_GroundTruth.txt"):
                _, score, text = line.decode(errors="replace").strip().split("\t", 2)
                if abs(float(score)) >= 1:
                    label = "good" if float(score) > 0 else "bad"
                    yield text, label, f"{source}, {label}"


def own_table(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        table = csv.DictReader(file)
        if missing := {"text", "label", "group"} - set(table.fieldnames or ()):
            sys.exit(f"{path} has no column named {' or '.join(sorted(missing))}.")
        return [(row["text"], row["label"], row["group"]) for row in table]


def encode(rows, model=MODEL):
    """Return the token ids, with -1 for padding, the class numbers and the groups' names."""
    texts, labels, groups = zip(*rows)
    tokens = AutoTokenizer.from_pretrained(model)(
        list(texts), padding=True, truncation=True, max_length=TOKENS, return_tensors="pt"
    )
    classes = {label: number for number, label in enumerate(sorted(set(labels)))}
    ids = tokens["input_ids"].masked_fill(tokens["attention_mask"] == 0, -1)
    return ids, torch.tensor([classes[label] for label in labels]), groups


class Classifier(nn.Module):
    """A new head on the mean token. The word table is frozen, as it is half of the parameters."""

    def __init__(self, classes, model=MODEL):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(model).train()
        self.encoder.get_input_embeddings().requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, classes)

    def forward(self, ids):
        mask = ids >= 0
        tokens = self.encoder(ids.clamp(min=0), attention_mask=mask).last_hidden_state
        return self.head((tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


@torch.no_grad()
def report(model, ids, labels, groups):
    logits = torch.cat([model.eval()(part) for part in ids.split(64)])
    model.train()
    losses = group_means(F.cross_entropy(logits, labels, reduction="none"), groups)
    accuracies = group_means((logits.argmax(1) == labels).float(), groups)
    return f"held-out worst group: loss {losses.max():.3f}, accuracy {accuracies.min():.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", help="a CSV file with columns text, label and group")
    parser.add_argument("--model", default=MODEL, help="a name on Hugging Face, or a folder")
    parser.add_argument("--batches", type=int, default=200)
    arguments = parser.parse_args()

    rows = own_table(arguments.table) if arguments.table else list(rated_sentences())
    random.Random(0).shuffle(rows)
    ids, labels, groups = encode(rows, arguments.model)
    held = min(len(rows) // 4, 1000)
    held_out = ids[:held], labels[:held], groups[:held]

    torch.manual_seed(0)
    model = Classifier(int(labels.max()) + 1, arguments.model)
    print("Before,", report(model, *held_out))

    def group_losses(batch):
        losses = F.cross_entropy(model(ids[batch]), labels[batch], reduction="none")
        return group_means(losses, [groups[row] for row in batch])

    opt = SRDescent(model.parameters())
    with SummaryWriter("runs/fine_tune") as writer:
        log_to_tensorboard(opt, writer)
        for _ in trange(arguments.batches):
            batch = torch.randint(held, len(rows), (BATCH,))
            opt.step(lambda batch=batch: group_losses(batch))
    print("After, ", report(model, *held_out))
    print("To see each group: tensorboard --logdir runs")


if __name__ == "__main__":
    main()
