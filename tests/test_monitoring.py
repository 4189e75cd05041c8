"""The TensorBoard page, read back from the files."""

import math

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from torch.utils.tensorboard import SummaryWriter

from tests.support import run, variable
from torch_srd import Constrained, SRDescent, group_means, log_to_tensorboard


def page(folder):
    (*_, last) = EventAccumulator(str(folder)).Reload().Tensors(metadata.CONFIG_SUMMARY_TAG)
    layout = layout_pb2.Layout.FromString(last.tensor_proto.string_val[0])
    return {category.title: len(category.chart) for category in layout.category}


def test_the_page_has_no_empty_chart_and_leaves_the_users_alone(tmp_path):
    opt = SRDescent([x := variable(3.0, 4.0)])
    with SummaryWriter(tmp_path) as writer:
        writer.add_custom_scalars({"own": {"accuracy": ["Multiline", ["accuracy"]]}})
        log_to_tensorboard(opt, writer)
        opt.step(lambda: group_means(x**2, ["two\nlines", "one"]))
    assert page(tmp_path) == {"own": 1} and page(tmp_path / "srd_page") == {"srd": 4}
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars(r"srd_group_loss/two\nlines")[0].value == 9
    logged = events.Scalars("srd/log10_stationarity")[0].value
    assert logged == pytest.approx(math.log10(opt.info.stationarity))


def test_multipliers_and_named_losses_stand_under_their_names(tmp_path):
    opt = SRDescent([x := variable(3.0, 4.0)])
    with SummaryWriter(tmp_path) as writer:
        log_to_tensorboard(opt, writer)
        run(
            opt,
            lambda: Constrained(
                {"fit": x @ x}, 1 - group_means(x * 2, ["west", "east"]) / x.new_tensor([4, 2])
            ),
        )
    events = EventAccumulator(str(tmp_path)).Reload()
    # The limits are 1 ≤ x₀ for the west and 2 ≤ x₁ for the east.
    assert events.Scalars("srd_multiplier/west")[-1].value == pytest.approx(2)
    assert events.Scalars("srd_multiplier/east")[-1].value == pytest.approx(8)
    assert events.Scalars("srd_group_loss/fit")[-1].value == pytest.approx(5)
