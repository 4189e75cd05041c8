"""PyTorch's private names stand in one file, and each has a fallback."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torch_srd import torch_internals as internals

PRIVATE = re.compile(
    r"""
    \w+Backward\d | \)Backward | FunctionBackward | CompiledFunction | AccumulateGrad
    | grad_fn\)\.__ | \b(_raw)?_saved_[a-z{] | _input_metadata
    | (node|leaf|child)\.variable\b | "variable"
    | \btorch(\.\w+)*\._(?!_) | torch\.ops\. | _execution_engine | _foreach_ | _dynamo | functorch
    | \._version\b | \._base\b | "_base" | (?<!self)\._buffers\b | "_modules"\ in | _fsdp_ | _DDP
    | _step_supports | found_inf | require_\w+_sync
    | \bin\ str\(error\) | filterwarnings\("\w+",\ r?"
    """,
    re.VERBOSE,
)


def test_no_other_file_names_them():
    home = Path(internals.__file__)
    assert len(PRIVATE.findall(home.read_text("utf-8"))) > 40
    for file in set(home.parent.rglob("*.py")) - {home}:
        found = PRIVATE.search(file.read_text("utf-8"))
        assert found is None, (file, found)


def test_a_write_shows_without_the_version_counter():
    tensor = torch.zeros(3)
    bare = SimpleNamespace(detach=tensor.detach)
    before = internals.version(bare)
    assert internals.version(bare) == before
    tensor[1] = 2
    assert internals.version(bare) != before


def test_buffers_are_reached_by_public_names_too():
    module = torch.nn.BatchNorm1d(2)
    bare = SimpleNamespace(named_buffers=module.named_buffers)
    assert internals.buffers(bare)["running_var"] is module.running_var
    internals.set_buffer(bare, "running_var", module.running_mean)
    assert bare.running_var is module.running_mean


def test_a_node_without_its_attributes_is_unsupported():
    node = SimpleNamespace(name=lambda: internals.MM)
    with pytest.raises(internals.UnsupportedGraph):
        internals.saved(node, "left")
    with pytest.raises(internals.UnsupportedGraph):
        internals.form_of(node)
    assert internals.result_sizes(node) == []
