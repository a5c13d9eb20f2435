"""The ways in which an audit of shifts is asked for, and handed over."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchlie
from tests.auditing.models import Function, Wired, chain
from tests.auditing.shifts.direct import Embedding, blur, conv, faults, inputs, pool, steps


def classifier(mode="zeros"):
    torch.manual_seed(0)
    body = {"a": conv(2, mode=mode, after=32), "act": nn.Tanh(), "b": conv(2, mode=mode, before=32)}
    return chain(**body, pool=pool(), head=nn.Linear(2, 3, bias=False))


def test_how_much_the_output_moves_and_how_often_the_top_class_changes():
    model, given = classifier(), inputs(24, 24, count=24)
    given -= given.mean((2, 3), keepdim=True)
    with torch.no_grad():
        model.b.bias -= model[:4](given).mean(0)
        before = model(given)
        after = {k: model(given.roll((k, k), (2, 3))) for k in (1, 2, 3, 4)}
    report = torchlie.audit(model, given, "shifts")
    spread = before.var(0, correction=0).sum()
    errors = {
        k: float(((one - before).square().sum(1).mean() / spread).sqrt())
        for k, one in after.items()
    }
    changes = {
        k: float((one.argmax(1) != before.argmax(1)).float().mean()) for k, one in after.items()
    }
    assert report["head"].shift_error == pytest.approx(errors, rel=1e-3)
    assert report["head"].top_class_changes == pytest.approx(changes) and changes[1] > 0
    assert f"top class changes for {changes[1]:.0%}" in report.finding


@pytest.mark.parametrize("worse", ["first", "second"])
def test_the_finding_ranks_by_added_error(worse):
    layers = {name: Function(blur) for name in ("first", "second")}
    layers[worse] = Function(lambda x: x[..., ::2, ::2])
    report = torchlie.audit(chain(**layers), inputs(64, 64), "shifts")
    assert [fault.layer for fault in report.faults()] == ["first", "second"]
    assert max(report.faults(), key=lambda fault: fault.added_error).layer == worse
    assert f"`{worse}`" in report.finding.splitlines()[1]


def test_step_says_which_multiples_must_hold():
    model, given = classifier("circular"), inputs(16, 16)
    for step in (4, 8, np.int64(12)):
        assert torchlie.assert_equivariant(model, given, "shifts", step=step).faults() == []
    for step, layer in ((None, "a"), (2, "b"), (3, "a"), (6, "b")):
        with pytest.raises(AssertionError, match=f"from `{layer}` on"):
            torchlie.assert_equivariant(model, given, "shifts", step=step)


@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        ("C4", {"step": 2}, 'group "shifts"'),
        ("shifts", {"step": 0}, "positive integer"),
        ("shifts", {"step": 1.5}, "positive integer"),
        ("shifts", {"step": 12}, "below the inputs' size"),
        ("shifts", {"angles": 4}, "no `angles`"),
        ("shifts", {"action": "points"}, "no `action`"),
        ("shifts", {"output_types": "points"}, 'no "points"'),
        ("shifts", {"layers": "missing"}, "No layer"),
    ],
)
def test_bad_options(group, options, message):
    with pytest.raises(ValueError, match=message):
        torchlie.audit(conv(), inputs(12, 12), group, **options)


def test_one_kind_of_audit_does_not_answer_for_another():
    with pytest.raises(ValueError, match="Cannot judge C4"):
        torchlie.audit(conv(), inputs(12, 12), "shifts").why_not("C4")
    with pytest.raises(ValueError, match="Cannot judge shifts"):
        torchlie.audit(conv(), inputs(12, 12), angles=4, orbits=False).why_not("shifts")


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (nn.Tanh(), inputs(12, 12, count=2), "too few inputs"),
        (nn.Tanh(), torch.ones(6, 2, 12, 12), "blank"),
        (Function(lambda x: x.log()), inputs(12, 12), "NaN"),
        (Function(lambda x: x + torch.rand_like(x)), inputs(12, 12), "not deterministic"),
        (Function(lambda x: x * 0), inputs(12, 12), "constant"),
    ],
)
def test_what_cannot_be_judged_is_no_pass_and_no_fault(model, given, message):
    report = torchlie.audit(chain(layer=model), given, "shifts")
    assert message in report.why_not() and report.faults() == [] and str(report)
    assert report["layer"].shift_step is None and report._repr_html_()


def test_several_inputs():
    model = Wired(
        lambda self, x, mask, gain: self.a(x) * mask[:, None] * gain[:, :, None, None], a=conv()
    )
    batch = inputs(12, 14), inputs(12, 14, seed=1)[:, 0] > 0, torch.rand(6, 2)
    torchlie.assert_equivariant(model, batch, "shifts", input_types=("image", "image", "vectors"))
    report = torchlie.audit(model, batch, "shifts", input_types=("image", None, None))
    assert faults(report) == [("", "position")]
    with pytest.raises(ValueError, match="Give both one size"):
        torchlie.audit(model, (batch[0], inputs(6, 7)), "shifts", input_types=("image", "image"))


def test_output_types():
    model = Wired(
        lambda self, x: {"map": (y := self.a(x)), "mean": y.mean((2, 3))}, a=conv(mode="circular")
    )
    given = inputs(12, 12)
    torchlie.assert_equivariant(
        model, given, "shifts", output_types={"map": "image", "mean": "invariant"}
    )
    report = torchlie.audit(model, given, "shifts", output_types={"map": "invariant"})
    assert [fault.kind for fault in report.faults()] == ["output type"]
    spectrum = Function(lambda x: torch.fft.fft2(x).abs())
    assert torchlie.assert_equivariant(spectrum, given, "shifts")[""].invariant
    with pytest.raises(AssertionError, match="does not move"):
        torchlie.assert_equivariant(spectrum, given, "shifts", output_types="image")


def test_chosen_layers_get_the_rows_and_their_faults_are_found_upstream():
    model = chain(a=conv(2), b=nn.Tanh(), c=Embedding(2, 8, 8))
    report = torchlie.audit(model, inputs(16, 16), "shifts", layers="b")
    assert steps(report) == {"b": 2} and faults(report) == [("a", "aliasing")]


def test_a_function_and_a_second_input_from_elsewhere():
    layer, gains = conv(2), torch.rand(6, 1, 1, 1)
    report = torchlie.audit(lambda x: layer(x).tanh(), inputs(16, 16), "shifts")
    assert faults(report) == [("layer", "aliasing")]
    torchlie.assert_equivariant(
        layer, inputs(16, 16), "shifts", step=2, forward=lambda m, x: m(x * gains)
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_precisions(dtype):
    report = torchlie.audit(classifier().to(dtype), inputs(24, 24), "shifts")
    assert faults(report) == [("a", "aliasing"), ("b", "aliasing")] and report["b"].shift_step == 4


def assert_same(report, wanted):
    assert (report.inputs, steps(report), faults(report)) == (
        wanted.inputs,
        steps(wanted),
        faults(wanted),
    )
    for ours, theirs in zip(report, wanted, strict=True):
        assert ours.shift_error == pytest.approx(theirs.shift_error, rel=1e-3, abs=1e-4)


def test_a_loader_gives_the_same_and_the_inputs_stay_as_they_are():
    given = inputs(24, 24, count=10)
    loader = DataLoader(TensorDataset(given, torch.arange(10)), 3)
    assert_same(
        torchlie.audit(classifier(), loader, "shifts"),
        torchlie.audit(classifier(), given, "shifts"),
    )
    assert torch.equal(given, inputs(24, 24, count=10))


def _rank(folder, rank):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    given = inputs(24, 24, count=10)
    shares = [given[split:] if rank else given[:split] for split in (7, 0)]
    reports = [torchlie.audit(classifier(), one, "shifts", distributed=True) for one in shares]
    Path(folder, f"{rank}.json").write_text(json.dumps([one.to_dict() for one in reports]))
    dist.destroy_process_group()


def test_two_ranks_get_the_report_of_one_process(tmp_path):
    script = f"from tests.auditing.shifts.test_calls import _rank; _rank({str(tmp_path)!r}, %d)"
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "cwd": Path(__file__).parents[3]}
    processes = [
        subprocess.Popen([sys.executable, "-c", script % rank], **options) for rank in (0, 1)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    wanted = torchlie.audit(classifier(), inputs(24, 24, count=10), "shifts")
    for rank in (0, 1):
        for stored in json.loads((tmp_path / f"{rank}.json").read_text()):
            assert_same(torchlie.AuditReport.from_dict(stored), wanted)


def test_the_report_is_saved_and_read_whole(tmp_path):
    report = torchlie.audit(classifier(), inputs(24, 24), "shifts")
    loaded = torchlie.AuditReport.load(report.save(tmp_path / "audit.json"))
    assert str(loaded) == str(report) and loaded.to_dict() == report.to_dict()
    assert loaded["b"].shift_step == 4 and loaded["b"].shift_error == report["b"].shift_error
    assert "4 shifts" in str(report) and "°" not in str(report)
    assert [label.get_text() for label in report.plot().axes[0].get_xticklabels()][-1] == "by 4"
