import logging
import math

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchlie
from tests.lightning.runs import PACKAGES, classifier, loader, numbers, steerable, trainer
from torchlie.lightning import OrbitDetection


class Table(LightningModule):
    """Embeddings of tokens, pulled from noise onto the orbit with weights (1, 3)."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embed = nn.Embedding(120, 4)

    def forward(self, tokens):
        return self.embed(tokens)

    def training_step(self, batch, index):
        phases = batch[0] * torch.tensor([1, 3]) * math.tau / 120
        wanted = torch.cat([phases.cos(), phases.sin()], 1)
        return F.mse_loss(self(batch[0])[:, 0], wanted, reduction="sum")

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


def test_it_says_when_an_orbit_forms(tmp_path, caplog):
    callback = OrbitDetection("embed", "SO(2)", every_n_epochs=8)
    tokens = DataLoader(TensorDataset(torch.arange(120)[:, None]), 40)
    model, early = Table(), trainer(tmp_path, callback, max_epochs=1)
    early.fit(model, tokens)
    assert numbers(early.callback_metrics)["orbit/formed"] == 0

    run, log = trainer(tmp_path, callback, max_epochs=16), logging.getLogger("lightning.pytorch")
    log.addHandler(caplog.handler)
    try:
        run.fit(model, tokens)
    finally:
        log.removeHandler(caplog.handler)
    got = numbers(run.callback_metrics)
    assert (got["orbit/formed"], got["orbit/verdict"]) == (1, 2)
    assert got["orbit/hausdorff"] < 0.01
    (line,) = {line for line in caplog.messages if line.startswith("orbit:")}
    assert all(part in line for part in ("`embed`", "epoch 7", "(1, 3)"))
    assert torchlie.Fit.load(tmp_path / "orbit.json").representation == (1, 3)


@pytest.mark.parametrize("package", PACKAGES)
def test_it_gives_the_fit_of_an_e2cnn_layers_outputs(tmp_path, package):
    model, data = classifier(steerable, package), loader(40)
    callback = OrbitDetection("net.0.block2", "SO(2)", dim=4, batch_size=16)
    run = trainer(tmp_path, callback, package=package, logger=True)
    (got,) = run.test(model, data, verbose=False)
    with torch.no_grad(), torchlie.record_activations(model.eval(), "net.0.block2") as seen:
        model(data.dataset.tensors[0])
    wanted = torchlie.detect(seen["net.0.block2"].flatten(1), "SO(2)", dim=4)
    assert got["orbit/hausdorff"] == pytest.approx(wanted.hausdorff, rel=1e-2)
    assert got["orbit/formed"] == 0


def test_collapsed_embeddings_are_no_orbit_and_no_error(tmp_path):
    model = classifier()
    nn.init.zeros_(model.net.head.weight)
    run = trainer(tmp_path, OrbitDetection("net.head"))
    assert run.validate(model, loader(), verbose=False)[0]["orbit/verdict"] == 0


@pytest.mark.parametrize(
    ("layer", "options", "message"),
    [
        ("net.haed", {}, "'net.head'"),
        ("net.*", {}, "one layer"),
        ("net.head#2", {}, "no tensor"),
        ("net.head", {"dim": 0}, "dim"),
    ],
)
def test_bad_options(tmp_path, layer, options, message):
    with pytest.raises(ValueError, match=message):
        trainer(tmp_path, OrbitDetection(layer, **options)).validate(classifier(), loader())


TOKENS = torch.arange(120)


@pytest.mark.parametrize(
    "options",
    [
        {"labels": 1, "period": 120},
        {"labels": lambda batch: batch[0][:, 0]},
        # Repeats and all, as the rows of a data set would be.
        {"labels": TOKENS.repeat(2).flip(0), "images": TOKENS.repeat(2).flip(0), "period": 120},
    ],
    ids=["index", "function", "tensor"],
)
def test_it_logs_harmonics_as_they_form(tmp_path, options):
    callback, model = OrbitDetection("embed", every_n_epochs=6, **options), Table()
    data = DataLoader(TensorDataset(TOKENS[:, None], TOKENS), 40, shuffle=True)
    model.validation_step = lambda *_: None
    (before,) = trainer(tmp_path, callback).validate(model, data, verbose=False)
    assert (before["orbit/harmonics"], before["orbit/explained"]) == (0, 0)
    assert before["orbit/p_value"] > 0.01

    run = trainer(tmp_path, callback, max_epochs=12)
    run.fit(model, data)
    got = numbers(run.callback_metrics)
    assert (got["orbit/formed"], got["orbit/harmonics"], got["orbit/coverage"]) == (1, 2, 1)
    assert got["orbit/harmonics/1"] == pytest.approx(0.5, abs=0.01) == got["orbit/harmonics/3"]
    assert got["orbit/explained"] > 0.99 and got["orbit/p_value"] < 1e-9
    assert got.get("orbit/period") == (None if "period" in options else 120)


@pytest.mark.parametrize("in_batches", [True, False])
def test_it_logs_how_well_an_operator_moves_unseen_objects(tmp_path, in_batches):
    ids, shifts = TOKENS // 8, TOKENS % 8
    signals = torch.randn(15, 8, generator=torch.Generator().manual_seed(0))
    inputs = signals[ids[:, None], (torch.arange(8) - shifts[:, None]) % 8]
    given = {"labels": shifts, "objects": ids, "images": inputs}
    callback = OrbitDetection("", period=8, **{"labels": 1, "objects": 2} if in_batches else given)
    model = Table()
    model.forward, model.validation_step = lambda signal: 2 * signal, lambda *_: None
    data = DataLoader(TensorDataset(inputs, shifts, ids), 40)
    (got,) = trainer(tmp_path, callback).validate(model, data, verbose=False)
    assert got["orbit/transfer"] > 0.999 and 1 < got["orbit/score"] <= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": TOKENS}, "`images` as one tensor"),
        ({"labels": TOKENS[1:], "images": TOKENS}, "each of 120 inputs"),
        ({"labels": TOKENS * torch.nan, "images": TOKENS}, "finite labels"),
        ({"labels": 5}, "find the labels in a batch"),
        ({"labels": lambda batch: batch[1][:2]}, "a label for each of 24 inputs"),
        ({"period": 7}, "labels with period"),
    ],
)
def test_bad_labels(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        trainer(tmp_path, OrbitDetection("net.head", **options)).validate(classifier(), loader())


def test_labels_that_are_words_stay_with_their_inputs(tmp_path):
    days = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
    order = torch.randperm(28, generator=torch.Generator().manual_seed(0))
    model, angles = Table(), torch.arange(120) * math.tau / 7
    model.validation_step = lambda batch: None
    model.embed.weight.data[:, :2] += 50 * torch.stack([angles.cos(), angles.sin()], 1)
    samples = [{"x": token[None], "day": days[token % 7]} for token in order]
    callback = OrbitDetection("embed", labels="day", batch_size=5)
    trainer(tmp_path, callback).validate(model, DataLoader(samples, 8), verbose=False)
    assert callback.fit.period == 7 and callback.fit.harmonics[1] > 0.99
