"""Pretrained models from Hugging Face, each with a small task and its groups."""

import copy
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.fine_tune import Classifier, encode, rated_sentences

from .problems.data import mnist
from .tasks import ALL, Rows, Task

_SENTENCES = _DIGITS = 2400
_MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
_TOKENS, _SIDE, _RANK = 20, 64, 8


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential(*shortcut[: 2 * (stride > 1)])

    def forward(self, x: Tensor) -> Tensor:
        return (self.downsample(x) + self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))).relu()


class ResNet18(nn.Module):
    """He and others' network under timm's names, since timm needs a CUDA build of torchvision."""

    def __init__(self, name: str) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        for number, width in enumerate((64, 128, 256, 512), start=1):
            blocks = Block(max(width // 2, 64), width), Block(width, width)
            self.add_module(f"layer{number}", nn.Sequential(*blocks))
        weights = load_file(hf_hub_download(name, "model.safetensors"))
        self.load_state_dict({k: v for k, v in weights.items() if not k.startswith("fc.")})

    def forward(self, x: Tensor) -> Tensor:
        x = F.max_pool2d(self.bn1(self.conv1(x)).relu(), 3, 2, 1)
        return self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean(dim=(2, 3))


class DigitClassifier(nn.Module):
    def __init__(self, name: str) -> None:
        from transformers import AutoModel

        super().__init__()
        small = "resnet18" in name
        self.body = ResNet18(name) if small else AutoModel.from_pretrained(name).train()
        self.head = nn.Linear(512 if small else 2048, 10)

    def forward(self, x: Tensor) -> Tensor:
        features = self.body(F.interpolate(x.view(-1, 1, 28, 28), _SIDE).expand(-1, 3, -1, -1))
        return self.head(getattr(features, "pooler_output", features).flatten(1))


class StockClassifier(nn.Module):
    """Hugging Face's own head, which starts so small that the loss hardly feels the body."""

    def __init__(self, name: str) -> None:
        from transformers import AutoModelForSequenceClassification

        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(name).train()

    def forward(self, ids: Tensor) -> Tensor:
        return self.model(ids.clamp(min=0), ids >= 0).logits


class Emulated(nn.Module):
    """A frozen layer's bfloat16 product, summed in float32 as hardware does it.

    A CPU without bfloat16 instructions takes a hundred times as long over the real one.
    """

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = copy.deepcopy(layer).float()

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            return self.layer(x.bfloat16().float()).bfloat16()


class Adapter(nn.Module):
    """Hu and others' LoRA."""

    def __init__(self, layer: Emulated) -> None:
        super().__init__()
        shape = layer.layer.weight.shape
        inputs, outputs = reversed(shape) if isinstance(layer.layer, nn.Linear) else shape
        self.layer = layer
        self.down, self.up = nn.Linear(inputs, _RANK, False), nn.Linear(_RANK, outputs, False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x) + 2 * self.up(self.down(x))


class LanguageModel(nn.Module):
    """Returns each sentence's mean loss on its next tokens, under bfloat16 autocast."""

    def __init__(self, name: str) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.bfloat16)
        for module in list(self.model.train().requires_grad_(False).modules()):
            for key, layer in list(module.named_children()):
                if type(layer).__name__ in ("Linear", "Conv1D"):
                    adapted = key in ("c_attn", "q_proj", "v_proj")
                    setattr(module, key, Adapter(Emulated(layer)) if adapted else Emulated(layer))

    def forward(self, ids: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            logits = self.model(ids[:, :-1].clamp(min=0), use_cache=False).logits
        counted = ids[:, 1:] >= 0
        losses = F.cross_entropy(logits[counted].float(), ids[:, 1:][counted], reduction="none")
        return losses.new_zeros(counted.shape).masked_scatter(counted, losses).sum(1) / counted.sum(
            1
        )


@dataclass(frozen=True)
class FineTuning(Task):
    build: Callable[[str], nn.Module]

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.build(self.network)

    def losses(self, model: nn.Module, rows: Rows = ALL) -> Tensor:
        outputs = model(self.x[rows])
        return (
            F.cross_entropy(outputs, self.y[rows], reduction="none")
            if outputs.ndim > 1
            else outputs
        )


def _numbered(names: list[str]) -> Tensor:
    return torch.from_numpy(np.unique(names, return_inverse=True)[1])


def _sentences() -> list[tuple[str, str, str]]:
    return random.Random(0).sample(list(rated_sentences()), _SENTENCES)


def sentiment(name: str, build: Callable[[str], nn.Module]) -> FineTuning:
    ids, labels, groups = encode(_sentences(), name)
    ids = ids[:, :_TOKENS]
    return FineTuning("sentiment", name, "worst group", 0.0, ids, labels, _numbered(groups), build)


def digits(name: str) -> FineTuning:
    x, y = (part[:_DIGITS] for part in mnist())
    return FineTuning("mnist", name, "worst group", 0.0, x.float(), y, y, DigitClassifier)


def next_tokens(name: str, length: int = 16) -> FineTuning:
    from transformers import AutoTokenizer

    texts, _, groups = zip(*_sentences())
    tokens = AutoTokenizer.from_pretrained(name)([f"\n{text}" for text in texts])["input_ids"]
    ids = torch.tensor([(row + [-1] * length)[:length] for row in tokens])
    sources = _numbered([group.split(",")[0] for group in groups])
    return FineTuning("next tokens", name, "worst group", 0.0, ids, sources, sources, LanguageModel)


#: Each task, its batch size, and a first guess at AdamW's rate.
TASKS: dict[str, tuple[Callable[[], FineTuning], int, float]] = {
    "MiniLM": (lambda: sentiment(_MINI_LM, partial(Classifier, 2)), 16, 1e-4),
    "MiniLM, stock head": (lambda: sentiment(_MINI_LM, StockClassifier), 16, 1e-4),
    "ResNet-18": (lambda: digits("timm/resnet18.a1_in1k"), 16, 2.5e-3),
    "DistilGPT2": (lambda: next_tokens("distilbert/distilgpt2"), 4, 2.5e-3),
    "ResNet-50": (lambda: digits("microsoft/resnet-50"), 16, 2.5e-3),
}
