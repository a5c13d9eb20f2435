"""The callbacks beside the rest of Lightning: averaging, compiling, loggers, its command line."""

import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, LightningModule, strategies
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger
from torch import nn

import torchlie
from tests.auditing.models import Wired, pictures
from tests.lightning.runs import CHEAP, ERROR, classifier, equivariant, loader, trainer
from torchlie.lightning import EquivarianceAudit, OrbitDetection


@pytest.mark.parametrize("averaging_first", [True, False])
def test_the_validated_weights_are_audited_in_either_order(tmp_path, averaging_first):
    images, errors = pictures(13), []

    def error(module):
        return max(layer.error[90] for layer in torchlie.audit(module, images, **CHEAP))

    class Witness(Callback):
        def on_validation_batch_end(self, run, module, *_):
            errors.append(error(module))

        def on_train_epoch_end(self, run, module):
            errors.append(error(module))

    pair = [WeightAveraging(), EquivarianceAudit(images, **CHEAP)][:: 1 if averaging_first else -1]
    run = trainer(tmp_path, *pair, Witness(), max_epochs=1, num_sanity_val_steps=0)
    run.fit(classifier(), loader(64), loader(8))
    validated, trained = errors
    assert run.callback_metrics[ERROR] == pytest.approx(validated, rel=1e-5)
    assert trained != pytest.approx(validated, rel=1e-3)


class NoForward(LightningModule):
    def __init__(self):
        super().__init__()
        self.net = equivariant()

    def validation_step(self, batch, index):
        self.net(batch[0])


def test_a_compiled_module_with_no_forward(tmp_path):
    model = torch.compile(NoForward(), backend="eager")
    run = trainer(tmp_path, EquivarianceAudit(**CHEAP))
    assert run.validate(model, loader(), verbose=False)[0][ERROR] < 1e-4


def _twice():
    def wiring(m, x):
        return m.act2(m.act(m.act(x).roll(1, -1)).cumsum(-2)).amax((2, 3)) * m.scores

    model = Wired(wiring, act=nn.Tanh(), act2=nn.Softplus())
    model.scores = nn.Parameter(torch.randn(3))
    return model


@pytest.mark.parametrize("schedule", [{}, {"every_n_steps": 3}])
def test_mlflow_gets_distinct_keys_and_a_folder_for_each_run(tmp_path, schedule, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    for _ in range(2):
        loggers = MLFlowLogger(tracking_uri=f"file:{tmp_path}/runs"), CSVLogger(tmp_path)
        callback = EquivarianceAudit(**CHEAP, **schedule)
        run = trainer(tmp_path, callback, logger=loggers, max_epochs=1)
        run.fit(classifier(_twice), loader())
    logged = loggers[0].experiment.get_run(loggers[0].run_id).data.metrics
    start = "equivariance/quarter_turns/net."
    for key, layer in (("act_2", "act#2"), ("act2", "act2")):
        assert logged[start + key] == pytest.approx(callback.report[f"net.{layer}"].error[90])
    assert logged[start + "act_2"] != pytest.approx(logged[start + "act2"])
    assert start + "act#2" in run.callback_metrics
    assert start + "act#2" in Path(loggers[1].log_dir, "metrics.csv").read_text()
    assert len(list(tmp_path.glob("runs/*/*/equivariance.html"))) == 2


@pytest.mark.parametrize("schedule", [{}, {"every_n_steps": 3}])
def test_mlflows_file_store_gets_every_key_of_the_defaults(tmp_path, schedule, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    angles = torch.arange(24) * torch.pi / 12
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    callbacks = [
        EquivarianceAudit(layers="net.conv", **schedule),
        OrbitDetection("", images=circle, labels=range(24), period=24, forward=lambda x: x),
    ]
    loggers = MLFlowLogger(tracking_uri=f"file:{tmp_path}/runs"), CSVLogger(tmp_path)
    run = trainer(tmp_path, *callbacks, logger=loggers, max_epochs=1)
    run.fit(classifier(), loader())
    logged = loggers[0].experiment.get_run(loggers[0].run_id).data.metrics
    assert logged["orbit/harmonics"] == 1 == pytest.approx(logged["orbit/harmonics_1"])
    fit = callbacks[0].report["net.conv"].orbit_fit
    assert logged["equivariance/orbit_fit_net.conv"] == pytest.approx(fit)
    header = Path(loggers[1].log_dir, "metrics.csv").read_text().splitlines()[0].split(",")
    assert set(header) == {"epoch", "step", *run.callback_metrics}
    assert {"equivariance/orbit_fit/net.conv", "orbit/harmonics/1"} < set(header)


class Blurring(LightningModule):
    """Makes a filter of the default dtype, and may have a frozen part in half precision."""

    def __init__(self, half):
        super().__init__()
        self.sound, self.broken = nn.Conv2d(1, 4, 1), nn.Conv2d(4, 2, 3)
        self.sound.to(torch.bfloat16 if half else torch.float32)

    def forward(self, images):
        return self.broken(self.sound(torch.conv2d(images, torch.ones(1, 1, 3, 3) / 9)))

    def validation_step(self, batch):
        self(batch[0])


@pytest.mark.parametrize(
    ("precision", "half"), [("64-true", False), ("bf16-true", False), ("bf16-mixed", True)]
)
def test_the_model_runs_in_the_trainers_precision(tmp_path, precision, half):
    def validate(precision, half):
        torch.manual_seed(0)
        watch = EquivarianceAudit(group="C4", on_break="ignore")
        run = trainer(tmp_path, watch, OrbitDetection("sound", "SO(2)"), precision=precision)
        [logged] = run.validate(Blurring(half), loader(), verbose=False)
        assert [fault.layer for fault in watch.report.faults()] == ["broken"]
        return logged[ERROR], logged["equivariance/orbit_fit"]

    assert validate(precision, half) == pytest.approx(validate("32-true", False), rel=0.03)
    assert torch.get_default_dtype() == torch.float32


def test_lightnings_command_line_takes_the_callbacks_options(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    callbacks = {
        "OrbitDetection": {"layer": "net", "group": "SO(2)", "dim": 2},
        "EquivarianceAudit": {
            "group": "C4",
            "angles": 4,
            "layers": ["net"],
            "output_types": "invariant",
        },
    }
    listed = [
        {"class_path": f"torchlie.lightning.{k}", "init_args": v} for k, v in callbacks.items()
    ]
    options = {"callbacks": listed, "default_root_dir": str(tmp_path), "logger": False}
    cli = LightningCLI(NoForward, args={"trainer": options}, run=False, save_config_callback=None)
    logged = cli.trainer.validate(cli.model, loader(), verbose=False)[0]
    assert logged[ERROR] < 1e-4 and "orbit/verdict" in logged


@pytest.mark.parametrize("name", ["FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"])
@pytest.mark.parametrize("build", [EquivarianceAudit, lambda: OrbitDetection("")])
def test_sharded_strategies_are_refused(tmp_path, name, build):
    run = trainer(tmp_path, callback := build())
    # The first two cannot be set up without a GPU, so they are put in place afterwards.
    run._accelerator_connector.strategy = object.__new__(getattr(strategies, name))
    with pytest.raises(ValueError, match=f"whole model.*{name}"):
        callback.setup(run, classifier(), "fit")
