"""Global settings apply to the user's model alone, and are left as they were found."""

import itertools

import pytest
import torch

from torch_srd import Max, SRDescent


def test_our_products_are_exact_and_the_models_are_as_the_user_chose():
    backend = getattr(torch.backends.mkldnn, "matmul", None)
    read = lambda: backend.fp32_precision if backend else torch.get_float32_matmul_precision()
    seen = {"closure": set(), "backward": set(), "ours": set()}

    class Watched(Max):
        def value(self, pieces):
            seen["ours"].add(read())
            return super().value(pieces)

    def closure():
        seen["closure"].add(read())
        (pieces := x**2).register_hook(lambda _: seen["backward"].add(read()))
        return pieces

    x = torch.ones(2, requires_grad=True)
    torch.set_float32_matmul_precision("high")
    try:
        users = read()
        SRDescent([x], Watched()).step(closure)
        assert seen["closure"] == seen["backward"] == {read()} == {users} != seen["ours"]
    finally:
        torch.set_float32_matmul_precision("highest")
        if backend:
            backend.fp32_precision = torch.backends.cuda.matmul.fp32_precision = "none"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="one setting for all")
@pytest.mark.parametrize("settings", list(itertools.product(["none", "tf32"], repeat=3)))
def test_a_step_neither_pins_nor_frees_an_inherited_precision(settings):
    levels = torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul
    x = torch.ones(2, requires_grad=True)

    def after_changes_above(between):
        for level, setting in zip(levels, settings):
            level.fp32_precision = setting
        between()
        seen = [[level.fp32_precision for level in levels]]
        for above in levels[:2]:
            above.fp32_precision = "ieee"
            seen.append([level.fp32_precision for level in (*levels, torch.backends.mkldnn.matmul)])
        return seen

    try:
        expected = after_changes_above(lambda: None)
        assert after_changes_above(lambda: SRDescent([x]).step(x.square)) == expected
    finally:
        for level in levels:
            level.fp32_precision = "none"
