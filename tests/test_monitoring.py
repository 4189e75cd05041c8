"""The TensorBoard page, read back from the files."""

import math
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from torch.utils.tensorboard import SummaryWriter

from tests.support import run, variable
from torch_srd import Constrained, SRDescent, fit, group_means, log_to_tensorboard


def sections(folder):
    (*_, last) = EventAccumulator(str(folder)).Reload().Tensors(metadata.CONFIG_SUMMARY_TAG)
    return layout_pb2.Layout.FromString(last.tensor_proto.string_val[0]).category


def page(folder):
    return {section.title: len(section.chart) for section in sections(folder)}


def drawn(folder, name):
    """Each chart's lines, as TensorBoard finds them: the last value, under its run's name."""
    folders = {file.parent for file in folder.rglob("events.out.*")}
    runs = {run.name: EventAccumulator(str(run)).Reload() for run in folders}
    charts = {}
    for chart in (chart for section in sections(folder / name) for chart in section.chart):
        lines = [
            (run, events.Scalars(tag)[-1].value)
            for run, events in runs.items()
            for tag in events.Tags()["scalars"]
            if re.match(chart.multiline.tag[0], tag)
        ]
        # The lines of one run have one colour.
        assert len(dict(lines)) == len(lines) > 0
        charts[chart.title] = dict(lines)
    return charts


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
    assert drawn(tmp_path, "srd_page")["multipliers"] == pytest.approx({"west": 2, "east": 8})


def test_each_group_is_a_run_whatever_its_name(tmp_path):
    names = ["..", "", "a/b", "a%2Fb", "é" * 300, "é" * 301, "city"]
    opt = SRDescent([x := variable(*range(1, 8))])
    with SummaryWriter(tmp_path / "own") as writer:
        log_to_tensorboard(opt, writer)
        opt.step(lambda: group_means(x**2, names))
    losses = drawn(tmp_path / "own", "srd_page")["loss of each group"]
    assert sorted(losses.values()) == pytest.approx(sorted(opt.info.group_losses.values()))
    assert losses["city"] == pytest.approx(opt.info.group_losses["city"])
    assert len(list((tmp_path / "own/srd_groups").iterdir())) == len(names)


def test_of_many_groups_only_a_few_of_the_worst_get_a_line(tmp_path):
    opt = SRDescent([x := variable(0.0)], batches="mini")
    with SummaryWriter(tmp_path) as writer:
        log_to_tensorboard(opt, writer)
        for _ in range(8):
            opt.step(lambda: group_means((x - torch.arange(500)) ** 2, torch.arange(500)))
    assert set(drawn(tmp_path, "srd_page")["weight of each group"]) == {"499", "498", "497", "496"}


def test_fit_shows_each_group_on_the_validation_rows(tmp_path):
    site, level = torch.arange(200) // 150, torch.nn.Linear(1, 1)
    losses = lambda shift: group_means((level.bias - 4 * site - shift[0]) ** 2, site)
    with SummaryWriter(tmp_path) as writer:
        result = fit(level, losses, (0,), (1,), max_epochs=3, progress=False, writer=writer)
    charts = drawn(tmp_path, "srd_fit_page")
    assert set(charts["loss of each group"]) == {"0", "1"}
    worst = max(charts["loss of each group"].values())
    assert worst == pytest.approx(result.history[-1]["validation"])
