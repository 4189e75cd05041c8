"""Which methods each kind of problem gets, on both sides of each size."""

import ast
import math

import pytest

from tests.test_layers import sources
from torch_srd.plan import Traits, plan

EXACT = "quasi-newton probes"
SMALL = Traits(parameters=10, pieces=20, breadth=20, kinks=20)
SPARSE = Traits(parameters=1000, pieces=2000, breadth=2000, kinks=999)
LINEAR = Traits(parameters=1000, pieces=20_000, layers=1, breadth=20_000)
GROUPS = Traits(parameters=5000, pieces=16, layers=3, breadth=1e6, samples=20_000, kinks=16)
SAMPLES = Traits(parameters=5000, pieces=20_000, layers=3, breadth=1e6, kinks=20_000)
RESIDUALS = SAMPLES._replace(pieces=1500, reweightable=True, smoothable=False)
BOXED = SMALL._replace(constrained=True, bounded=True)

METHODS = [
    (SMALL, {}, EXACT),
    (SMALL, {"constrained": True}, f"constrained {EXACT}"),
    (SPARSE, {}, f"newton {EXACT}"),
    (SPARSE, {"parameters": 101}, f"newton {EXACT}"),
    (SPARSE, {"parameters": 100}, EXACT),
    (SMALL, {"needs_cones": True}, f"newton {EXACT}"),
    (SPARSE, {"kinks": 17}, f"newton {EXACT}"),
    (SPARSE, {"kinks": 16}, EXACT),
    (SPARSE, {"parameters": 1_000_000, "breadth": 2_000_000}, f"newton {EXACT}"),
    (SPARSE, {"has_scipy": False}, EXACT),
    (SPARSE, {"convex": False}, EXACT),
    (SPARSE, {"allows_hessian": False}, EXACT),
    (SPARSE, {"gram": "atoms"}, EXACT),
    (SPARSE, {"has_matrices": True}, EXACT),
    (SPARSE, {"constrained": True, "bounded": True}, f"constrained newton {EXACT}"),
    (LINEAR, {}, f"layer-wise {EXACT}"),
    (LINEAR, {"pieces": 64}, EXACT),
    (GROUPS, {}, f"layer-wise {EXACT}"),
    (GROUPS, {"gram": "jacobian"}, EXACT),
    (GROUPS, {"parameters": 7_999_999}, f"layer-wise {EXACT}"),
    (GROUPS, {"parameters": 8_000_000}, "layer-wise"),
    (GROUPS, {"parameters": 8_000_000, "layers": 0, "has_matrices": True}, "layer-wise"),
    (GROUPS, {"parameters": 8_000_000, "smoothable": False}, EXACT),
    (SAMPLES, {"reweightable": True}, f"gauss-newton layer-wise {EXACT}"),
    (RESIDUALS, {}, f"gauss-newton {EXACT}"),
    (RESIDUALS, {"parameters": 67_108}, f"gauss-newton {EXACT}"),
    (RESIDUALS, {"parameters": 67_109}, EXACT),
    (RESIDUALS, {"constrained": True}, f"gauss-newton constrained {EXACT}"),
    (RESIDUALS, {"constrained": True, "bounded": True}, f"constrained {EXACT}"),
    (RESIDUALS, {"constrained": True, "limited": True}, f"constrained {EXACT}"),
    (RESIDUALS, {"restricted": True}, EXACT),
]
DETAILS = [
    (SMALL, {}, "model", "jacobian"),
    (SMALL, {"gram": "atoms"}, "model", "sketch"),
    (SMALL, {"linear": True}, "model", "sketch"),
    (SMALL, {"convex": False}, "model", "sketch"),
    (SMALL, {"convex": False, "has_valleys": True}, "model", "family"),
    (SAMPLES, {}, "model", "sketch"),
    (SAMPLES, {"gram": "jacobian"}, "model", "jacobian"),
    (GROUPS, {"pieces": 64}, "model", "jacobian"),
    (GROUPS, {"pieces": 65}, "model", "sketch"),
    (GROUPS, {"layers": 0}, "model", "jacobian"),
    (GROUPS, {"layers": 0, "pieces": 17}, "model", "sketch"),
    (SPARSE, {"parameters": 512, "pieces": 1024, "breadth": 1024}, "model", "jacobian"),
    (SPARSE, {"parameters": 513, "pieces": 1024, "breadth": 1024}, "model", "sketch"),
    (SPARSE, {"faces": 2000}, "model", "jacobian"),
    (SPARSE, {"faces": 2002}, "model", "sketch"),
    (SPARSE, {}, "jacobian.for_verdict", True),
    (SAMPLES, {"pieces": 2000}, "jacobian.for_verdict", False),
    (SAMPLES, {"pieces": 2000}, "jacobian.later", True),
    (SAMPLES, {"pieces": 2001}, "jacobian.later", False),
    (SAMPLES, {"pieces": 2000, "allows_jacobian": False}, "jacobian.later", False),
    (SMALL, {"parameters": 300}, "metric.dense", True),
    (SMALL, {"parameters": 301}, "metric.dense", False),
    (SMALL, {"parameters": 2000}, "metric.dense_after", 4000),
    (SMALL, {"parameters": 2001}, "metric.dense_after", math.inf),
    (SMALL, {"parameters": 30}, "metric.on_trial", True),
    (SMALL, {"parameters": 31}, "metric.on_trial", False),
    (SMALL, {"parameters": 24}, "measures_hessian", True),
    (SMALL, {"parameters": 25}, "measures_hessian", False),
    (SMALL, {"parameters": 300}, "ends_early", False),
    (SMALL, {"parameters": 301}, "ends_early", True),
    (BOXED, {"parameters": 100}, "bounds.faced_at_once", True),
    (BOXED, {"parameters": 101}, "bounds.faced_at_once", False),
    (BOXED, {"parameters": 1001}, "bounds.most_faced", 1000),
    (BOXED, {"gram": "atoms"}, "bounds.faced_at_once", False),
    (SAMPLES, {"bounded": True}, "bounds.most_faced", 0),
    (BOXED, {"parameters": 1000}, "bounds.clipped_steps", 100),
    (SAMPLES, {"bounded": True}, "bounds.clipped_steps", math.inf),
    (SPARSE, {"parameters": 2000}, "newton.dense_hessian", True),
    (SPARSE, {"parameters": 2001}, "newton.dense_hessian", False),
    (SMALL, {"parameters": 100, "kinks": 30}, "cuts_at_kinks", True),
    (SMALL, {"parameters": 100, "kinks": 31}, "cuts_at_kinks", False),
    (GROUPS, {}, "moves.single_pools", 64),
    (GROUPS, {"parameters": 1 << 20, "samples": 1000}, "moves.single_pools", 4),
    (GROUPS, {"parameters": 1 << 20, "samples": 1000}, "moves.bands", False),
    (LINEAR, {}, "moves.exact_after", 150),
]


@pytest.mark.parametrize("traits, changes, expected", METHODS)
def test_the_methods_and_their_order(traits, changes, expected):
    methods = plan(traits._replace(**changes)).methods
    assert " ".join(method.value for method in methods) == expected


@pytest.mark.parametrize("traits, changes, path, expected", DETAILS)
def test_the_models_metrics_and_bounds(traits, changes, path, expected):
    found = plan(traits._replace(**changes))
    for name in path.split("."):
        found = getattr(found, name)
    assert found == expected


def full_batch_sources():
    folders = "methods", "models", "metrics", "problem", "oracles"
    return ((p, tree) for p, tree in sources() if p[0] in folders and "minibatch" not in p)


def test_no_method_reads_a_size_of_the_plan():
    for parts, tree in full_batch_sources():
        for node in tree:
            if isinstance(node, ast.ImportFrom) and node.module in ("plan", "limits"):
                names = {alias.name for alias in node.names}
                assert not any(map(str.isupper, names)) or node.module == "limits", parts
                assert "SMALL_MODEL" not in names, parts


def test_only_the_verdict_ends_the_default_method():
    """The others may compare a status, but never make one."""
    for parts, nodes in full_batch_sources():
        compared = {e for n in nodes if isinstance(n, ast.Compare) for e in n.comparators}
        made = {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "Status"
            if node not in compared
        }
        assert made <= {"RUNNING"} or parts[-1] == "verdict" or "paper" in parts, parts
