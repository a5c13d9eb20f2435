"""Runs that need processes of their own: DDP, and installations with less of Lightning."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from tests.lightning.runs import CHEAP, ERROR, classifier, loader, numbers, trainer
from torchlie.lightning import EquivarianceAudit, OrbitDetection
from torchlie.nn import EquivarianceLoss

# 13 inputs: the shares are 6 and 7, and the sampler repeats one to make them even.
COUNT = 13


def _callbacks():
    return (
        EquivarianceAudit(layers=["net.norm", "net.head"], angles=[45, 90]),
        OrbitDetection("net.pool", "SO(2)", dim=2),
        OrbitDetection(
            "net.pool", labels=lambda batch: batch[0].flatten(1)[:, 80], period=3, name="known"
        ),
    )


def _rank(folder):
    two = {"devices": 2, "strategy": "ddp"}
    best = ModelCheckpoint(folder, "validated", monitor=ERROR)
    run = trainer(folder, *_callbacks(), best, EarlyStopping(ERROR), max_epochs=1, **two)
    run.fit(classifier(), loader(), loader(COUNT, seed=1, batch_size=4))
    results = {"validated": numbers(run.callback_metrics)}

    # With no validation pass, each rank still has batch-norm statistics of its own.
    given = loader(COUNT, seed=1).dataset.tensors[0]
    callback = EquivarianceAudit(given, "C4", every_n_steps=2, on_break="stop", **CHEAP)
    best = ModelCheckpoint(folder, "stopped", monitor=ERROR)
    run = trainer(folder, callback, best, max_epochs=5, **two)
    run.fit(classifier(), loader(48))
    results |= {"stopped": numbers(run.callback_metrics), "steps": run.global_step}

    # Fewer inputs than ranks: one share is empty.
    alone = EquivarianceAudit(given[:1], **CHEAP), OrbitDetection("", images=given[:1])
    run = trainer(folder, *alone, **two)
    run.validate(classifier(), loader(), verbose=False)
    results["alone"] = [alone[0].report.inputs, alone[1].fit.verdict]

    # Ranks end with the same weights only if the loss's gradients are averaged too.
    class Steered(type(classifier())):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + EquivarianceLoss("net.relu")(self, batch)

    model = Steered()
    trainer(folder, **two).fit(model, loader(32))
    results["weights"] = model.net.conv.weight.tolist()
    Path(folder, f"{run.global_rank}.json").write_text(json.dumps(results))
    run.strategy.barrier()


def _start(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env={**os.environ, "OMP_NUM_THREADS": "1", **environment},
        cwd=Path(__file__).parents[2],
    )


def _finish(*processes):
    try:
        assert [process.wait(240) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def test_two_ranks_log_what_one_process_would(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    code = f"from tests.lightning.test_processes import _rank; _rank({str(tmp_path)!r})"
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    _finish(*(_start(code, LOCAL_RANK=rank, **meeting) for rank in "01"))

    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in "01")
    assert first == second
    assert (first["steps"], first["alone"]) == (2, [1, "none"])
    for name, callbacks in (("validated", _callbacks()), ("stopped", [EquivarianceAudit(**CHEAP)])):
        model = classifier()
        model.load_state_dict(torch.load(tmp_path / f"{name}.ckpt")["state_dict"])
        run = trainer(tmp_path, *callbacks)
        (wanted,) = run.validate(model, loader(COUNT, seed=1), verbose=False)
        for key in set(wanted) - {"loss"}:
            assert first[name][key] == pytest.approx(wanted[key], rel=1e-3), key


def test_without_lightning_the_import_says_what_to_install():
    code = """
import sys, pytest
sys.modules["lightning"] = sys.modules["pytorch_lightning"] = None
with pytest.raises(ImportError, match=r"torchlie-detect\\[lightning\\]"):
    import torchlie.lightning
del sys.modules["pytorch_lightning"]
import pytorch_lightning, torchlie.lightning
assert isinstance(torchlie.lightning.EquivarianceAudit(), pytorch_lightning.Callback)
"""
    _finish(_start(code))
