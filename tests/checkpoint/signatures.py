"""Every public name, with its arguments. Run as a script, it stores them in a file.

`python -m tests.checkpoint.signatures FILE` is how a release gets its listing. Never write an old
file again.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import os
import sys
from pathlib import Path

from torch_srd import evaluate, fit

MODULES = "", ".trainers.deepxde", ".trainers.huggingface", ".trainers.skorch"


def exported():
    os.environ.setdefault("DDE_BACKEND", "pytorch")
    for suffix in MODULES:
        module = importlib.import_module(f"torch_srd{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)
    # Users meet these two classes only as results.
    for function in (evaluate, fit):
        yield f"{function.__name__}()", inspect.signature(function, eval_str=True).return_annotation


def arguments(function):
    """Each one's name, kind and default, in order."""
    return [
        f"{each.name} {each.kind.name}"
        + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public ones that the package defines, and not those of other libraries' base classes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torch_srd")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, enum.Enum):
        names |= set(cls.__members__)
    # scikit-learn adds this to each subclass.
    names.discard("set_score_request")
    return sorted(name for name in names if name[0] != "_" or name in ("__init__", "__call__"))


def listing():
    """Map each name to its arguments, or to None if it is not a function."""
    found = {}
    for path, value in exported():
        found[path] = None if inspect.isclass(value) else arguments(value)
        for name in members(value) if inspect.isclass(value) else ():
            member = getattr(value, name, None)
            found[f"{path}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    # The library alone makes the one, and the other is a protocol.
    for name in ("ScalarFunction", "Oracle"):
        found.pop(f"torch_srd.{name}.__init__", None)
    return found


if __name__ == "__main__":
    with Path(sys.argv[1]).open("x") as file:
        lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in listing().items()]
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
