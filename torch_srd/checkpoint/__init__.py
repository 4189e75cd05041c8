"""The optimizer's state as plain containers and tensors, which load under `weights_only=True`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..autodiff.parameters import vector_device
from ..info import StepInfo
from ..methods.driver import RunState
from ..methods.minibatch.state import MinibatchState
from . import format_1, format_2, format_3
from .packing import pack, state_dtype, unpack

FORMAT_VERSION = 4
#: Each turns its version into the next.
_MIGRATIONS = {
    1: lambda parts, _: format_1.migrate(parts),
    2: format_2.migrate,
    3: lambda parts, _: format_3.migrate(parts),
}


def pack_state(
    run_state: RunState | MinibatchState | None, info: StepInfo | None
) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "progress": pack(run_state), "info": pack(info)}


def describe(method: str, tensors: list[Tensor]) -> dict[str, Any]:
    """What a state must fit, when it comes without its optimizer."""
    return {"method": method, "shapes": [list(tensor.shape) for tensor in tensors]}


def check_version(saved: Any) -> int:
    if not isinstance(saved, dict) or not isinstance(saved.get("format_version"), int):
        raise ValueError("this state_dict was not saved by SRDescent: it has no format version.")
    if not 1 <= saved["format_version"] <= FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {saved['format_version']}, and this torch_srd "
            f"reads versions 1 to {FORMAT_VERSION}. Upgrade to a newer torch_srd to load it."
        )
    return saved["format_version"]


def unpack_state(
    saved: Any, tensors: list[Tensor], expected: dict[str, Any] | None = None
) -> tuple[RunState | MinibatchState | None, StepInfo | None]:
    stored_version = check_version(saved)
    try:
        if expected is not None:
            _check_fit(saved, **expected)
        parts = saved["progress"], saved["info"]
        for version in range(stored_version, FORMAT_VERSION):
            parts = _MIGRATIONS[version](parts, tensors)
        return _unpack_run(parts[0], tensors), unpack(parts[1], tensors[0].device)
    except (KeyError, TypeError) as error:
        raise ValueError(f"this state_dict is damaged: {error!r}.") from error


def _unpack_run(packed: Any, tensors: list[Tensor]) -> RunState | MinibatchState | None:
    if packed is None or packed["kind"] != "batches":
        return unpack(packed, vector_device(tensors))
    owned = ((state, tensors[state["index"]]) for state in packed["tensors"])
    states = tuple(unpack(state, owner.device, state_dtype(owner)) for state, owner in owned)
    return replace(unpack({**packed, "tensors": ()}, tensors[0].device), tensors=states)


def _check_fit(saved: dict[str, Any], method: str, shapes: list[list[int]]) -> None:
    if saved["shapes"] != shapes:
        raise ValueError(
            f"this state_dict is for parameters of shapes {saved['shapes']}, but the "
            f"optimizer's have shapes {shapes}."
        )
    if saved["method"] != method:
        raise ValueError(
            f"this state_dict is for method={saved['method']!r}, but the optimizer has "
            f"method={method!r}."
        )
