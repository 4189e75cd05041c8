"""The `torch.optim` face of the methods: groups, state and hooks.

The rest of the package uses an optimizer through that face and through `Control`, and no other way.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from . import torch_internals as internals
from .arguments import check_choice, check_number
from .autodiff.parameters import check_parameter
from .autodiff.shards import is_sharded
from .checkpoint import describe, pack_state, unpack_state
from .checkpoint.embedded import embed, extract, helpers_ask
from .checkpoint.pickles import packed_from_objects
from .closure.accumulation import Accumulated
from .closure.box import Bounds, check_bounds
from .closure.calls import materialise
from .closure.chunks import Chunked
from .closure.ranks import Ranks
from .info import StepInfo
from .methods.driver import METHODS, check_takes_constraints
from .methods.outcome import Status
from .methods.paper.inner_loop import Constants
from .objectives.base import Objective, check_objective, takes_level
from .objectives.extremes import Max
from .oracles.named import check_oracle
from .oracles.protocol import Oracle
from .param_groups import MOMENTUM, check_group, habitual_lr
from .pieces.offsets import Offsets, Seen
from .qp import check_solver
from .stepper import Options, Proceed, Stepper

_SETTINGS = ("objective", "method", "tol", "solver", "gram", "batches", "distributed")


class SRDescent(internals.SeesGradScaler, torch.optim.Optimizer):
    """Minimises h(c), where the closure returns the pieces c and `objective` is h.

    The closure takes no arguments, calls neither `zero_grad` nor `backward`, and returns a tensor
    of any shape, or a list or tuple of them. Each step calls it several times.

    Args:
        params: parameters or parameter groups. A group may set `lr`, `weight_decay` and `bounds`.
        objective: how the pieces combine. The default is `Max()`.
        method: "accelerated", or the paper's Algorithm 1 ("basic") or 2 ("adaptive").
        lr: scales a group's step. It needs no tuning; 0 freezes the group.
        tol: converge once `info.stationarity` and `info.gap` are both at most this. None goes as
            far as the dtype allows, whatever the problem's scale. 0 runs until nothing helps.
        solver: for the QPs. "auto" is compiled if Numba is installed, and otherwise "numpy".
            "qpth" uses qpth.
        weight_decay: adds weight_decay/2 · ‖x‖² to the objective.
        bounds: (low, high), each a number, a tensor that broadcasts, or None. The closure is never
            called outside them, and a start outside is moved in.
        gram: "jacobian" or "atoms" forces that way to the Gram matrix. "auto" goes by cost.
        batches: "auto" notices when the closure's data changes. "mini" says that every step has a
            new batch. "full" says that none is a minibatch, even if the data changes. "fixed"
            promises the very same function at every step, which saves one call of it.
        distributed: whether to take the objective over all ranks when `torch.distributed` is
            initialised, or the process group to take it over.
        oracle: G(x, ε) for "basic" and "adaptive", which alone use the arguments from here on:
            "regularized", "goldstein", "bundle", "moreau", or any `Oracle`.
        initial_epsilon: ε(0,0).
        epsilon_decay: θ_ε.
        initial_target: ν₀, the first stationarity target.
        target_decay: θ_ν.
        armijo: α, the fraction of the predicted decrease that a step must gain.
        epsilon_tol: ε_tol. None means `tol`.
        sequence: t ↦ aₜ, for "adaptive". None means 1/t.
    """

    #: A `ValidationTuner` sets and stores them.
    _offsets: Offsets | None = None

    def __init__(
        self,
        params: ParamsT,
        objective: Objective | None = None,
        *,
        method: str = "accelerated",
        lr: float = 1.0,
        tol: float | None = None,
        solver: str = "auto",
        weight_decay: float = 0.0,
        bounds: Bounds | None = None,
        gram: str = "auto",
        batches: str = "auto",
        distributed: bool | torch.distributed.ProcessGroup = True,
        oracle: str | Oracle = "regularized",
        initial_epsilon: float = 5.0,
        epsilon_decay: float = 0.9,
        initial_target: float = 1e-2,
        target_decay: float = 0.5,
        armijo: float = 1e-4,
        epsilon_tol: float | None = None,
        sequence: Callable[[int], float] | None = None,
    ) -> None:
        self.objective = Max() if objective is None else check_objective(objective)
        self.method = check_choice("method", method, METHODS)
        self.tol = None if tol is None else check_number("tol", tol, at_least=0)
        check_solver(solver)
        self.solver = solver
        self.gram = check_choice("gram", gram, ("auto", "jacobian", "atoms"))
        self.batches = check_choice("batches", batches, ("auto", "mini", "full", "fixed"))
        self.distributed = Ranks.check(distributed)
        self._constants = Constants(
            initial_epsilon,
            epsilon_decay,
            initial_target,
            target_decay,
            armijo,
            epsilon_tol,
            sequence,
            check_oracle(oracle, method),
        )
        self._stepper = Stepper()
        defaults: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay, "momentum": MOMENTUM}
        check_group(defaults)
        if bounds is not None:
            defaults["bounds"] = check_bounds(bounds, ())
        super().__init__(params, defaults)

    @property
    def info(self) -> StepInfo:
        """The report on the last step. Before the first step it is None."""
        return self._stepper.info  # type: ignore[return-value]

    @property
    def done(self) -> bool:
        """Whether the last step's status ends the run. A later step may move again."""
        return self._stepper.info is not None and self._stepper.info.status is not Status.RUNNING

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the objective before it, detached and 0-d.

        After any error, the parameters and the optimizer's state are as they were.
        """
        if closure is None and self._is_a_probe():
            self._probed = True
            return torch.zeros(())
        return self._step(closure, None)

    def _step(self, closure: Callable[[], Any] | None, proceed: Proceed) -> Tensor:
        ranks = Ranks.of(self.distributed, self._tensors()[0].device)
        with torch.no_grad(), ranks or nullcontext():
            return self._step_among(ranks, closure, proceed)

    def _step_among(
        self, ranks: Ranks | None, closure: Callable[[], Any] | None, proceed: Proceed
    ) -> Tensor:
        self._refuse_grad_scaler()
        if not callable(closure):
            raise TypeError(
                "SRDescent.step needs a closure, a function that returns the piece losses: "
                f"opt.step(lambda: losses(model(x), y)). Got {type(closure).__name__}."
            )
        if self._stepper.info is None:
            _warn_of_accumulation()
        materialise(self._tensors(), closure)
        stepper, last = self._stepper, self.info
        stepper.groups.refresh(self.param_groups)
        chosen = self.objective, self.method, self.tol, self.solver, self.gram, self.batches
        offsets = self._offsets
        if offsets is not None and offsets.level and not takes_level(self.objective):
            offsets = replace(offsets, level=0.0)
        options = Options(*chosen, self._constants, "initial_lr" in self.param_groups[0], offsets)
        value, dtype = stepper.step(closure, options, ranks, proceed)
        if self.info.minibatch and not (last is not None and last.minibatch):
            self._warn_of_habitual_lr()
        device = stepper.groups.parameters.tensors[0].device
        return torch.scalar_tensor(
            value, dtype=torch.promote_types(dtype, torch.float32), device=device
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            check_group(group := self.param_groups[-1])
            for tensor in group["params"]:
                check_parameter(tensor)
            if group.get("bounds") is not None:
                check_takes_constraints(self.method, "bounds")
                group["bounds"] = check_bounds(group["bounds"], group["params"])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        def add_state(_: object, state_dict: dict[str, Any]) -> None:
            # Under a key of its own: torch casts whatever is in "state" to the parameters' dtype.
            tensors = self._tensors()
            packed = pack_state(self._stepper.state, self._stepper.info)
            state_dict["srd"] = packed | describe(self.method, tensors)
            if vars(self).pop("_probed", False) or helpers_ask() or any(map(is_sharded, tensors)):
                embed(state_dict, tensors)

        # Hooks of ours, so that the user's see all of the state.
        with self.register_state_dict_post_hook(add_state, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        loaded: list[Any] = []
        # A checkpoint from a run without bounds must not take them away.
        bounds = [group.get("bounds") for group in self.param_groups]

        def unpack(_: object, state_dict: dict[str, Any]) -> None:
            tensors = self._tensors()
            expected = describe(self.method, tensors)
            packed = extract(state_dict, tensors, pack_state(None, None) | expected)
            loaded[:] = unpack_state(packed, tensors, expected)

        def adopt(_: object) -> None:
            self._stepper = Stepper(*loaded)
            for group, given in zip(self.param_groups, bounds):
                if given is not None:
                    group.setdefault("bounds", given)

        vars(self).pop("_probed", None)
        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """No private class is named in a pickle, so that they are free to change."""
        settings = {name: getattr(self, name) for name in _SETTINGS}
        packed = pack_state(self._stepper.state, self._stepper.info)
        return {
            **super().__getstate__(),
            **settings,
            "_constants": vars(self._constants),
            "srd": packed,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_progress" in state:
            state["srd"] = packed_from_objects(state.pop("_progress"), state.pop("_info"))
            state["_constants"] = vars(state["_constants"])
        packed = state.pop("srd", None)
        super().__setstate__(state)
        # `load_state_dict` comes here too, with the groups alone.
        if packed is not None:
            self._constants = Constants(**state["_constants"])
            self._stepper = Stepper(*unpack_state(packed, self._tensors()))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in _SETTINGS[:4])
        return super().__repr__().replace("(", f"({shown}", 1)

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _is_a_probe(self) -> bool:
        """Before it saves or loads, `torch.distributed.checkpoint` steps like this."""
        with_grads = all(p.grad is not None for p in self._tensors() if p.requires_grad)
        return with_grads and not any(group["lr"] for group in self.param_groups)

    def _warn_of_habitual_lr(self) -> None:
        if (lr := habitual_lr(self.param_groups)) is not None:
            warnings.warn(
                f"lr={lr:g} is not a learning rate as in Adam: it scales a step size that "
                "SRDescent measures, so minibatch training will be slow. Leave lr at 1.",
                stacklevel=2,
            )

    def _refuse_grad_scaler(self) -> None:
        if self._take_grad_scaler_marks():
            raise RuntimeError(
                "SRDescent does not work with GradScaler, because it never reads .grad. Use "
                "torch.autocast with bfloat16, which needs no scaling, and call opt.step(closure)."
            )


class SteppedEarly(SRDescent):
    """For a trainer that has been made to step already when it calls `step` without a closure."""

    # Not `step` itself: torch wraps each class's own, so its hooks would run twice.
    def _step(self, closure: Callable[[], Any] | None, proceed: Proceed) -> Any:
        return None if closure is None else super()._step(closure, proceed)


class Control:
    """What `fit`, the tuner, `minimize` and the trainers may do beyond the public methods.

    It takes an optimizer, or a trainer's wrapper around one, and holds no state of its own.
    """

    def __init__(self, opt: Any) -> None:
        # Accelerate and Lightning keep the real optimizer under these names.
        inner = lambda outer: (
            getattr(outer, "optimizer", None) or getattr(outer, "_optimizer", None)
        )
        while isinstance(inner(opt), torch.optim.Optimizer):
            opt = inner(opt)
        if not isinstance(opt, SRDescent):
            raise TypeError(f"opt must be an SRDescent, got {type(opt).__name__}.")
        self.opt = opt

    @property
    def parameters(self) -> list[Tensor]:
        return self.opt._tensors()

    @property
    def seen(self) -> Seen | None:
        """The last step's last evaluation, without any offsets. None if it had no pieces."""
        return self.opt._stepper.seen

    @property
    def takes_level(self) -> bool:
        """Whether `Offsets.level` is added. It is not where it might change the minimiser."""
        return takes_level(self.opt.objective)

    @property
    def takes_offsets(self) -> bool:
        """Whether new offsets would be harmless at the next step."""
        return self.opt._stepper.takes_offsets

    def set_offsets(self, offsets: Offsets | None) -> None:
        """Have these added to the pieces and the constraints, in this optimizer's steps."""
        self.opt._offsets = offsets

    def accumulated(
        self, fn: Callable[[Any], Any], batches: list[Any], labels: list[np.ndarray] | None
    ) -> Chunked:
        """A closure for one step on all the batches. `labels` are those that `fn` groups by."""
        opt = self.opt
        if (opt.method, opt.batches) != ("accelerated", "mini"):
            return Chunked(fn, batches)
        return Accumulated(fn, batches, partial(opt._stepper.forecast, opt.objective), labels)

    def take_settings_of(self, other: SRDescent) -> None:
        """Take all arguments but those of the groups. Only a new method loses the state."""
        if other.method != self.opt.method:
            self.opt._stepper = Stepper()
        vars(self.opt).update({name: getattr(other, name) for name in (*_SETTINGS, "_constants")})

    def after_each_step(self, hook: Callable[[StepInfo], None]) -> RemovableHandle:
        """Call `hook` once for each step, though a trainer may run torch's hooks without one."""
        last = self.opt.info

        def if_stepped(*_: object) -> None:
            nonlocal last
            if self.opt.info is not last:
                hook(last := self.opt.info)

        return self.opt.register_step_post_hook(if_stepped)

    def step_while(self, closure: Callable[[], Any], proceed: Callable[[StepInfo], bool]) -> None:
        """Step until `proceed` says no. It must change nothing, so steps can share their set-up."""
        going_on = True

        def ask(info: StepInfo) -> bool:
            nonlocal going_on
            return (going_on := proceed(info))

        while going_on:
            self.opt._step(closure, ask)
            if going_on:
                ask(self.opt.info)


def _warn_of_accumulation() -> None:
    state = sys.modules.get("accelerate.state")
    if state is not None and (steps := state.GradientState().num_steps) > 1:
        warnings.warn(
            f"with gradient_accumulation_steps={steps}, Accelerate passes on only one closure in "
            f"{steps}, and the other batches are lost. Leave it at 1, and step on "
            "Chunked(fn, batches) to use several batches at once: see docs/trainers.md.",
            stacklevel=2,
        )
