"""A cause is named only if the error goes without it. Each fault here has innocent neighbours."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from tests.auditing.models import Function, chain, lift, pictures, quick_audit
from tests.symmetry.examples import flow, pose
from torchlie.symmetry import Field, Shifts, Vectors


def kinds(report, *group):
    return [fault.kind for fault in report.faults(*group)]


def _isotropic(size=3):
    weight = torch.randn(2, 2, size, size)
    return sum(one.rot90(k, (2, 3)) for one in (weight, weight.mT) for k in range(4)) / 8


def _on_maps():
    even, uneven, mix = _isotropic(), torch.randn(2, 2, 3, 3), torch.randn(2, 2, 1, 1)
    return {
        "slight kernel": (lambda x: F.conv2d(x, even + 1e-3 * uneven), "kernel"),
        "padded twice": (
            lambda x: F.conv2d(F.pad(F.pad(x, (1, 1)), (0, 0, 1, 1)), uneven),
            "kernel",
        ),
        "stride": (lambda x: F.conv2d(F.instance_norm(x), even, stride=2).relu(), "stride"),
        "padding": (lambda x: F.conv2d(F.pad(x, (0, 1, 0, 1)), even, stride=2), "padding"),
        "roll behind weights": (lambda x: F.conv2d(x, mix).roll(1, -1), "unknown"),
        "roll behind a norm": (lambda x: F.instance_norm(x).roll(1, -1), "unknown"),
        "stencil": (lambda x: x[..., 1:-1, 1:-1] + x[..., 1:-1, 2:] - x[..., 1:-1, :-2], "unknown"),
        "roll by slices": (lambda x: torch.cat([x[..., 3:], x[..., :3]], -1), "unknown"),
    }


@pytest.mark.parametrize("name", _on_maps())
def test_the_guilty_operation_of_several_is_named(name):
    function, kind = _on_maps()[name]
    [fault] = quick_audit(Function(function), pictures(16, channels=2)).faults("C4")
    assert fault.kind == kind and fault.cause.count("It") == (kind != "unknown")
    assert ("weights" in fault.remedy) == (kind != "unknown")


def test_two_causes_are_named_if_both_must_go():
    [fault] = quick_audit(nn.Conv2d(1, 4, 3, 2, 1), pictures(16)).faults("C4")
    assert "ordinary convolution" in fault.cause and "stride of 2" in fault.cause
    assert "do not survive" in fault.remedy and "still load" in fault.remedy


@pytest.mark.parametrize("stride", [1, 2])
def test_a_sound_group_convolution_does_not_take_the_blame_for_gains_behind_it(stride):
    sound, gains = lift(stride), torch.rand(8, 1, 1) + 0.5
    model = Function(lambda x: sound(x) * gains)
    assert kinds(quick_audit(model, pictures(16)), "C4") == ["unknown"]


def test_padding_in_code_that_cannot_be_judged_is_found_from_the_layer_behind_it():
    model = chain(pad=Function(lambda x: F.pad(x, (0, 1, 0, 1))), down=nn.Conv2d(1, 2, 3, 2))
    symmetry = torchlie.Symmetry(Shifts([-2, -1], True, step=2), "image", "image")
    [fault] = torchlie.audit(model, pictures(16), symmetry).faults()
    assert fault.kind == "padding" and (fault.layer == "pad" or "before it" in fault.cause)


@pytest.mark.parametrize(
    "layer", [nn.Conv2d(2, 2, 3, padding=1), nn.Conv2d(2, 2, (1, 5), 1, (0, 2))]
)
def test_zeros_where_an_action_wraps_round(layer):
    def roll(x, degrees):
        return x.roll(round(degrees / 30), -1)

    [fault] = quick_audit(layer, pictures(7, 12, channels=2), "C4", action=roll).faults()
    assert fault.kind == "padding" and "circular" in fault.remedy


def _on_vectors():
    mix, bias = torch.randn(6, 6), torch.randn(6)

    def mixed(x, bias=None):
        return F.linear(x.mT, mix, bias).mT

    return {
        "pointwise": lambda x: mixed(x).tanh(),
        "offset": lambda x: mixed(x, bias) * x.norm(dim=-1, keepdim=True),
        "normalisation": lambda x: F.layer_norm(mixed(x), (3,)),
        "unknown": lambda x: mixed(x) * torch.tensor([1.0, 2, 3]),
    }


@pytest.mark.parametrize("kind", _on_vectors())
def test_a_sound_mixing_of_vectors_is_not_called_dense(kind):
    report = torchlie.audit(Function(_on_vectors()[kind]), torch.randn(16, 6, 3), "SO(3)")
    assert kinds(report) == [kind]


def _filtered(taps, stride):
    taps = torch.tensor(taps) / sum(taps)
    return Function(lambda x: F.conv1d(x, taps.view(1, 1, -1), stride=stride))


@pytest.mark.parametrize(
    ("model", "helps"),
    [
        (_filtered([1.0, 3, 3, 1], 2), False),
        (chain(blur=_filtered([1.0, 4, 6, 4, 1], 1), pick=_filtered([1.0], 2)), False),
        (_filtered([1.0, 3, 3, 1], 4), True),
        (_filtered([1.0, 1], 2), True),
        (nn.MaxPool1d(2), True),
    ],
)
def test_a_blur_is_advised_only_where_there_is_none(model, helps):
    [fault] = torchlie.audit(model, torch.randn(8, 1, 96), "shifts").faults()
    assert fault.kind == "aliasing" and ("Blur before" in fault.remedy) == helps


def test_a_dense_layer_on_channels_is_not_the_cause_of_a_mask():
    weight, mask = torch.randn(2, 2), torch.rand(12, 12)
    layer = Function(
        lambda x: (F.linear(x.movedim(1, -1), weight).movedim(-1, 1) * mask).sum((2, 3))
    )
    assert kinds(torchlie.audit(layer, pictures(12, channels=2), "shifts")) == ["position"]


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda x: torch.fft.irfft(torch.fft.rfft(x).roll(1, -1)), ["position"]),
        (lambda x: torch.fft.irfft(torch.fft.rfft(x) * torch.arange(13)), []),
        (lambda x: torch.fft.irfft(torch.fft.rfft(x, 48) * torch.arange(25).cos())[..., :24], []),
    ],
    ids=["frequencies moved", "filter", "padded filter"],
)
def test_the_border_excuses_a_fourier_layer_only_if_it_pads(function, faults):
    assert kinds(torchlie.audit(Function(function), torch.randn(8, 2, 24), "shifts")) == faults


@pytest.mark.parametrize(
    ("example", "seen"), [(flow, "Field(Vectors())"), (pose, "Field(Swap([(1, 3), (2, 4)]))")]
)
def test_an_output_of_another_type_is_told_its_type(example, seen):
    symmetry, data, _, slipped = example()
    [fault] = torchlie.audit(slipped, data, symmetry).faults()
    assert fault.cause.endswith(f"its type is {seen}.")


def test_a_bias_that_shows_most_at_a_half_turn_does_not_hide_the_weights():
    layer, field = nn.Linear(2, 2), Field(Vectors(), axis=-1)
    layer.weight.data, layer.bias.data = torch.tensor([[1.0, 0], [0, 0.5]]), torch.ones(2)
    report = torchlie.audit(layer, torch.randn(8, 9, 9, 2), torchlie.Symmetry("C4", field, field))
    assert kinds(report) == ["mixing"]


def test_a_ramp_is_no_fault_of_the_border_though_the_centre_holds():
    ramp = Function(lambda x: x + torch.linspace(0, 1, 13))
    assert kinds(quick_audit(ramp, torch.randn(8, 1, 13, 13), "C2")) == ["offset"]
