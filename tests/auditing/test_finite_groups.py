"""A finite group is not taken for SO(2), in a verdict or in a score."""

import math
from itertools import pairwise
from statistics import median

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from examples.networks import SteerableCNN, enn, load_digits, ordinary_cnn
from tests.auditing.models import Function, chain, lift, pictures, quick_audit, types


def _p4m(stacked):
    """A lifting layer with eight copies of each 3×3 filter, in one convolution or in eight."""
    weight = torch.randn(4, 1, 3, 3) / 3
    copies = [one.rot90(k, (2, 3)) for one in (weight, weight.flip(-1)) for k in range(4)]
    if stacked:
        return lambda x: F.conv2d(x, torch.stack(copies, 1).flatten(0, 1)).unflatten(1, (4, 8))
    return lambda x: torch.stack([F.conv2d(x, one) for one in copies], 2)


@pytest.mark.parametrize("layers", [None, ""])
@pytest.mark.parametrize("seed", range(4))
def test_small_filters_of_a_finite_group_never_pass_as_so2(seed, layers):
    torch.manual_seed(seed)
    pool = Function(lambda x: F.max_pool2d(x.relu().amax(2), 2).mean((2, 3)))
    model = chain(lift=Function(_p4m(stacked=seed % 2)), pool=pool)
    report = torchlie.audit(model, load_digits(28)[0][:16], "SO(2)", layers=layers, orbits=False)
    assert {layer.symmetry for layer in report} == {"D4"}
    assert report.why_not().startswith(("Not equivariant", "Cannot tell"))


def _exported(group):
    scalar, regular = types(group, 2)
    layers = [enn.R2Conv(scalar, regular, 5), enn.ReLU(regular)]
    return nn.Sequential(*(layer.eval().export() for layer in layers))


# Once exported, its biases are free to break the symmetry.
@pytest.mark.filterwarnings("ignore:The pass rests")
@pytest.mark.parametrize("group", ["C3", "C8", "C12"])
def test_the_copies_of_a_filter_name_the_group(group):
    report = torchlie.audit(_exported(group), load_digits(29)[0][:16], orbits=False)
    assert {layer.symmetry for layer in report} == {group}
    if group != "C3":
        first = torchlie.audit(_exported(group)[:1], load_digits(29)[0][:16], orbits=False)
        assert f"Cannot tell from {group}" in first.why_not("SO(2)")


def test_a_round_blur_is_still_o2():
    axis = torch.arange(7.0) - 3
    kernel = torch.exp(-(axis**2 + axis[:, None] ** 2) / 2)[None, None]
    report = torchlie.audit(lambda x: F.conv2d(x, kernel).tanh(), pictures(25), orbits=False)
    assert report[""].symmetry == "O(2)"


def test_the_orbit_fit_orders_networks():
    # Now and then one draw is out of order; the benchmark counts those, trained and not.
    def fit(group, seed):
        torch.manual_seed(seed)
        model = SteerableCNN(group, (4, 4, 4)) if group else ordinary_cnn((16, 16, 16))
        report = torchlie.audit(model, load_digits(29)[0][:8], layers="block3.relu", orbits=False)
        return report["block3.relu"].orbit_fit

    fits = [median(fit(group, seed) for seed in range(3)) for group in (None, "C4", "C8", "SO(2)")]
    assert all(0 <= lower < higher <= 1 for lower, higher in pairwise(fits))


def test_the_orbit_fit_of_a_known_mixture():
    # For z on the unit circle, z + a·z̄³ turns by θ and by −3θ, and ρ can follow the larger part
    # only. The rest leaves a squared error of a²·(2 − 2·cos 4θ) / (1 + a²), whose mean is this.
    a = 0.2

    def mixture(points):
        z = torch.view_as_complex(F.normalize(points, dim=-1))
        return torch.view_as_real(z + a * z.conj() ** 3)

    fit = torchlie.audit(mixture, torch.randn(64, 100, 2), orbits=False)[""].orbit_fit
    assert 1 - fit == pytest.approx(2 * a**2 / (1 + a**2), rel=0.15)


def test_quarter_turns_give_no_orbit_fit():
    report = quick_audit(lift(), pictures())
    assert math.isnan(report[""].orbit_fit) and "orbit fit" not in str(report)
