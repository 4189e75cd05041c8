"""The work of one step."""

from dataclasses import dataclass


@dataclass
class Counts:
    """Work done. A batched backward pass counts once for each vector in the batch."""

    closure_calls: int = 0
    backward_passes: int = 0
    #: Which ways to the gradients were taken.
    by_layers: bool = False
    by_autograd: bool = False

    def reset(self) -> None:
        self.closure_calls = self.backward_passes = 0
        self.by_layers = self.by_autograd = False
