"""The recipes of docs/trainers.md match the plain loop."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support import flat
from torch_srd import Chunked, CVaR, RobustLoss, SRDescent
from torch_srd.checkpoint.packing import from_byte_tensor

pytestmark = pytest.mark.filterwarnings("ignore")


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))


def batches(size):
    x = torch.randn(32, 3, generator=torch.Generator().manual_seed(1))
    return DataLoader(TensorDataset(x, x.prod(dim=1, keepdim=True)), size)


def plain_loop(size, epochs):
    model = network()
    opt = SRDescent(model.parameters(), CVaR(0.25))
    for _ in range(epochs):
        for x, y in batches(size):
            opt.step(lambda x=x, y=y: (model(x) - y).square())
    return flat(model.state_dict().values())


class Manual(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model, self.automatic_optimization = network(), False

    def training_step(self, batch):
        opt = self.optimizers()
        opt.step(closure=lambda: (self.model(batch[0]) - batch[1]).square())
        self.log("stationarity", opt.info.stationarity)

    def configure_optimizers(self):
        return SRDescent(self.parameters(), CVaR(0.25))


class Automatic(Manual):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = True

    def training_step(self, batch):
        return (self.model(batch[0]) - batch[1]).square().max()


def trainer(epochs):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet
    )


@pytest.mark.parametrize("size", [8, 32])
def test_lightning_with_a_checkpoint_halfway(size, tmp_path):
    first, resumed = trainer(3), Manual()
    first.fit(Manual(), batches(size))
    first.save_checkpoint(tmp_path / "half.ckpt")
    trainer(6).fit(resumed, batches(size), ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(flat(resumed.model.state_dict().values()), plain_loop(size, 6))


def test_lightning_automatic_optimization_points_to_the_recipe():
    with pytest.raises(RuntimeError, match="automatic_optimization = False"):
        trainer(1).fit(Automatic(), batches(8))


@pytest.mark.parametrize("size", [8, 32])
def test_accelerate(size):
    model = network()
    opt = SRDescent(model.parameters(), CVaR(0.25))
    model, wrapped, loader = Accelerator(cpu=True).prepare(model, opt, batches(size))
    for _ in range(6):
        for x, y in loader:
            wrapped.step(lambda x=x, y=y: (model(x) - y).square())
    assert opt.info.step == 6 * len(loader)
    assert torch.equal(flat(model.state_dict().values()), plain_loop(size, 6))


def test_lightning_steps_on_several_batches_at_once():
    chunks = list(batches(8))
    closure = lambda model: Chunked(lambda batch: (model(batch[0]) - batch[1]).square(), chunks)

    class Accumulating(Manual):
        def training_step(self, batch):
            self.optimizers().step(closure=closure(self.model))

    module, model = Accumulating(), network()
    trainer(3).fit(module, batches(32))
    opt = SRDescent(model.parameters(), CVaR(0.25))
    for _ in range(3):
        opt.step(closure(model))
    assert torch.equal(flat(module.model.state_dict().values()), flat(model.state_dict().values()))


def test_accelerates_own_accumulation_is_pointed_out():
    x = torch.ones(1, requires_grad=True)
    Accelerator(cpu=True, gradient_accumulation_steps=4)
    try:
        with pytest.warns(UserWarning, match="gradient_accumulation_steps=4"):
            SRDescent([x]).step(x.square)
    finally:
        Accelerator(cpu=True)


def test_robust_loss_under_lightnings_automatic_optimization(tmp_path):
    class Worst(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.centre, self.criterion = nn.Parameter(torch.zeros(())), RobustLoss()

        def training_step(self, targets):
            return self.criterion((self.centre - targets) ** 2, targets > 0)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    # Nine targets at 0 and one at 4: the worst group is best served by 2, and the mean by 0.4.
    loader, first = DataLoader(torch.tensor([0.0] * 9 + [4.0]).repeat(20), 10), trainer(2)
    first.fit(Worst(), loader)
    first.save_checkpoint(tmp_path / "half.ckpt")
    trainer(4).fit(resumed := Worst(), loader, ckpt_path=tmp_path / "half.ckpt")
    assert resumed.centre.item() == pytest.approx(2, abs=0.05)
    assert from_byte_tensor(resumed.criterion.get_extra_state())["state"][0]["steps"] == 80
