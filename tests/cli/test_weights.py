from argparse import Namespace
from collections import defaultdict, deque
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file, save_model
from torch import nn

from examples.networks import SteerableCNN
from tests.cli.checks import Trap
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.weights import load_weights

IMAGES = torch.rand(3, 1, 9, 9, generator=torch.Generator().manual_seed(0))


def small(width=2):
    return nn.Sequential(nn.Conv2d(1, width, 3), nn.BatchNorm2d(width), nn.Conv2d(width, 1, 1))


def prefixed(prefix, model):
    return {prefix + key: value for key, value in model.state_dict().items()}


def assert_loads(path, trained, fresh, prefix=None):
    load_weights(fresh, source := Source(path), prefix)
    torch.testing.assert_close(fresh.eval()(IMAGES), trained.eval()(IMAGES))
    return "\n".join(source.notes)


@pytest.mark.parametrize(
    "content",
    [
        lambda model: model.state_dict(),
        lambda model: prefixed("module._orig_mod.", model),
        lambda model: {"epoch": 3, "model": model.state_dict(), "best": np.float64(0.9)},
        lambda model: {"state_dict": prefixed("net.", model) | {"loss.weight": torch.ones(2)}},
    ],
    ids=["state dict", "wrapped", "training state", "with a loss"],
)
def test_weights_are_found(tmp_path, content):
    torch.save(content(trained := small()), tmp_path / "w.pt")
    assert "loaded 9 tensors" in assert_loads(tmp_path / "w.pt", trained, small())


def test_safetensors_and_a_model_that_wraps_the_saved_one(tmp_path):
    save_file((trained := small()).state_dict(), tmp_path / "w.safetensors")
    assert_loads(tmp_path / "w.safetensors", trained, nn.DataParallel(small()))


def test_tied_weights_may_be_saved_once(tmp_path):
    def tied():
        return nn.Sequential(*[nn.Conv2d(1, 1, 3)] * 2)

    save_model(trained := tied(), tmp_path / "w.safetensors")
    assert_loads(tmp_path / "w.safetensors", trained, tied())


@pytest.mark.parametrize("fresh_mode", ["train", "eval"])
@pytest.mark.parametrize("saved_mode", ["train", "eval"])
def test_e2cnn_in_either_mode(tmp_path, saved_mode, fresh_mode):
    trained, fresh = (SteerableCNN("C4", (2,), (1,), 3) for _ in range(2))
    torch.save(getattr(trained, saved_mode)().state_dict(), tmp_path / "w.pt")
    assert_loads(tmp_path / "w.pt", trained, getattr(fresh, fresh_mode)())


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_from_a_real_trainer(tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self, settings, folder):
            super().__init__()
            self.save_hyperparameters()
            self.net = small()

        def training_step(self, batch):
            return self.net(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    task = Task(Namespace(rate=0.1), Path("data"))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_steps=2, **quiet)
    trainer.fit(task, torch.utils.data.DataLoader(IMAGES))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    notes = assert_loads(tmp_path / "last.ckpt", task.net, small())
    assert "under 'net.'" in notes and "argparse.Namespace" in notes


class Settings(dict):
    built = 0

    def __new__(cls, *arguments, **items):
        Settings.built += 1
        return super().__new__(cls)


class History(list):
    pass


@pytest.mark.parametrize(
    "extra",
    [
        lambda: deque([0.5, 0.25], maxlen=9),
        lambda: deque([torch.ones(2)]),
        lambda: Settings(rate=0.1, inner=Settings(depth=deque())),
        lambda: defaultdict(list, losses=History([1.0, 2.0])),
    ],
)
def test_containers_beside_the_weights_are_read_without_being_built(tmp_path, extra):
    trained = small()
    torch.save({"state_dict": Settings(trained.state_dict()), "extra": extra()}, tmp_path / "w.pt")
    built = Settings.built
    with torch.serialization.safe_globals([defaultdict]):  # as PyTorch Geometric does
        assert "passed over" in assert_loads(tmp_path / "w.pt", trained, small())
        assert defaultdict in torch.serialization.get_safe_globals()
    assert Settings.built == built


def test_two_sets_of_weights_need_a_choice(tmp_path):
    average = small()
    torch.save({"model": small().state_dict(), "ema": average.state_dict()}, tmp_path / "w.pt")
    with pytest.raises(BadInput, match=r"'model\.', 'ema\.'\. Choose with --weights-prefix"):
        load_weights(small(), Source(tmp_path / "w.pt"))
    assert_loads(tmp_path / "w.pt", average, small(), "ema")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: small(3).state_dict(), r"'0.weight' has shape \(3, 1, 3, 3\), and \(2, 1, 3, 3\)"),
        (lambda: small()[:2].state_dict(), "it lacks '2.weight', '2.bias'"),
        (lambda: small().append(nn.PReLU()).state_dict(), "the model has no '3.weight'"),
        (small, "never unpickled"),
        (lambda: {"epoch": 1}, "no tensors"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, content, cause):
    torch.save(content(), tmp_path / "w.pt")
    with pytest.raises(BadInput, match=cause):
        load_weights(small(), Source(tmp_path / "w.pt"))


def test_no_object_in_a_checkpoint_is_built(tmp_path):
    trap, trained = Trap(tmp_path / "sprung"), small()
    torch.save({"state_dict": trained.state_dict(), "extra": trap}, tmp_path / "w.pt")
    assert "passed over Python objects" in assert_loads(tmp_path / "w.pt", trained, small())
    torch.save(trap, tmp_path / "w.pt")
    with pytest.raises(BadInput, match="never unpickled"):
        load_weights(small(), Source(tmp_path / "w.pt"))
    assert not trap.sprung
