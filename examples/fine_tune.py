"""Fine-tune a small pretrained encoder for its worst group, in a few minutes on a CPU.

    python examples/fine_tune.py              sentiment, grouped by source and sign
    python examples/fine_tune.py table.csv    your own columns: text, label and group

It needs the extras `huggingface` and `tensorboard`. The default sentences are tweets, film and
product reviews and editorials, each scored by 20 or more people for Hutto and Gilbert, "VADER: A
Parsimonious Rule-based Model for Sentiment Analysis of Social Media Text" (ICWSM 2014). They come
from the source distribution of vaderSentiment, which is under the MIT licence.
"""

import argparse
import codecs
import csv
import io
import itertools
import random
import subprocess
import sys
import tarfile
import unicodedata
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, RandomSampler
from torch.utils.tensorboard import SummaryWriter
from transformers import AutoModel, AutoTokenizer

from torch_srd import evaluate, fit, group_means

MODEL, TOKENS, BATCH = "sentence-transformers/all-MiniLM-L6-v2", 32, 16
COLUMNS = ("text", "label", "group")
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


def decoded(data):
    """Spreadsheets write UTF-8, UTF-16 or Windows' own code page."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if data[:200].count(0) > len(data[:200]) / 4 and not data.startswith((b"PK", b"\xd0\xcf")):
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        print("The table is not UTF-8, so it is read as Windows-1252.", file=sys.stderr)
        return data.decode("cp1252", errors="replace")


def own_table(path):
    """Return the rows under the header, whatever its case, its separator and the lines above it."""
    try:
        text = decoded(Path(path).read_bytes())
    except OSError as error:
        sys.exit(f"{path} cannot be read: {error.strerror}.")
    lines = io.StringIO(unicodedata.normalize("NFKC", text), newline="").readlines()
    for start, separator in itertools.product(range(min(len(lines), 50)), ",;\t|"):
        table = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
        header = [name.strip().lower() for name in lines[start].replace('"', "").split(separator)]
        if set(COLUMNS) <= set(header):
            try:
                return rows_under(table, f"{path}, line", start)
            except csv.Error as error:
                sys.exit(f"{path}, line {start + table.line_num}: {error}. Check its quotes.")
    sys.exit(f"{path} must be a CSV file whose header has the columns text, label and group.")


def rows_under(table, where, start):
    header, rows = [name.strip().lower() for name in next(table)], []
    if repeated := [name for name in COLUMNS if header.count(name) != 1]:
        sys.exit(f"{where} {start + 1}: there must be one column named {repeated[0]}.")
    for cells in table:
        cells, line = [" ".join(cell.split()) for cell in cells], start + table.line_num
        if not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            sys.exit(f"{where} {line} has more cells than the header. Put its text in quotes.")
        row = dict(zip(header, cells))
        if empty := [name for name in COLUMNS if not row.get(name)]:
            sys.exit(f"{where} {line} has no {empty[0]}.")
        rows.append((row["text"], row["label"].lower(), row["group"].lower()))
    if len({label for _, label, _ in rows}) < 2 or len(rows) < 4:
        sys.exit(f"{where} {start + 1}: the table needs at least four rows and two labels.")
    return rows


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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", help="a CSV file with columns text, label and group")
    parser.add_argument("--model", default=MODEL, help="a name on Hugging Face, or a folder")
    parser.add_argument("--epochs", type=int, default=3, help="the most passes over the data")
    parser.add_argument("--batches", type=int, default=100, help="the most batches in a pass")
    arguments = parser.parse_args()

    rows = own_table(arguments.table) if arguments.table else list(rated_sentences())
    random.Random(0).shuffle(rows)
    ids, labels, groups = encode(rows, arguments.model)
    held, samples = min(len(rows) // 4, 1000), list(zip(ids, labels, groups))
    drawn = min(arguments.batches * BATCH, len(rows) - held)
    train = DataLoader(
        samples[held:], BATCH, sampler=RandomSampler(samples[held:], num_samples=drawn)
    )
    validation = DataLoader(samples[:held], 64)

    torch.manual_seed(0)
    model = Classifier(int(labels.max()) + 1, arguments.model)

    def group_losses(batch):
        ids, labels, groups = batch
        return group_means(F.cross_entropy(model(ids), labels, reduction="none"), groups)

    def group_errors(batch):
        ids, labels, groups = batch
        return group_means(model(ids).argmax(dim=1) != labels, groups)

    with SummaryWriter("runs/fine_tune") as writer:
        fit(model, group_losses, train, validation, max_epochs=arguments.epochs, writer=writer)
    print("Error rates on the same rows:", evaluate(group_errors, validation), sep="\n")
    print("To see each group: tensorboard --logdir runs")


if __name__ == "__main__":
    main()
