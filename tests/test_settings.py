"""The settings that users of GPUs have, imitated: each must leave the answers alone."""

import inspect
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchlie
from scripts import check_device
from tests import orbits
from tests.auditing.models import Function, blamed, chain, lift, pictures, quick_audit, strided
from tests.imitation import TF32
from torchlie._processes import Processes
from torchlie._settings import full_float32

BACKENDS = torch.backends


@pytest.fixture(autouse=True)
def _default_settings():
    torch.manual_seed(0)
    yield
    BACKENDS.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    BACKENDS.cudnn.allow_tf32 = True
    BACKENDS.cuda.matmul.fp32_precision = BACKENDS.mkldnn.matmul.fp32_precision = "none"


def settings():
    operations = (BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.mkldnn.matmul)
    found = [operation.fp32_precision for operation in operations]
    for read in (torch.get_float32_matmul_precision, lambda: BACKENDS.cudnn.allow_tf32):
        with suppress(RuntimeError):
            found.append(read())
    return found


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
        lambda: setattr(BACKENDS.cudnn, "allow_tf32", False),
        lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(BACKENDS.cudnn.conv, "fp32_precision", "ieee"),
        lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
    ],
)
def test_the_callers_precision_is_off_inside_and_back_after_an_exception(choose):
    def fail(_):
        raise KeyError(settings())

    choose()
    before = settings()
    with pytest.raises(KeyError) as inside:
        quick_audit(Function(fail), pictures())
    assert inside.value.args[0] == ["ieee", "ieee", "ieee", "highest", False]
    assert settings() == before


def test_the_imitation_does_round():
    torch.set_float32_matmul_precision("high")
    matrix, layer = torch.randn(8, 8), lift()
    exact = matrix @ matrix, layer(pictures())
    with TF32():
        assert 1e-4 < (matrix @ matrix - exact[0]).abs().max() < 1e-1
        assert 1e-4 < (layer(pictures()) - exact[1]).abs().max() < 1e-1
        with full_float32:
            assert torch.equal(matrix @ matrix, exact[0])


def test_tf32_hides_no_fault():
    torch.set_float32_matmul_precision("high")
    slight = chain(lift=lift(), bad=Function(lambda x: x + 1e-3 * x.roll(1, -1)))
    with TF32():
        report, sound = (
            quick_audit(slight, pictures()),
            quick_audit(strided("torch", 2), pictures()),
        )
    assert (blamed(report), blamed(sound)) == (["bad"], [])
    assert report["bad"].tolerance < 1e-4


@pytest.mark.parametrize(
    ("group", "make"),
    [
        ("T^2", lambda rng: orbits.torus_orbit(rng, [[1, 0, 1], [0, 1, 1]], 200)),
        ("SO(3)", lambda rng: orbits.spin_orbit(rng, (5,), 300)),
    ],
)
def test_tf32_changes_no_detection(group, make):
    points = torch.tensor(make(np.random.default_rng(0)), dtype=torch.float32)
    steps = nn.Sequential(torchlie.nn.Orthonormalize(), torchlie.nn.LiePCA())
    operator = steps(points)
    torch.set_float32_matmul_precision("high")
    with TF32():
        fit = torchlie.detect(points, group)
        assert (fit.verdict, fit.group) == ("orbit", group)
        assert (fit.project(points) - points).abs().max() < 2e-4 * points.abs().max()
        assert torch.equal(steps(points), operator)
    assert torch.get_float32_matmul_precision() == "high"


def test_a_default_device_reaches_the_model_and_nothing_else():
    # What is made on "meta" by mistake has no values, and fails at once.
    seen = set()

    def note(maps):
        seen.add(torch.empty(0).device.type)
        return maps

    model, images = strided("torch", 1, 2).append(Function(note)), pictures(16)
    points = torch.tensor(orbits.torus_orbit(np.random.default_rng(0), [1, 2], 60))
    with torch.device("meta"):
        assert blamed(torchlie.audit(model, images, angles=8)) == ["conv2"]
        assert torchlie.audit(model, images, "shifts").first_break().name == "conv2"
        assert torchlie.nn.EquivarianceLoss(angles=[45, 90])(model, images).item() > 0.01
        assert torchlie.detect(points).sample(3).shape == (3, 4)
        assert torch.empty(0).is_meta
    assert seen == {"meta"}


@pytest.mark.parametrize(
    ("config", "device"), [("cuda:nccl", "cuda"), ("cuda:nccl,cpu:gloo", "cpu")]
)
def test_sums_go_where_the_process_group_can_add_them(config, device, monkeypatch):
    class Sums:
        device = "cpu"

        def to(self, device):
            moves.append(device)
            return self

    moves = []
    # What a bare init_process_group() leaves on GPUs.
    monkeypatch.setattr(dist, "get_backend", lambda: "undefined")
    monkeypatch.setattr(dist, "get_backend_config", lambda: config)
    monkeypatch.setattr(dist, "all_reduce", lambda sums: moves.append("added"))
    Processes(False).total(Sums())
    assert moves == [device, "added", "cpu"]


def test_importing_warns_of_nothing():
    code = "import torchlie.nn, torchlie.analysis, torchlie.cli.main; torchlie.audit"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True, timeout=300)


@pytest.mark.parametrize("module", ["", "nn", "analysis", "lightning"])
def test_options_are_spelled_out_in_every_signature(module):
    module = getattr(torchlie, module) if module else torchlie
    for name in module.__all__:
        public = getattr(module, name)
        # A module with no options of its own has the signature of nn.Module.
        if getattr(public, "__init__", None) is not nn.Module.__init__:
            kinds = {one.kind for one in inspect.signature(public).parameters.values()}
            assert inspect.Parameter.VAR_KEYWORD not in kinds, name


def test_the_device_check_reports_agreement_and_failure(monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["check_device.py", "--clouds", "2", *words])
        return check_device.main(), capsys.readouterr().out

    monkeypatch.setattr(check_device, "timed", lambda check, device: (check(device), 1.0))
    status, table = run("--device", "cpu", "--tf32")
    assert status == 0 and table.count("same: ") == 9 and "orbit SO(3) (5,)" in table
    monkeypatch.setattr(check_device, "checks", lambda _: [("name", str)])
    status, table = run("--device", "meta")
    assert status == 1 and "DIFFERS: meta, not cpu" in table
