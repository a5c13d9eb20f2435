"""Each kind of remedy, applied: the model fails before, and passes after."""

import re

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from examples.networks import QuarterTurnPool, enn, plane
from tests.auditing.models import Function, Wired, chain, conv, lift, pictures, quick_audit, types


def _after_lifting(*layers):
    return nn.Sequential(lift(), nn.ReLU(), *layers)


def _uneven_norm(norm):
    norm.running_var.uniform_(0.5, 2)
    return norm


def _by_field(layer):
    return Wired(lambda m, x: m.layer(x.unflatten(1, (2, 4))).flatten(1, 2), layer=layer)


def _vectors(*layers):
    space = plane("SO(2)")
    scalar, vectors = (enn.FieldType(space, [r]) for r in (space.trivial_repr, space.irrep(1)))
    return nn.Sequential(enn.R2Conv(scalar, vectors, 5, bias=False).export(), *layers)


def _retyped(kind):
    scalar, regular = types()
    declared = regular if kind == "regular" else enn.FieldType(scalar.gspace, [*scalar] * 8)
    retype = Function(lambda x: enn.GeometricTensor(x.tensor + 0, declared))
    return nn.Sequential(enn.R2Conv(scalar, regular, 3), retype)


def _steerable(group):
    return enn.R2Conv(*types(group), 5)


def _dense(pool, width):
    return Wired(lambda m, x: m.dense(pool(x).view(len(x), -1)), dense=nn.Linear(width, 5))


def _averaged(make_copy=-1, turn_back=-1):
    def wiring(m, x):
        def turns(v):
            return sum(m.net(v.rot90(k, (2, 3))).rot90(turn_back * k, (2, 3)) for k in range(4))

        return turns(x) + turns(x.flip(make_copy)).flip(make_copy)

    return Wired(wiring, net=nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.Tanh()))


def _length(x):
    return x.norm(dim=1, keepdim=True)


GLOBAL, QUARTERS = nn.AdaptiveAvgPool2d(1), nn.MaxPool2d(9, 8)
RAMP = torch.linspace(-1, 1, 17)
# The cause's kind, words of its remedy, the model, and the model with the remedy applied.
CASES = [
    ("stride", "change the kernel", lambda: nn.MaxPool2d(2), lambda: nn.MaxPool2d(3, 2)),
    ("padding", "equally", lambda: nn.ZeroPad2d((0, 1, 0, 1)), lambda: nn.ZeroPad2d(1)),
    (
        "crop",
        "equally",
        lambda: Function(lambda x: x[..., 2:, 2:]),
        lambda: Function(lambda x: x[..., 1:-1, 1:-1]),
    ),
    ("upsampling", "bilinear", lambda: nn.Upsample(24), lambda: nn.Upsample(24, mode="bilinear")),
    ("upsampling", "whole scale", lambda: nn.Upsample(24), lambda: nn.Upsample(34)),
    ("kernel", "R2Conv", lambda: nn.Conv2d(1, 8, 5), lambda: _steerable("C4")),
    (
        "kernel",
        "square kernel",
        lambda: Function(lambda x: F.conv2d(x, torch.ones(1, 1, 1, 3))),
        lambda: Function(lambda x: F.conv2d(x, torch.ones(1, 1, 3, 3))),
    ),
    ("group", "a group that does", lambda: _steerable("C2"), lambda: _steerable("C4")),
    (
        "dense",
        "Pool over the whole map",
        lambda: _after_lifting(QuarterTurnPool(), _dense(QUARTERS, 8)),
        lambda: _after_lifting(QuarterTurnPool(), _dense(GLOBAL, 2)),
    ),
    (
        "dense",
        "orientations, and over the whole map",
        lambda: _after_lifting(_dense(QUARTERS, 32)),
        lambda: _after_lifting(QuarterTurnPool(), _dense(GLOBAL, 2)),
    ),
    (
        "dense",
        "each field's norm",
        lambda: _vectors(_dense(nn.Identity(), 2 * 13**2)),
        lambda: _vectors(Function(_length), _dense(GLOBAL, 1)),
    ),
    (
        "mixing",
        "Tie them",
        lambda: _after_lifting(nn.Conv2d(8, 8, 1)),
        lambda: _after_lifting(conv()),
    ),
    (
        "mixing",
        "pool over the group",
        lambda: _after_lifting(nn.Conv2d(8, 8, 1)),
        lambda: _after_lifting(QuarterTurnPool(), nn.Conv2d(2, 8, 1)),
    ),
    (
        "normalisation",
        "within each field",
        lambda: _after_lifting(_uneven_norm(nn.BatchNorm2d(8))),
        lambda: _after_lifting(_by_field(_uneven_norm(nn.BatchNorm3d(2)))),
    ),
    ("field type", "really has", lambda: _retyped("scalar"), lambda: _retyped("regular")),
    (
        "offset",
        "make it symmetric",
        lambda: Function(lambda x: x + RAMP),
        lambda: Function(lambda x: x + torch.hypot(RAMP, RAMP[:, None])),
    ),
    (
        "pointwise",
        "norm",
        lambda: _vectors(nn.ReLU()),
        lambda: _vectors(Function(lambda x: x * _length(x).sigmoid())),
    ),
    ("average", "undo it", lambda: _averaged(turn_back=1), _averaged),
]


@pytest.mark.parametrize(("kind", "words", "broken", "mended"), CASES)
def test_the_remedy_mends_the_fault(kind, words, broken, mended):
    [fault] = quick_audit(broken(), pictures()).faults("C4")
    assert fault.kind == kind and words in fault.remedy
    assert quick_audit(mended(), pictures()).why_not("C4") == ""


def test_a_wrong_flip_in_an_average_is_not_blamed_on_the_network():
    [fault] = quick_audit(_averaged(make_copy=-3), pictures(), "D4").faults()
    assert (fault.layer, fault.kind) == ("", "average")
    assert quick_audit(_averaged(), pictures(), "D4").why_not() == ""


@pytest.mark.parametrize(
    "layer", [Function(lambda x: x.roll(1, -1)), Function(lambda x: torch.cat([x, x], -1))]
)
def test_an_unsure_cause_has_no_remedy(layer):
    assert [fault.remedy for fault in quick_audit(layer, pictures()).faults()] == [""]


def _strides(*last):
    return chain(a=nn.MaxPool2d(3, 2, 1), b=nn.MaxPool2d(3, 2, 1), last=nn.Sequential(*last))


@pytest.mark.parametrize(
    ("model", "sizes"),
    [
        (_strides(), [29, 33]),
        (_strides(Function(lambda y: F.avg_pool2d(y, y.shape[-2:]))), [29, 33]),
        (_strides(nn.AvgPool2d(8)), [29]),
        (_strides(nn.Flatten(), nn.Softmax(1), Function(lambda y: y @ torch.ones(64, 1))), [29]),
        (nn.Sequential(Function(lambda x: x * torch.ones(32)), _strides()), []),
    ],
    ids=["strides", "global pooling", "fixed pooling", "fixed width", "one size only"],
)
def test_every_size_that_is_advised_works(model, sizes):
    remedy = quick_audit(model, pictures(32)).faults()[0].remedy
    assert list(map(int, re.findall(r"(?:size|or) (\d+)", remedy))) == sizes
    for size in sizes:
        assert quick_audit(model, pictures(size)).faults() == []
