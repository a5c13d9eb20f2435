"""Naming the symmetry, and saying when it cannot be named."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from examples.networks import (
    SteerableCNN,
    enn,
    load_digits,
    ordinary_cnn,
    plain_c4_cnn,
    plane,
    train,
)
from tests.auditing.models import (
    Function,
    blamed,
    chain,
    conv,
    lift,
    pictures,
    quick_audit,
    strided,
    symmetries,
    types,
)

NETWORKS = {
    "ordinary": (lambda: ordinary_cnn((8, 8, 8)), "none"),
    "plain C4": (lambda: plain_c4_cnn((3, 3, 3)), "C4"),
    "C4": (lambda: SteerableCNN("C4", (2, 2, 2)), "C4"),
    "C8": (lambda: SteerableCNN("C8", (2, 2, 2)), "C8"),
    "SO(2)": (lambda: SteerableCNN("SO(2)", (2, 2, 2)), "SO(2)"),
}


def full_audit(model, images, *args, **options):
    return torchlie.audit(model, images, *args, orbits=False, **options)


@pytest.mark.parametrize(("seed", "trained"), [(1, False), (2, False), (3, True)])
@pytest.mark.parametrize("name", NETWORKS)
def test_networks_are_named(name, seed, trained):
    build, symmetry = NETWORKS[name]
    images, labels = load_digits(29)
    torch.manual_seed(seed)
    model = train(build(), images[:600], labels[:600]) if trained else build()
    report = full_audit(model, images[-16:])
    # A first convolution with small filters may well have more symmetry than its network.
    assert {layer.symmetry for layer in report.layers[1:]} == {symmetry}
    assert report["head"].invariant == (symmetry != "none")


def _exported(group, kernel=5):
    scalar, regular = types(group, 3)
    layers = [enn.R2Conv(scalar, regular, kernel), enn.ReLU(regular)]
    layers += [enn.R2Conv(regular, regular, kernel), enn.ReLU(regular)]
    return nn.Sequential(*(layer.eval().export() for layer in layers))


@pytest.mark.parametrize("group", ["C2", "C3", "C4", "C6", "C8"])
@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_groups_are_named_without_a_declaration(group):
    assert full_audit(_exported(group), pictures(29, count=16)).layers[-1].symmetry == group


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_frequencies_equal_the_field_types(declared):
    space = plane("SO(2)")
    scalar = enn.FieldType(space, [space.trivial_repr] * 3)
    fields = enn.FieldType(space, [space.irrep(k) for k in (0, 0, 0, 1, 1, 1, 2, 2)])
    model = enn.R2Conv(scalar, fields, 5)
    if not declared:
        # In a random frame, no channel has a frequency of its own.
        frame = torch.linalg.qr(torch.randn(13, 13)).Q[:, :, None, None]
        model = chain(conv=model.eval().export(), mix=Function(lambda x: F.conv2d(x, frame)))
    layer = full_audit(model, pictures(29, channels=3)).layers[-1]
    assert (layer.symmetry, layer.frequencies) == ("SO(2)", {0: 3, 1: 3, 2: 2})


def test_frequencies_in_every_layer_of_a_network():
    report = full_audit(SteerableCNN("SO(2)", (3, 3, 3)), load_digits(29)[0][:16])
    for layer in report.layers[:6]:
        assert layer.frequencies == {0: 3, 1: 3, 2: 3}


def test_a_regular_field_holds_each_irrep_once():
    assert quick_audit(lift(), pictures()).layers[0].frequencies == {0: 2, 1: 2, 2: 2}


def test_the_error_agrees_with_its_definition():
    layer, images = nn.Conv2d(1, 6, 3), pictures(21, count=40)
    with torch.no_grad():
        before, after = layer(images), layer(images.rot90(1, (2, 3))).rot90(-1, (2, 3))
    before, after = (maps.movedim(1, -1).flatten(0, 2) for maps in (before, after))
    left, _, right = torch.linalg.svd(before.T @ after)
    error = (before @ left @ right - after).norm() / (before - before.mean(0)).norm()
    assert quick_audit(layer, images).layers[0].error[90] == pytest.approx(float(error), rel=0.1)


def test_c6_is_exact_at_180_and_near_the_floor_at_60():
    report = full_audit(SteerableCNN("C6", (2, 2), (1, 1)), pictures(29))
    layer = report["block2.relu"]
    assert layer.symmetry == "C6"
    assert layer.error[180] < 1e-5 < layer.error[60] < 2 * layer.floor < layer.error[90]
    assert report.first_break("C6") is None
    assert report.first_break("C4") is not None
    assert "60°" in str(report) and "floor" in str(report)


@pytest.mark.parametrize("group", ["C5", "C16"])
def test_a_declared_group_brings_its_own_angles(group):
    report = full_audit(SteerableCNN(group, (1,), (1,)), pictures(25))
    assert report.layers[-1].symmetry == group
    assert report.first_break(group) is None
    assert report.first_break("SO(2)") is not None


def test_a_c4_network_breaks_c8():
    report = full_audit(SteerableCNN("C4", (3, 3), (1, 1)), pictures(25), "C8")
    assert report.first_break().name == "block1.conv"
    assert "built for C4" in report.finding


def test_a_layer_that_keeps_only_c4_in_a_c8_network():
    scalar, regular = types("C8")
    gains = torch.tensor([1.0, 2.0] * 8)[:, None, None]
    uneven = Function(lambda x: enn.GeometricTensor(x.tensor * gains, regular))
    model = chain(lift=enn.R2Conv(scalar, regular, 5), uneven=uneven, relu=enn.ReLU(regular))
    report = full_audit(model, pictures(25))
    assert symmetries(report) == {"lift": "C8", "uneven": "C4", "relu": "C4"}
    assert (blamed(report, "C8"), blamed(report, "C4")) == (["uneven"], [])


def _mirrored(group):
    """A lifting layer; under NumPy 2, e2cnn cannot build deeper dihedral convolutions."""
    space = plane(group)
    fields = [space.irrep(1, 1), space.irrep(1, 2)] if group == "O(2)" else [space.regular_repr]
    out_type = enn.FieldType(space, fields * 2)
    lifting = enn.R2Conv(enn.FieldType(space, [space.trivial_repr] * 2), out_type, 5)
    act = enn.NormNonLinearity(out_type) if group == "O(2)" else enn.ReLU(out_type)
    return chain(lift=lifting, act=act)


@pytest.mark.parametrize("group", ["D1", "D2", "D3", "D4", "D8", "O(2)"])
def test_groups_with_mirrors(group):
    report = full_audit(_mirrored(group), pictures(25, channels=2))
    assert set(symmetries(report).values()) == {group}
    assert report.why_not(group) == ""


@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_mirrors_are_found_and_missed_without_a_declaration():
    exported = nn.Sequential(*(layer.eval().export() for layer in _mirrored("D4")))
    assert quick_audit(exported, pictures(channels=2)).layers[-1].symmetry == "D4"
    assert quick_audit(strided("torch", 1), pictures()).first_break("D4").name == "conv1"
    assert quick_audit(strided("e2cnn", 1, 1), pictures()).first_break("D4") is not None


def test_a_mirror_about_a_diagonal():
    space = type(plane("D1"))(axis=math.pi / 4)
    scalar, regular = (enn.FieldType(space, [r]) for r in (space.trivial_repr, space.regular_repr))
    report = quick_audit(enn.R2Conv(scalar, regular, 5), pictures())
    assert report.layers[0].symmetry == "D1"
    assert [axis for axis, s in report.layers[0].mirror_status.items() if s == "holds"] == [45]


def test_a_deep_network_on_a_small_image_has_no_interior_left():
    model = SteerableCNN("C8", (1,) * 8, (1,) * 8)
    report = full_audit(model, pictures(15))
    first, last = report["block1.conv"], report["block8.relu"]
    assert 45 in first.interior_error and 45 in first.border_error
    assert 45 not in last.interior_error
    assert "no interior is left" in report.finding
    assert last.status[45] != "broken"
    assert blamed(report, "C8") == []


def test_an_error_on_the_border_is_told_from_one_inside():
    mask = torch.ones(21, 21)
    mask[0] = 0
    layer = quick_audit(chain(lift=lift(), bad=Function(lambda x: x * mask)), pictures(21))["bad"]
    assert layer.interior_error[180] < 1e-3 < 0.1 < layer.border_error[180]
    assert max(layer.error_map[0]) > 10 * max(max(row[1:-1]) for row in layer.error_map[1:-1])


def test_forced_dropout_is_not_deterministic_rather_than_not_equivariant():
    dropout = Function(lambda x: F.dropout(x, 0.1, training=True))
    report = quick_audit(chain(lift=lift(), drop=dropout, conv=conv()), pictures())
    assert symmetries(report) == {"lift": "C4", "drop": "undetermined", "conv": "undetermined"}
    assert "`drop`" in report.finding and "not deterministic" in report.finding
    assert "not equivariant" not in str(report).lower()
    with pytest.warns(UserWarning, match="not deterministic"):
        assert report.first_break("C4") is None


@pytest.mark.parametrize("seed", range(8))
def test_rare_random_events_are_never_called_a_break(seed):
    torch.manual_seed(seed)
    drop_path = Function(lambda x: x * (torch.rand(len(x), 1, 1, 1) > 0.04))
    assert quick_audit(chain(lift=lift(), drop=drop_path), pictures()).faults() == []


def _to_ten_bits(maps):
    """Rounding as TF32 does."""
    return ((maps.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@pytest.mark.parametrize(
    "precision", ["float64", "bfloat16", "float16", "autocast", "tf32", "×1000", "×1e-6"]
)
@pytest.mark.parametrize(("size", "faults"), [(17, []), (16, ["block2.conv"])])
def test_verdicts_do_not_depend_on_precision_or_scale(precision, size, faults):
    model, images = plain_c4_cnn((3, 3, 3)), pictures(size)
    expected = symmetries(quick_audit(model, images))
    if precision.startswith("×"):
        for layer in (model.block3, model.head):
            layer.register_forward_hook(lambda *call: call[-1] * float(precision[1:]))
        model.head.bias.data.zero_()
    elif precision == "tf32":
        for block in (model.block1, model.block2, model.block3):
            block.conv.register_forward_pre_hook(lambda _, inputs: _to_ten_bits(inputs[0]))
    elif precision != "autocast":
        model.to(getattr(torch, precision))
    with torch.autocast("cpu", enabled=precision == "autocast"):
        report = quick_audit(model, images)
    assert blamed(report) == faults
    assert expected.items() <= symmetries(report).items()


def test_the_tolerance_follows_the_precision():
    model = chain(lift=lift(), slight=Function(lambda x: x + 1e-3 * x.roll(1, -1)))
    assert blamed(quick_audit(model, pictures())) == ["slight"]
    assert blamed(quick_audit(model.bfloat16(), pictures())) == []
    model = chain(lift=lift(), slight=Function(lambda x: x + 1e-7 * x.roll(1, -1)))
    assert blamed(quick_audit(model, pictures())) == []
    model = chain(lift=lift(), slight=Function(lambda x: x + 3e-6 * x.roll(1, -1)))
    assert blamed(quick_audit(model.double(), pictures())) == ["slight"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (torch.zeros_like, "constant"),
        (lambda x: 0 * x + 0.3, "constant"),
        (lambda x: 0 * x + torch.arange(17.0), "constant"),
        (torch.log, "NaN"),
        (lambda x: x / 0, "NaN"),
    ],
)
def test_constant_and_nan_layers_never_pass(function, words):
    model = chain(lift=lift(), bad=Function(function), conv=conv())
    report = quick_audit(model, pictures(), angles=None, orbits=True)
    assert report["bad"].symmetry == report["conv"].symmetry == "undetermined"
    assert words in report["bad"].cause and words in report.finding
    with pytest.raises(AssertionError, match=words):
        torchlie.assert_equivariant(model, pictures(), "C4")


@pytest.mark.parametrize("seed", range(6))
def test_a_dead_layers_rounding_is_not_taken_for_a_map_that_stays_still(seed):
    torch.manual_seed(seed)
    model = chain(dead=Function(torch.zeros_like), bias=nn.Conv2d(1, 16, 1), relu=nn.ReLU())
    report = quick_audit(model, pictures(17, count=32))
    assert [layer.reason for layer in report] == ["constant"] * 3


def _rings():
    axis = torch.arange(17.0) - 8
    return torch.cos(torch.hypot(axis, axis[:, None]) * torch.rand(8, 1, 1, 1))


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (torch.zeros(8, 1, 17, 17), "blank"),
        (torch.arange(8.0).view(8, 1, 1, 1).expand(8, 1, 17, 17), "blank"),
        (_rings(), "rotation-symmetric"),
        (sum(pictures().rot90(k, (2, 3)) for k in range(4)), "rotation-symmetric"),
        (pictures(count=1), "too few"),
        (pictures(count=3), "too few"),
        (pictures(count=1).expand(8, -1, -1, -1), "too few"),
    ],
)
def test_inputs_that_test_nothing_never_pass(images, words):
    report = torchlie.audit(strided("torch", 1), images)
    assert set(symmetries(report).values()) == {"undetermined"}
    assert words in report.finding
    with pytest.raises(AssertionError, match=words):
        torchlie.assert_equivariant(strided("torch", 1), images, "C4")
