"""The table, the files, the command line, the callback and the loss, beyond the plane."""

import json

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch import nn
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader

import torchlie
from tests.auditing.cubes import Round, volumes
from tests.auditing.models import Function, Wired, chain
from tests.auditing.solids import (
    POTENTIAL_TYPES,
    Lift,
    Potential,
    clouds,
    graphs,
    rotation,
    singles,
    vector_gap,
    vector_network,
)
from torchlie.cli.main import main
from torchlie.lightning import EquivarianceAudit
from torchlie.nn import EquivarianceLoss


def faulty():
    return vector_network(nn.Linear(3, 3))


def strided():
    return chain(first=Round(1, 2), middle=Round(2, 2, stride=2))


def ordered():
    return chain(first=nn.Linear(3, 3), middle=Function(lambda x: x.cumsum(1)))


CASES = {
    "E(3)": (faulty, clouds),
    "E(2)": (lambda: vector_network(nn.ReLU()), lambda: clouds(dim=2)),
    "octahedral": (strided, lambda: volumes(6)),
    "permutations": (ordered, clouds),
}


@pytest.mark.parametrize("group", CASES)
def test_a_report_prints_draws_and_loads(group, tmp_path):
    model, inputs = (make() for make in CASES[group])
    report = torchlie.audit(model, inputs, group)
    [row] = [line for line in str(report).splitlines() if line.endswith("<- AT FAULT")]
    assert row.startswith("middle ")
    loaded = torchlie.AuditReport.load(report.save(tmp_path / "audit.json"))
    assert (str(loaded), loaded.faults(group)[0].layer) == (str(report), "middle")
    page = report.save(tmp_path / "audit.html").read_text(encoding="utf-8")
    assert f"not equivariant to {group}" in page and ("4x1o" in page) == (group == "E(3)")
    assert (
        "middle"
        in report.plot().axes[0].get_yticklabels()[list(report).index(report["middle"])].get_text()
    )


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, ["audit", *words], catch_exceptions=False)


@pytest.mark.parametrize(
    ("factory", "group"),
    [("faulty", "E(3)"), ("strided", "octahedral"), ("ordered", "permutations")],
)
def test_the_command_line_reads_points_and_volumes(command, factory, group):
    np.save("x.npy", CASES[group][1]().numpy())
    result = command(f"{__name__}:{factory}", "--images", "x.npy", "--require", group, "--json")
    assert result.exit_code == 1 and "At fault: `middle`" in json.loads(result.stdout)["finding"]


def test_the_command_line_does_not_cut_graphs_apart(command):
    data = graphs([20] * 5)
    np.savez("x.npz", pos=data["pos"].numpy(), batch=data["batch"].numpy())
    types = ("--input-types", "pos=points,batch=none", "--output-types", "1x1o")
    result = command(f"{__name__}:first_of", "--images", "x.npz", "--require", "E(3)", *types)
    assert result.exit_code == 0 and "5 inputs" in result.stdout and "took" not in result.stderr


def first_of(data):
    return data["pos"] - data["pos"][torch.searchsorted(data["batch"], data["batch"])]


class Trained(pl.LightningModule):
    def __init__(self, net, loss):
        super().__init__()
        self.net, self.loss = net, loss

    def forward(self, *inputs):
        return self.net(*inputs)

    def training_step(self, batch, _):
        return self.loss(self, batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def fit(module, loader, callback, folder):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(max_epochs=2, callbacks=[callback], default_root_dir=folder, **quiet)
    trainer.fit(module, loader)
    return {key.partition("/")[2]: float(value) for key, value in trainer.callback_metrics.items()}


@pytest.mark.parametrize("form", ["PyTorch Geometric", "dicts"])
def test_the_callback_collects_graphs(form, tmp_path):
    def collate(some):
        return Batch.from_data_list(some).to_dict()

    loader = DataLoader(singles(), batch_size=2)
    if form == "dicts":
        loader = torch.utils.data.DataLoader(singles(), batch_size=2, collate_fn=collate)
    module = Trained(Potential(), lambda self, batch: self(batch)["forces"].square().mean())
    callback = EquivarianceAudit(group="E(3)", **POTENTIAL_TYPES)
    logged = fit(module, loader, callback, tmp_path)
    assert (callback.report.inputs, logged["broken_layers"]) == (5, 0)
    assert max(logged[f"error_{kind}"] for kind in ("rotations", "mirrors", "translations")) < 1e-4


def test_the_callback_takes_bare_points_for_what_they_are(tmp_path):
    module = Trained(faulty(), lambda self, batch: self(batch).square().mean())
    logged = fit(module, torch.utils.data.DataLoader(clouds(), 3), EquivarianceAudit(), tmp_path)
    assert logged["rotations/net.first"] < 1e-4 < 0.1 < logged["rotations/net.middle"]


def mean_loss(loss, model, inputs, draws=6):
    return sum(loss(model, inputs).item() for _ in range(draws)) / draws


@pytest.mark.parametrize("group", CASES)
def test_the_loss_tells_a_sound_layer_from_a_faulty_one(group):
    model, inputs = (make() for make in CASES[group])
    assert mean_loss(EquivarianceLoss("first", group), model, inputs) < 1e-6
    assert mean_loss(EquivarianceLoss("middle", group), model, inputs) > 0.01


def test_the_loss_sees_translations_and_graphs():
    step = Wired(lambda self, p: p + self.lift(p).mean(2), lift=Lift())
    assert mean_loss(EquivarianceLoss("", "SE(3)"), step, clouds(), 12) < 1e-6
    assert (
        mean_loss(EquivarianceLoss("", "SE(3)", output_types="vectors"), step, clouds(), 12) > 0.01
    )
    for group in ("E(3)", "permutations"):
        loss = EquivarianceLoss(None, group, **POTENTIAL_TYPES)
        assert mean_loss(loss, Potential(), graphs()) < 1e-6
    model = Potential(edge=nn.Linear(3, 3))
    EquivarianceLoss("", "SO(3)", **POTENTIAL_TYPES)(model, graphs()).backward()
    assert model.offsets.weight.grad.abs().max() > 1e-3


def test_training_on_the_loss_makes_a_dense_layer_equivariant():
    model, points = nn.Linear(3, 3), clouds()
    loss = EquivarianceLoss(group="SO(3)", output_types="vectors")
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    assert vector_gap(model, points, rotation()) > 0.5
    for _ in range(80):
        optimiser.zero_grad()
        loss(model, points).backward()
        optimiser.step()
    assert vector_gap(model, points, rotation()) < 0.1
