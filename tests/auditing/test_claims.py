"""The report claims what was tested, and no more."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torchlie
from examples.networks import SteerableCNN, enn, plain_c4_cnn
from tests.auditing.models import (
    Function,
    Wired,
    blamed,
    chain,
    conv,
    lift,
    pictures,
    quick_audit,
    types,
)


def test_a_diagonal_is_no_mirror_unless_it_is_declared():
    stem, images = nn.MaxPool2d(3, 2, 1), pictures(16)
    assert torch.equal(stem(images.mT), stem(images).mT)
    report = quick_audit(stem, images, "D1")
    assert report[""].symmetry == "none"
    assert "Not equivariant to D1 (the left-right mirror)" in report.why_not()


@pytest.mark.parametrize(("axis", "kept", "lost"), [(-2, "hflip", "vflip"), (-1, "vflip", "hflip")])
def test_each_flip_by_name(axis, kept, lost):
    model, words = Function(lambda x: x.cumsum(axis)), {"hflip": "left-right", "vflip": "up-down"}
    report = torchlie.assert_equivariant(model, pictures(), kept)
    assert words[kept] in report.finding and words[lost] in report.why_not(lost)
    assert words[kept] in torchlie.assert_equivariant(model, pictures(), "D1").finding
    with pytest.raises(AssertionError, match=lost):
        torchlie.assert_equivariant(model, pictures(), lost)
    loss = torchlie.nn.EquivarianceLoss
    assert loss(group=kept)(model, pictures()) < 1e-6 < 0.1 < loss(group=lost)(model, pictures())


@pytest.mark.parametrize("group", [None, "C8"])
def test_a_group_that_was_tested_in_part(group):
    report = quick_audit(SteerableCNN("C8", (1,), (1,)), pictures(), group)
    assert "equivariant to C4" in report.finding and "equivariant to C8" not in report.finding
    assert "C8 was not tested" in report.why_not() and report.why_not("C4") == ""
    with pytest.warns(UserWarning, match="covers only C4"):
        assert report.first_break() is None


@pytest.mark.parametrize("size", [16, 17])
def test_a_symmetry_that_is_given_up_by_design(size):
    scalar, regular = types()
    cut = enn.RestrictionModule(regular, 1)
    model = chain(
        lift=enn.R2Conv(scalar, regular, 3, padding=1, stride=2),
        cut=cut,
        conv=enn.R2Conv(cut.out_type, cut.out_type, 3),
    )
    finding = quick_audit(model, pictures(size)).finding
    assert "gives up C4 at `cut`, by design" in finding
    assert "output is not equivariant to C4" in finding and "output holds" not in finding


def _zero(layer):
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _with_positions():
    layer = Wired(lambda m, x: x + m.embedding)
    layer.embedding = nn.Parameter(torch.zeros(17, 17))
    return layer


FRAGILE = {
    "batch norm": lambda: nn.BatchNorm2d(8),
    "statistics alone": lambda: nn.BatchNorm2d(8, affine=False),
    "zero branch": lambda: Wired(lambda m, x: x + m.conv(x), conv=_zero(nn.Conv2d(8, 8, 1))),
    "position embedding": _with_positions,
}


@pytest.mark.filterwarnings("ignore:Constant layers")
@pytest.mark.parametrize("kind", FRAGILE)
def test_a_pass_that_one_step_of_training_ends(kind):
    model, images = chain(lift=lift(), fresh=FRAGILE[kind](), conv=conv()), pictures()
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match="`fresh.*perturb_weights=True"):
        torchlie.assert_equivariant(model, images, "C4")
    with pytest.raises(AssertionError, match="`fresh"):
        torchlie.assert_equivariant(model, images, "C4", perturb_weights=True)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    model(images + torch.arange(17.0)).square().mean().backward()
    torch.optim.Adam(model.parameters(), 0.01).step()
    assert blamed(quick_audit(model, images))[0].startswith("fresh")


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("build", [lambda: SteerableCNN("C4", (2, 2), (1, 1), 3), plain_c4_cnn])
def test_sound_networks_pass_with_any_weights_and_without_a_warning(build, training):
    model = nn.Sequential(nn.BatchNorm2d(1), build(), nn.BatchNorm1d(10)).train(training)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The pass rests")
        plain = torchlie.assert_equivariant(model, pictures(), "C4")
    disturbed = torchlie.assert_equivariant(model, pictures(), "C4", perturb_weights=True)
    assert disturbed.perturbed and "weights disturbed" in disturbed.finding
    # The weights did change, also the filters that e2cnn keeps, and they are back.
    errors = [report["1.block2.conv"].mirror_error[90] for report in (plain, disturbed)]
    assert errors[0] != pytest.approx(errors[1], rel=1e-3)
    assert quick_audit(model, pictures())["1.block2.conv"].mirror_error[90] == errors[0]


def test_a_frozen_filter_is_not_disturbed():
    blur = nn.Conv2d(1, 1, 3, bias=False).requires_grad_(False)
    nn.init.ones_(blur.weight)
    torchlie.assert_equivariant(
        chain(blur=blur, lift=lift()), pictures(), "C4", perturb_weights=True
    )
