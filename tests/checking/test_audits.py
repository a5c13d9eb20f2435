"""What an audit takes over from the check."""

import json

import pytest
import torch
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired, chain, conv, lift, pictures
from tests.checking.test_check import detections
from torchlie.report.html import render
from torchlie.symmetry import Boxes

FLIPS = torchlie.Symmetry("hflip", "image", "image")


def audit(model, x, symmetry=FLIPS, **options):
    return torchlie.audit(model, x, symmetry, angles=4, orbits=False, **options)


def test_the_page_shows_the_one_bad_input_in_2000():
    torch.manual_seed(0)
    x = torch.rand(2000, 1, 4, 4)
    x[1234, 0, 0, 0] = 9
    report = audit(lambda x: x.where(torch.arange(4) > 0, x.clamp(max=1)), x)
    assert report.why_not() and report.check.worst(1) == [1234]
    read = torchlie.AuditReport.from_dict(json.loads(json.dumps(report.to_dict())))
    assert render(read).count('<tr><th scope="row">') == 1 and ">1234</th>" in render(read)
    assert "The worst inputs" not in render(audit(nn.AvgPool2d(3), x[:8].repeat(1, 1, 3, 3)))


def test_two_checkpoints_join_row_by_row():
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.ReLU(), nn.Conv2d(1, 2, 3)), torch.randn(8, 1, 9, 9)
    before = audit(model, x)
    model[1].weight.data += model[1].weight.data.flip(-1)
    tables = before.to_dataframe(), audit(model, x).to_dataframe()
    both = tables[0].merge(tables[1], on=["layer", "element"], validate="one_to_one")
    assert len(both) == len(before.to_records()) == len(before) * len(before.elements)
    (row,) = both.query("layer == '1' and expected_x").itertuples()
    assert (row.status_x, row.status_y) == ("broken", "holds")
    assert row.error_x == before["1"].mirror_error[90] and row.error_y < 1e-5


def test_lists_of_detections():
    torch.manual_seed(0)
    x, smooth = torch.randn(12, 1, 9, 9), nn.ReLU()
    types = {"boxes": Boxes("xyxy", unordered=True), "scores": "invariant", "labels": "invariant"}
    found = torchlie.Symmetry("D4", "image", types)
    assert torchlie.assert_equivariant(lambda x: detections(smooth(x)), x, found).check.holds
    with pytest.raises(AssertionError, match=r"output\[boxes\] does not follow"):
        torchlie.assert_equivariant(lambda x: detections(smooth(x), slip=-1), x, found)
    assert "not equivariant" in audit(lambda x: detections(smooth(x), -1), x, found).finding


def test_unordered_boxes_in_one_tensor():
    def brightest(x, slip=0):
        places = x.flatten(1).topk(5).indices.sort().values
        at = torch.stack([places % 9, places // 9], -1).float()
        return {
            "boxes": torch.cat([at, at + 1 + slip], -1),
            "scores": x.flatten(1).gather(1, places),
        }

    torch.manual_seed(0)
    types = {"boxes": Boxes("xyxy", unordered=True), "scores": "invariant"}
    x, found = torch.randn(12, 1, 9, 9), torchlie.Symmetry("hflip", "image", types)
    assert torchlie.assert_equivariant(brightest, x, found).check.holds
    with pytest.raises(AssertionError):
        torchlie.assert_equivariant(lambda x: brightest(x, -1), x, found)


def passes_taken(model, x, call):
    sizes = []
    with model.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0]))):
        call()
    return sum(sizes) / len(x)


def test_an_assertion_shares_its_passes_with_the_check():
    model, x = chain(lift=lift(), conv=conv()), pictures(count=32)
    assert passes_taken(model, x, lambda: torchlie.assert_equivariant(model, x, "C4")) < 7


def test_an_assertion_that_must_fail_runs_no_mirrors():
    model, x = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU()), pictures(count=32)

    def fail():
        with pytest.raises(AssertionError, match="ordinary convolution"):
            torchlie.assert_equivariant(model, x, "C4")

    assert passes_taken(model, x, fail) < 10


@pytest.mark.parametrize("group", ["C4", "D4", "hflip"])
@pytest.mark.parametrize("width", [9, 12])
def test_the_reports_check_is_that_of_check(group, width):
    model, x = nn.Conv2d(1, 2, 3), pictures(9, width, count=12)
    symmetry = torchlie.Symmetry(group, "image", "image")
    alone = torchlie.check(model, x, symmetry, batch_size=8)
    within = audit(model, x, symmetry, batch_size=8).check
    assert (within.holds, within.error) == (False, pytest.approx(alone.error, rel=1e-4))
    assert torch.allclose(within.sample_errors, alone.sample_errors, rtol=1e-4)


def test_a_loader_that_shuffles_is_not_compared_with_its_earlier_batches():
    loader = torch.utils.data.DataLoader(pictures(count=24), 8, shuffle=True)
    assert audit(nn.AvgPool2d(3, 1), loader).check.holds


def test_the_cause_is_tested_on_the_input_that_fails():
    torch.manual_seed(0)
    x = torch.rand(200, 1, 6, 6)
    x[150] += 5
    plain = nn.Conv2d(1, 1, 3, padding=1, bias=False)
    rare = Wired(lambda self, x: x + self.conv(self.gate(x)), gate=nn.Threshold(2, 0), conv=plain)
    assert [(one.layer, one.kind) for one in audit(rare, x).faults()] == [("conv", "kernel")]


def test_what_the_check_cannot_tell_does_not_pass():
    def with_nan(x):
        return x.where(x < 2.5, torch.nan).tanh()

    def with_global_gain(x):
        ramp = torch.linspace(0, 0.002, x.shape[-1])
        return x + ramp * x.square().mean((1, 2, 3), keepdim=True)

    torch.manual_seed(0)
    x = torch.randn(16, 1, 32, 32)
    shifts = torchlie.Symmetry("shifts", "image", "image")
    for model, symmetry in ((with_nan, FLIPS), (with_global_gain, shifts)):
        assert torchlie.check(model, x, symmetry).holds is None
        with pytest.raises(AssertionError, match=r"Cannot tell|Not shown"):
            torchlie.assert_equivariant(model, x, symmetry)


@pytest.mark.parametrize(
    "last",
    [lambda y: torch.polar(y.abs(), y), lambda y: y.flatten(2).permute(2, 0, 1)],
    ids=["complex", "batch second"],
)
def test_a_leak_shows_in_any_output(last):
    x = pictures(channels=3)
    torchlie.assert_equivariant(chain(first=nn.Tanh(), last=Function(last)), x, "C4")
    leaky = chain(first=Function(lambda y: y - y.mean(0)), last=Function(last))
    assert [(one.layer, one.kind) for one in audit(leaky, x, "C4").faults()] == [("first", "batch")]


@pytest.mark.parametrize("fill", [torch.inf, -torch.inf])
@pytest.mark.parametrize("group", ["hflip", "shifts"])
def test_an_infinite_mask_neither_fails_nor_hides_a_fault(fill, group):
    def masked(x, gain=1e4):
        return (gain * x).masked_fill(x < 0, fill)

    x, symmetry = pictures(24), torchlie.Symmetry(group, "image", "image")
    torchlie.assert_equivariant(masked, x, symmetry)
    with pytest.raises(AssertionError, match="Not equivariant"):
        torchlie.assert_equivariant(lambda x: masked(x, torch.arange(24.0)), x, symmetry)


@pytest.mark.filterwarnings("ignore:.*(quantiz|reduce_range)")
def test_a_quantised_layer_is_blamed_and_not_the_one_that_reads_it():
    from torch.ao import quantization

    model = nn.Sequential(quantization.QuantStub(), nn.Conv2d(1, 2, 3), quantization.DeQuantStub())
    model.qconfig = quantization.default_qconfig
    model = quantization.prepare(model.eval())
    model(pictures())
    assert [one.layer for one in audit(quantization.convert(model), pictures()).faults()] == ["1"]
