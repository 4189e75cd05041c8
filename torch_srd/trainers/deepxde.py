"""DeepXDE's `Model`, with SRDescent as its optimizer."""

from __future__ import annotations

from typing import Any

try:
    import deepxde as dde
except ImportError as error:
    raise ImportError('SRDModel needs DeepXDE: pip install "torch_srd[deepxde]"') from error

from ..optimizer import SRDescent

__all__ = ["SRDModel"]


class SRDModel(dde.Model):
    """Use it in place of `deepxde.Model`. `train` stops by itself once the optimizer is done."""

    def compile(
        self, optimizer: Any = None, *arguments: Any, options: Any = None, **others: Any
    ) -> None:
        """The same as DeepXDE's, but the default optimizer is `SRDescent`, made with `options`.

        `optimizer` may also be an `SRDescent` of your own, or any other that DeepXDE takes.
        """
        if dde.backend.backend_name != "pytorch":
            raise RuntimeError(
                f"SRDModel needs DeepXDE's PyTorch backend, got {dde.backend.backend_name}. "
                "Set the environment variable DDE_BACKEND=pytorch."
            )
        if optimizer is None:
            optimizer = self._optimizer(others, options or {})
        elif options:
            raise ValueError(
                "options are for the default optimizer. Give them to your own instead."
            )
        super().compile(optimizer, *arguments, **others)
        if isinstance(optimizer, SRDescent):
            self.train_step = self._step

    def train(self, *arguments: Any, **others: Any) -> Any:
        """The same as DeepXDE's."""
        self._verbose = others.get("verbose", 1)
        return super().train(*arguments, **others)

    def _optimizer(self, others: dict[str, Any], options: dict[str, Any]) -> SRDescent:
        if others.get("lr") is not None or others.get("decay") is not None:
            raise ValueError("SRDescent finds its own step size. Leave out lr and decay.")
        unknowns = others.get("external_trainable_variables")
        kind, strength, *_ = self.net.regularizer or (None, 0.0)
        groups: list[dict[str, Any]] = [{"params": list(self.net.parameters())}]
        if unknowns is not None:
            groups.append({"params": unknowns, "weight_decay": 0.0})
        # An equation's points are one whole batch, however often they are drawn anew.
        batches = "full" if isinstance(self.data, dde.data.PDE) else "auto"
        decay = strength if kind == "l2" else 0.0
        return SRDescent(groups, **{"weight_decay": decay, "batches": batches, **options})

    def _step(self, *batch: Any) -> None:
        self.opt.step(lambda: self.outputs_losses_train(*batch)[1].sum())
        if self.lr_scheduler is not None:
            self.lr_scheduler.step()
        if self.opt.done:
            self.stop_training = True
            # DeepXDE records its losses only at the last iteration that it was asked for.
            if callable(record := getattr(self, "_test", None)):
                record(verbose=self._verbose)
