"""What is built on the optimizer and the tuner keeps to their declared interfaces."""

import ast
from pathlib import Path

import pytest
import torch

import torch_srd
from torch_srd import SRDescent
from torch_srd.optimizer import Control

PACKAGE = Path(torch_srd.__file__).parent
CLIENTS = ["held_out/*.py", "trainers/*.py", "minimize.py", "monitoring.py"]
FILES = sorted(file for pattern in CLIENTS for file in PACKAGE.glob(pattern))
CORE = {"SRDescent", "SteppedEarly", "ValidationTuner", "ManagedTuner"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_self(node):
    return ast.unparse(node) in ("self", "super()")


def private_uses(node):
    """Yield the private name that a node reads or writes on another object, if any."""
    if isinstance(node, ast.Attribute) and not is_self(node.value):
        yield from filter(is_private, [node.attr])
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "setattr"):
        owner, name = node.args[:2]
        if isinstance(name, ast.Constant) and not is_self(owner):
            yield from filter(is_private, [name.value])


def trespasses(source):
    """Return others' private names, subclasses that could use them, and imports of the stepper."""
    nodes = list(ast.walk(ast.parse(source)))
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    members = [member for cls in classes for member in cls.body]
    own = {member.name for member in members if isinstance(member, ast.FunctionDef)}
    own |= {ast.unparse(member.target) for member in members if isinstance(member, ast.AnnAssign)}
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and is_self(node.value)}
    found = {name for node in nodes for name in private_uses(node)} - own
    foreign = CORE - {cls.name for cls in classes}
    found |= {cls.name for cls in classes if foreign & set(map(ast.unparse, cls.bases))}
    return found | {"stepper"} & {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_no_file_reaches_into_the_optimizer_or_the_tuner(file):
    assert not trespasses(file.read_text("utf-8"))


@pytest.mark.parametrize(
    "source, name",
    [
        ("self._opt._stepper.seen_groups", "_stepper"),
        ("opt._offsets = None", "_offsets"),
        ("getattr(tuner, '_state')", "_state"),
        ("class Quiet(SRDescent): ...", "Quiet"),
        ("from ..stepper import Stepper", "stepper"),
    ],
)
def test_each_way_of_reaching_in_is_seen(source, name):
    assert trespasses(source) == {name}


def test_a_hook_hears_of_each_step_once():
    x, steps = torch.ones(1, requires_grad=True), []
    opt = SRDescent([x], lr=0.0)
    Control(opt).after_each_step(lambda info: steps.append(info.step))
    opt.step(x.square)
    # With a gradient and no `lr`, this runs the hooks and takes no step.
    x.grad = torch.zeros(1)
    opt.step()
    opt.step(x.square)
    assert steps == [1, 2]
