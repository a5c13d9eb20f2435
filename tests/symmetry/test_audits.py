"""A stated symmetry in everything that takes a group."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch import nn

import torchlie
from tests.symmetry import examples
from tests.symmetry.examples import EXAMPLES, Function
from torchlie import Symmetry
from torchlie.cli.main import main
from torchlie.lightning import EquivarianceAudit
from torchlie.symmetry import Flips, MatrixGroup, Scalars, Shifts, Turns

each_example = pytest.mark.parametrize("build", EXAMPLES, ids=lambda build: build.__name__)


def blamed(report):
    return [fault.layer for fault in report.faults()]


@each_example
def test_an_exact_model_passes(build):
    symmetry, data, exact, _ = build()
    report = torchlie.assert_equivariant(exact, data, symmetry)
    assert report.check.holds and blamed(report) == []


@each_example
def test_the_usual_slip_is_blamed_on_its_layer_and_is_stored(build, tmp_path):
    symmetry, data, _, slipped = build()
    report = torchlie.audit(slipped, data, symmetry, orbits=False)
    assert report.check.holds is False and report.why_not().startswith("Not equivariant")
    # A head that follows some other representation is sound, and it is the type that it disobeys.
    assert {name.split("[")[0] for name in blamed(report)} in ({"head"}, {""})

    report.save(tmp_path / "audit.json")
    loaded = torchlie.AuditReport.load(tmp_path / "audit.json")
    assert str(loaded) == str(report) and loaded.why_not() == report.why_not()
    loaded.save(tmp_path / "audit.html")
    assert "head" in (tmp_path / "audit.html").read_text()


@each_example
def test_the_loss_is_zero_for_the_exact_model_alone(build):
    symmetry, data, exact, slipped = build()

    def mean_loss(model):
        loss = torchlie.nn.EquivarianceLoss("", symmetry)
        return sum(float(loss(model, data).detach()) for _ in range(8)) / 8

    assert mean_loss(exact) < 1e-7 and mean_loss(slipped) > 1e-5


def periodic(fault):
    modes = ("zeros" if index == fault else "circular" for index in range(4))
    layers = [nn.Conv2d(2, 2, 3, padding=1, padding_mode=mode) for mode in modes]
    return layers, torch.randn(8, 2, 9, 20), Symmetry(Shifts([-1], periodic=True), "image", "image")


def homogeneous(fault):
    layers = [nn.Linear(6, 6, bias=index == fault) for index in range(4)]
    layers = [nn.Sequential(layer, nn.LeakyReLU(0.3)) for layer in layers]
    return layers, torch.randn(32, 6), Symmetry("scale", Scalars(weight=1), Scalars(weight=1))


def relativistic(fault):
    def exchange(signs):
        return Function(lambda p: p + ((p * p.new_tensor(signs)) @ p.mT / 20).tanh() @ p / 6)

    layers = [exchange([1, 1, 1, 1] if index == fault else [1, -1, -1, -1]) for index in range(4)]
    return layers, torch.randn(16, 6, 4), Symmetry("Lorentz", "vectors", "vectors")


def scanner(fault):
    layers = [nn.Conv3d(2, 2, 3, padding=1) for _ in range(4)]
    for index, layer in enumerate(layers):
        for axis in [-1] if index == fault else [-3, -1]:
            layer.weight.data = layer.weight.data + layer.weight.data.flip(axis)
    return layers, torch.randn(8, 2, 5, 6, 7), Symmetry(Flips([-3, -1]), "image", "image")


def series(fault):
    position = torch.randn(24, 5)
    layers = [nn.Linear(5, 5) for _ in range(4)]
    layers[fault] = Function(lambda x: x + position)
    return layers, torch.randn(8, 24, 5), Symmetry(Shifts([1], periodic=True), "image", "image")


@pytest.mark.parametrize("fault", [0, 2, 3])
@pytest.mark.parametrize("build", [periodic, homogeneous, relativistic, scanner, series])
def test_the_one_layer_at_fault_is_blamed(build, fault):
    layers, data, symmetry = build(fault)
    report = torchlie.audit(nn.Sequential(*layers), data, symmetry)
    assert [name.split(".")[0] for name in blamed(report)] == [str(fault)]


def averaged(function, moves):
    return lambda x: sum(function(move(x)) for move in moves)


SQUARE = [
    lambda x, k=k, m=m: (x.flip(-1) if m else x).rot90(k, (-2, -1))
    for m in (0, 1)
    for k in range(4)
]
# The places in SQUARE of each group's elements.
SUBGROUPS = {
    "C2": {0, 2},
    "C4": {0, 1, 2, 3},
    "hflip": {0, 4},
    "vflip": {0, 6},
    "D2": {0, 2, 4, 6},
    "D4": set(range(8)),
    Flips([-1]): {0, 4},
    Flips([-2, -1]): {0, 2, 4, 6},
    Turns([-2, -1]): {0, 1, 2, 3},
    Turns([-2, -1], mirror=True): set(range(8)),
}


@pytest.mark.parametrize("built_for", ["C2", "C4", "hflip", "D2", "D4"])
@pytest.mark.parametrize("typed", [True, False])
def test_what_passes_a_group_passes_just_its_subgroups(built_for, typed):
    net = nn.Sequential(nn.Conv2d(1, 3, 3), nn.Tanh(), nn.Flatten(), nn.Linear(108, 4))
    model = Function(averaged(net, [SQUARE[index] for index in SUBGROUPS[built_for]]))
    images, kind = torch.randn(16, 1, 8, 8), "invariant" if typed else None
    for group, members in SUBGROUPS.items():
        report = torchlie.audit(model, images, Symmetry(group, "image", kind), orbits=False)
        assert (not report.why_not()) == (members <= SUBGROUPS[built_for]), group


def test_what_passes_rigid_motions_passes_their_subgroups():
    def pull(points):
        offsets = points[:, :, None] - points[:, None]
        return (offsets * (-offsets.square().sum(-1, keepdim=True)).exp()).sum(2)

    frame = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0]
    mirror = frame @ torch.diag(frame.new_tensor([1, 1, -1])) @ frame.T
    points = torch.randn(8, 6, 3)
    for group in ("E(3)", "SE(3)", "O(3)", "SO(3)", "octahedral", MatrixGroup([mirror])):
        assert torchlie.assert_equivariant(
            pull, points, Symmetry(group, "points", "vectors")
        ).check.holds


@pytest.mark.filterwarnings("ignore:equivariance, at epoch")
@pytest.mark.parametrize("twin", ["exact", "slipped"])
def test_the_callback_takes_a_symmetry(twin, tmp_path):
    example = examples.gain()

    class Net(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = getattr(example, twin)

        def forward(self, x):
            return self.net(x)

        def training_step(self, x):
            return self(x).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    watch = EquivarianceAudit(group=example.symmetry)
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "logger": False}
    trainer = lightning.Trainer(max_epochs=1, callbacks=[watch], default_root_dir=tmp_path, **quiet)
    trainer.fit(Net(), torch.utils.data.DataLoader(example.data, batch_size=16))
    assert blamed(watch.report) == ([] if twin == "exact" else ["net.head"])


POSE = """
from tests.symmetry.examples import pose
symmetry, _, exact, slipped = pose()
"""


@pytest.mark.parametrize(("twin", "status"), [("exact", 0), ("slipped", 1)])
def test_the_command_line_takes_a_symmetry(twin, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path(f"pose_{twin}.py").write_text(POSE)
    np.save("images.npy", np.random.default_rng(0).normal(size=(8, 1, 12, 10)).astype("float32"))
    words = ["audit", f"pose_{twin}:{twin}", "--images", "images.npy"]
    result = CliRunner().invoke(main, [*words, "--require", f"pose_{twin}:symmetry"])
    assert (
        result.exit_code == status and ("Swap([(1, 2)" in " ".join(result.stdout.split())) == status
    )
