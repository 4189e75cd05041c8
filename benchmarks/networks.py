"""The models that the training benchmarks use, by name."""

import math

import torch
from torch import Tensor, nn


def perceptron(inputs: int, outputs: int, activation: type[nn.Module] = nn.ReLU) -> nn.Module:
    hidden = nn.Linear(inputs, 64), activation(), nn.Linear(64, 64), activation()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class Images(nn.Module):
    """Square images, channels last: otherwise torch's weight gradient is eight times slower."""

    def forward(self, x: Tensor) -> Tensor:
        side = math.isqrt(x.shape[1])
        return x.view(-1, side, side, 1).permute(0, 3, 1, 2)


def convolutional(inputs: int, outputs: int) -> nn.Module:
    kernel, stride = (5, 3) if inputs > 64 else (3, 1)
    layers = nn.Sequential(
        Images(),
        nn.Conv2d(1, 8, kernel, stride),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
    )
    return layers.append(nn.Linear(layers(torch.zeros(1, inputs)).shape[1], outputs))


class Residual(nn.Module):
    """Two pre-norm residual blocks."""

    def __init__(self, inputs: int, outputs: int, width: int = 32) -> None:
        super().__init__()
        block = lambda: nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width)
        )
        self.stem, self.blocks = nn.Linear(inputs, width), nn.ModuleList([block(), block()])
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, outputs))

    def forward(self, x: Tensor) -> Tensor:
        x = self.stem(x)
        for block in self.blocks:
            x = x + block(x)
        return self.head(x)


class Transformer(nn.Module):
    """One encoder layer over four horizontal strips of an image."""

    def __init__(self, inputs: int, outputs: int, tokens: int = 4, width: int = 24) -> None:
        super().__init__()
        self.embed, self.position = nn.Linear(inputs // tokens, width), nn.Embedding(tokens, width)
        self.encoder = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True)
        self.head = nn.Linear(width, outputs)

    def forward(self, x: Tensor) -> Tensor:
        places = torch.arange(self.position.num_embeddings, device=x.device)
        tokens = self.embed(x.unflatten(1, (len(places), -1))) + self.position(places)
        return self.head(self.encoder(tokens).mean(dim=1))


NETWORKS = {
    "linear": nn.Linear,
    "perceptron": perceptron,
    "tanh perceptron": lambda inputs, outputs: perceptron(inputs, outputs, nn.Tanh),
    "convolutional": convolutional,
    "residual": Residual,
    "transformer": Transformer,
}
