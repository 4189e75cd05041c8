"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
from functools import cache
from pathlib import Path

import torch_srd

PACKAGE = Path(torch_srd.__file__).parent
TOP_DOWN = """
    trainers __init__ held_out minimize monitoring dashboard robust_loss optimizer stepper
    param_groups checkpoint info methods oracles models metrics problem objectives closure autodiff
    pieces qp records arguments tensors plan obstacles limits memory foreach torch_internals
    interrupts
""".split()  # noqa: SIM905


@cache
def sources():
    """Each file's path, and all the nodes of its syntax tree."""
    read = lambda file: list(ast.walk(ast.parse(file.read_text("utf-8"))))
    files = PACKAGE.rglob("*.py")
    return [(file.relative_to(PACKAGE).with_suffix("").parts, read(file)) for file in files]


def test_no_import_points_up():
    for parts, tree in sources():
        for node in tree:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert TOP_DOWN.index(target) > TOP_DOWN.index(parts[0]), (parts, target)


def imported_files(parts, tree, files):
    for node in tree:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                choices = (*module, alias.name), module, (*module, "__init__")
                yield next(choice for choice in choices if choice in files)


def test_no_files_import_each_other_in_a_cycle():
    """Imports inside functions, and those for type checking alone, count too."""
    trees = dict(sources())
    graph = {parts: set(imported_files(parts, tree, trees)) for parts, tree in trees.items()}
    assert ("tensors",) in graph["pieces", "groups"]
    graphlib.TopologicalSorter(graph).prepare()


def test_only_objectives_use_their_private_hooks():
    hooks = {name for name in vars(torch_srd.Objective) if name[0] == "_" != name[1]}
    for parts, tree in sources():
        foreign = {
            node.attr
            for node in tree
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
        }
        assert parts[0] == "objectives" or not hooks & foreign, parts
