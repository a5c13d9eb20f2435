"""The report: its lookups, its words, its files."""

import json
import math

import pytest
import torch
from torch import nn

import torchlie
from examples.networks import SteerableCNN
from tests.auditing.models import Function, chain, lift, pictures, quick_audit, strided


@pytest.fixture(scope="module")
def report():
    torch.manual_seed(0)
    model = chain(net=strided("torch", 1, 2), dead=Function(torch.zeros_like))
    return torchlie.audit(model, pictures(20))


def test_lookups(report):
    names = ["net.conv1", "net.relu1", "net.conv2", "net.relu2", "dead"]
    assert [layer.name for layer in report.layers] == names
    assert report["net"].error == report["net.relu2"].error
    assert "net" in report and "other" not in report
    assert list(report["net.conv1"].error) == list(range(15, 360, 15))
    with pytest.raises(KeyError, match=r"net\.conv1"):
        report["net.cnv1"]


def test_a_group_that_the_angles_do_not_cover_is_refused(report):
    with pytest.raises(ValueError, match="Cannot judge C5"):
        report.first_break("C5")
    with pytest.raises(ValueError, match=r"Cannot judge SO\(2\)"):
        quick_audit(lift(), pictures()).first_break("SO(2)")
    with pytest.raises(ValueError, match="'E8'"):
        report.first_break("E8")


def test_the_printout_has_the_finding_and_then_a_row_for_each_layer(report):
    lines = str(report).splitlines()
    rows = [line for line in lines if line.startswith(("net.", "dead "))]
    assert [row.split()[0] for row in rows] == [layer.name for layer in report.layers]
    assert ["AT FAULT" in row for row in rows] == [False, False, True, False, False]
    assert lines[0].startswith("Cannot tell whether the output is equivariant to C4, but")
    assert "`net.conv2` breaks C4" in lines[0]


def test_odd_names_stay_text(tmp_path):
    name = "$\\bad{$\x1b[31m\n<b>"
    report = quick_audit(chain(**{name: nn.Conv2d(1, 2, 3)}), pictures())
    assert "\x1b" not in str(report) and "\\x1b[31m\\n<b>" in str(report)
    assert report.save(tmp_path / "plot.png").stat().st_size
    assert torchlie.AuditReport.load(report.save(tmp_path / "a.json"))[name].at_fault


def test_json_is_strict_and_loads_back_whole(report, tmp_path):
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["layers"][0]["error"]["90"] == report.layers[0].error[90]
    assert data["layers"][-1]["orbit_score"] is None
    loaded = torchlie.AuditReport.load(report.save(tmp_path / "audit.json"))
    assert loaded.layers[:4] == report.layers[:4]
    assert math.isnan(loaded["dead"].error[90])
    assert (loaded.to_dict(), str(loaded)) == (data, str(report))
    assert loaded.faults("C4") == report.faults("C4")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("{", "Cannot read"),
        ("[]", "format_version"),
        ('{"format_version": 99}', "got 99"),
        ('{"format_version": 1}', "whole audit report"),
    ],
)
def test_a_file_that_is_no_report(tmp_path, content, words):
    (tmp_path / "bad.json").write_text(content)
    with pytest.raises(ValueError, match=words):
        torchlie.AuditReport.load(tmp_path / "bad.json")


def test_saving_under_an_unknown_suffix_writes_nothing(report, tmp_path):
    with pytest.raises(ValueError, match=r"\.html"):
        report.save(tmp_path / "audit.docx")
    assert not list(tmp_path.iterdir())


def test_the_plot_shows_each_error(report):
    axes = report.plot().axes[0]
    picture = axes.images[0].get_array()
    assert picture.shape == (5, 23)
    assert picture[2, report.angles.index(90)] == report["net.conv2"].error[90]
    assert picture.mask[-1].all()
    assert axes.get_yticklabels()[2].get_text() == "net.conv2  (none)"


def test_the_orbit_score_is_small_on_an_orbit_and_large_off_one():
    # Powers of a turning complex number lie on the orbit of weights (1, 2, 3, 4).
    def powers(points):
        z = torch.view_as_complex(points[:, 0].contiguous())[:, None]
        return torch.view_as_real((z / z.abs()) ** torch.arange(1, 5)).flatten(1)

    model = chain(powers=Function(powers), spikes=Function(lambda x: (8 * x).softmax(1)))
    report = torchlie.audit(model, torch.randn(8, 3, 2))
    layer = report["powers"]
    assert layer.orbit_score < 0.02 and report["spikes"].orbit_score > 0.2
    assert (torch.tensor(layer.curve) - torch.tensor(layer.orbit)).abs().max() < 0.01


def test_at_most_2000_images_are_forwarded_for_32_inputs():
    # The costliest case: a group with angles of its own, and a fault to look behind.
    model, sizes = SteerableCNN("C16", (1, 1), (2, 1), kernel=3), []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    torchlie.audit(model, pictures(10, count=32))
    assert 32 * 24 < sum(sizes) <= 2000


def test_assert_equivariant_names_the_layer_the_angle_the_error_and_the_cause():
    model = strided("e2cnn", 1, 2)
    assert torchlie.assert_equivariant(model, pictures(17), "C4")["conv2"].symmetry == "C4"
    with pytest.raises(AssertionError, match=r"`conv2` \(error [01]\.?\d* at 90°\).*stride of 2"):
        torchlie.assert_equivariant(model, pictures(16), "C4")


@pytest.mark.parametrize("group", ["C3", "C8", "D4", "SO(2)"])
def test_assert_equivariant_fails_for_a_larger_group(group):
    torch.manual_seed(0)
    with pytest.raises(AssertionError, match="Not equivariant"):
        torchlie.assert_equivariant(strided("torch", 1, 1), pictures(25), group)


def test_a_constant_branch_is_a_warning_when_the_output_is_judged():
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.lift, self.gate = lift(), Function(lambda x: 0 * x)

        def forward(self, images):
            maps = self.lift(images)
            return maps + self.gate(maps)

    with pytest.warns(UserWarning, match="not judged: gate"):
        torchlie.assert_equivariant(Residual(), pictures(), "C4")
