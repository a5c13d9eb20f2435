"""Which layer breaks the symmetry, and why."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from examples.networks import QuarterTurnPool, enn, plane
from tests.auditing.models import (
    Function,
    Wired,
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

both_libraries = pytest.mark.parametrize("library", ["e2cnn", "torch"])


@both_libraries
def test_one_stride_is_blamed_alone_with_the_nearest_sizes(library):
    model = strided(library, 1, 2, 1)
    report = quick_audit(model, pictures(32))
    [fault] = report.faults("C4")
    assert (fault.layer, fault.kind) == ("conv2", "stride")
    assert "size 31 or 33" in fault.remedy
    assert report.first_break("C4") is report["conv2"]
    assert [layer.name for layer in report.layers if layer.at_fault] == ["conv2"]
    assert "inherits the damage from `conv2`" in report["conv3"].cause
    assert quick_audit(model, pictures(33)).first_break("C4") is None


@both_libraries
@pytest.mark.parametrize(
    ("size", "faults", "advice"),
    [(33, [], ""), (35, ["conv3"], "33 or 37"), (32, ["conv2", "conv3"], "29 or 33")],
)
def test_two_strides(library, size, faults, advice):
    report = quick_audit(strided(library, 1, 2, 2, 1), pictures(size))
    assert blamed(report) == faults
    assert advice in report.finding


@both_libraries
@pytest.mark.parametrize("size", [(30, 33), (33, 30)])
@pytest.mark.parametrize("angles", [None, [90]])
def test_an_oblong_image_is_tried_under_every_quarter_turn(library, size, angles):
    report = quick_audit(strided(library, 2, 2), pictures(*size), angles=angles)
    first = report.first_break("C4")
    assert first.name == "conv1"
    # One quarter turn reverses only the axis that fits.
    assert sorted(first.status[angle] for angle in (90, 270)) == ["broken", "holds"]
    assert first.symmetry == "none"


@pytest.mark.parametrize(
    ("layer", "good", "bad"),
    [
        (nn.MaxPool2d(2), 16, 17),
        (nn.AvgPool2d(3, 2, 1), 17, 16),
        (nn.MaxPool2d(3, 2, ceil_mode=True), 17, 16),
        (Function(lambda x: x[..., ::2, ::2]), 17, 16),
        (Function(lambda x: F.avg_pool2d(x, kernel_size=3)), 18, 17),
    ],
)
def test_pooling_has_its_own_sizes(layer, good, bad):
    model = chain(lift=lift(), pool=layer, conv=conv())
    assert blamed(quick_audit(model, pictures(good))) == []
    [fault] = quick_audit(model, pictures(bad)).faults()
    assert (fault.layer, fault.kind) == ("pool", "stride")
    assert str(good) in fault.remedy


def _position_embedding(maps):
    return maps + torch.linspace(0, 1, maps.shape[-1])


def _dark_top_row(maps):
    return torch.cat([0 * maps[..., :1, :], maps[..., 1:, :]], -2)


FAULTS = {
    "padding": lambda: nn.ZeroPad2d((0, 1, 0, 1)),
    "kernel": lambda: nn.Conv2d(8, 8, 3, padding=1),
    "mixing": lambda: nn.Conv2d(8, 8, 1),
    "crop": lambda: Function(lambda x: x[:, :, :-1, :-1]),
    "upsampling": lambda: nn.Upsample(size=24),
    "offset": lambda: Function(_position_embedding),
    "border": lambda: Function(_dark_top_row),
    "shape": lambda: Function(lambda x: torch.cat([x, x], -1)),
    "unknown": lambda: Function(lambda x: x.roll(1, -1)),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_faulty_layer_is_blamed_and_not_the_one_after_it(kind):
    model = chain(lift=lift(), relu=nn.ReLU(), bad=FAULTS[kind](), conv=conv(), last=nn.ReLU())
    report = quick_audit(model, pictures())
    assert [(fault.layer, fault.kind) for fault in report.faults("C4")] == [("bad", kind)]
    assert report.first_break("C4").name == "bad"


@pytest.mark.parametrize("kind", sorted(FAULTS.keys() - {"mixing"}))
def test_a_second_fault_is_found_behind_the_first(kind):
    model = chain(lift=lift(stride=2), conv=conv(), bad=FAULTS[kind](), last=conv())
    assert blamed(quick_audit(model, pictures(18))) == ["lift", "bad"]


@pytest.mark.parametrize("group", ["C2", "C6", "D1"])
def test_a_stride_in_a_group_without_quarter_turns_is_not_called_an_ordinary_kernel(group):
    scalar, regular = types(group)
    layers = enn.R2Conv(scalar, regular, 5), enn.R2Conv(regular, regular, 5, stride=2)
    report = quick_audit(nn.Sequential(*layers), pictures(18))
    assert [(fault.layer, fault.kind) for fault in report.faults()] == [("1", "stride")]


def test_padding_on_one_axis():
    model = chain(lift=lift(), pad=nn.ZeroPad2d((1, 1, 0, 0)), conv=conv())
    report = quick_audit(model, pictures())
    assert [(fault.layer, fault.kind) for fault in report.faults()] == [("pad", "padding")]
    assert report["pad"].status == {90: "broken", 180: "holds", 270: "broken"}


def _on_tensor(module, out_type):
    return Wired(lambda m, x: enn.GeometricTensor(m.inner(x.tensor), out_type), inner=module)


def _trained_norm():
    norm = nn.BatchNorm2d(8)
    norm.running_var.uniform_(0.5, 2)
    return norm


@pytest.mark.parametrize("first_stride", [1, 2])
@pytest.mark.parametrize("ordinary", [FAULTS["kernel"], FAULTS["mixing"], _trained_norm])
def test_an_ordinary_layer_among_e2cnn_layers(ordinary, first_stride):
    scalar, regular = types()
    model = chain(
        lift=enn.R2Conv(scalar, regular, 3, padding=1, stride=first_stride),
        plain=_on_tensor(ordinary(), regular),
        after=enn.R2Conv(regular, regular, 3, padding=1),
    )
    expected = ["plain.inner"] if first_stride == 1 else ["lift", "plain.inner"]
    assert blamed(quick_audit(model, pictures(18))) == expected


def test_a_bias_for_each_channel_breaks_a_regular_field():
    bias = torch.arange(8.0)[:, None, None] / 8
    report = quick_audit(chain(lift=lift(), bias=Function(lambda x: x + bias)), pictures())
    assert blamed(report) == ["bias"]


def test_a_large_offset_does_not_hide_a_fault():
    model = chain(lift=lift(), bad=Function(lambda x: x.roll(1, -1) + 1000))
    assert quick_audit(model, pictures())["bad"].error[90] > 0.3


def test_one_wrong_pixel_is_found():
    mask = torch.ones(33, 33)
    mask[5, 20] = 0
    model = chain(lift=lift(), bad=Function(lambda x: x * mask))
    assert blamed(quick_audit(model, pictures(33))) == ["bad"]


@pytest.mark.parametrize("first_stride", [1, 2])
@pytest.mark.parametrize(
    "code", [lambda x: F.pad(x, (0, 1, 0, 1)), lambda x: x[..., 1:, 1:], lambda x: x.roll(1, -2)]
)
def test_code_between_two_modules(code, first_stride):
    block = Wired(lambda m, x: m.b(code(m.a(x))), a=conv(), b=conv())
    report = quick_audit(chain(lift=lift(first_stride), block=block, last=conv()), pictures(18))
    assert blamed(report) == ["lift"] * (first_stride == 2) + ["block"]
    assert report.faults()[-1].between == ("block.a", "block.b")
    assert "between `block.a` and `block.b`" in report.finding
    assert not report["block.b"].at_fault


def test_code_after_the_last_module():
    report = quick_audit(Wired(lambda m, x: m.lift(x).roll(1, -1), lift=lift()), pictures())
    assert report.first_break("C4").name == ""
    assert "after `lift`, in the forward of the model" in report.finding


def test_a_branch_does_not_taint_its_sibling_and_a_sum_inherits():
    def wiring(m, x):
        x = m.lift(x)
        left, right = m.left(x), m.right(x)
        right += left
        return m.last(right + x)

    model = Wired(wiring, lift=lift(), left=FAULTS["kernel"](), right=conv(), last=conv())
    report = quick_audit(model, pictures())
    assert symmetries(report) == {"lift": "C4", "left": "none", "right": "C4", "last": "none"}
    assert blamed(report) == ["left"]


def test_faults_in_two_branches_are_both_found():
    def wiring(m, x):
        x = m.lift(x)
        return m.last(m.main(x) + m.skip(x))

    model = Wired(wiring, lift=lift(), main=conv(2), skip=nn.MaxPool2d(1, 2), last=conv())
    assert blamed(quick_audit(model, pictures(16))) == ["main", "skip"]


def test_residual_blocks_behind_a_fault_are_innocent():
    def block():
        return Wired(lambda m, x: F.relu(x + m.b(F.relu(m.a(x)))), a=conv(), b=conv())

    def twice(m, x):
        x = torch.tanh(m.lift(x))
        return m.two(m.one(x) + x)

    model = Wired(twice, lift=lift(2), one=block(), two=block())
    assert blamed(quick_audit(model, pictures(16))) == ["lift"]


def test_vector_fields_that_declare_nothing_are_not_blamed_behind_a_fault():
    space = plane("SO(2)")
    scalar = enn.FieldType(space, [space.trivial_repr])
    vectors = enn.FieldType(space, [space.irrep(0), space.irrep(1), space.irrep(2)])
    first = enn.R2Conv(scalar, vectors, 5, padding=2, stride=2)
    second = enn.R2Conv(vectors, vectors, 5, padding=2)
    model = chain(first=first.export(), second=second.export())
    assert blamed(quick_audit(model, pictures(18))) == ["first"]


def test_lifting_group_pooling_and_global_pooling():
    scalar, regular = types()
    e2cnn = chain(
        lift=enn.R2Conv(scalar, regular, 3),
        group=(pooling := enn.GroupPooling(regular)),
        everything=enn.PointwiseAdaptiveAvgPool(pooling.out_type, 1),
    )
    plain = chain(lift=lift(), group=QuarterTurnPool(), everything=nn.AdaptiveAvgPool2d(1))
    for model in (e2cnn, plain):
        found = [
            (one.symmetry, one.channels, one.invariant) for one in quick_audit(model, pictures())
        ]
        assert found == [("C4", "permuted", False), ("C4", "fixed", False), ("C4", "fixed", True)]


def test_global_pooling_of_regular_fields_is_not_invariant():
    model = chain(lift=lift(), relu=nn.ReLU(), pool=nn.AdaptiveAvgPool2d(1))
    pool = quick_audit(model, pictures())["pool"]
    assert (pool.symmetry, pool.channels, pool.invariant) == ("C4", "permuted", False)


@pytest.mark.parametrize("flatten", [nn.Flatten(), Function(lambda x: x.mT.reshape(len(x), -1))])
def test_the_dense_layer_is_blamed_and_not_the_flatten(flatten):
    model = chain(lift=lift(), flatten=flatten, dense=nn.Linear(8 * 17 * 17, 10))
    report = quick_audit(model, pictures())
    assert (report["flatten"].symmetry, report["flatten"].invariant) == ("C4", False)
    assert blamed(report) == ["dense"]
    assert "flattened map" in report.finding or not isinstance(flatten, nn.Flatten)


def test_a_declared_type_that_is_not_obeyed_is_a_break():
    scalar, regular = types()
    scalars = enn.FieldType(scalar.gspace, [scalar.gspace.trivial_repr] * 8)
    liar = Function(lambda x: enn.GeometricTensor(x.tensor, scalars))
    report = quick_audit(chain(lift=enn.R2Conv(scalar, regular, 3), liar=liar), pictures())
    assert [(fault.layer, fault.kind) for fault in report.faults()] == [("liar", "field type")]
    assert report["liar"].symmetry != "C4"


def test_a_pointwise_nonlinearity_on_vectors():
    space = plane("SO(2)")
    vectors = enn.FieldType(space, [space.irrep(1)] * 2)
    lifting = enn.R2Conv(enn.FieldType(space, [space.trivial_repr]), vectors, 5, bias=False)
    report = quick_audit(chain(lift=lifting, act=_on_tensor(nn.ReLU(), vectors)), pictures())
    assert [(fault.layer, fault.kind) for fault in report.faults()] == [("act.inner", "pointwise")]


def test_one_ordinary_convolution_on_four_turned_copies_is_sound():
    def wiring(m, x):
        return torch.cat([m.conv(x.rot90(-k, (2, 3))).rot90(k, (2, 3)) for k in range(4)], 1)

    model = chain(lift=Wired(wiring, conv=nn.Conv2d(1, 2, 3)), relu=nn.ReLU())
    report = quick_audit(model, pictures())
    assert report["lift.conv#2"].status[90] == "cancelled"
    assert report["relu"].symmetry == "C4"
    assert report.why_not("C4") == ""


def test_a_break_that_pooling_removes_is_a_note():
    model = chain(lift=lift(), pad=nn.ZeroPad2d((0, 1, 0, 1)), pool=nn.AdaptiveAvgPool2d(1))
    report = quick_audit(model, pictures())
    assert blamed(report) == [] and report["pad"].status[90] == "cancelled"
    assert "For `pad`: it does not follow by itself" in report.finding


def test_a_break_of_a_declared_type_is_a_fault_though_the_output_holds():
    scalar, regular = types()
    net = enn.R2Conv(scalar, regular, 3, padding=1, stride=2)
    model = Wired(lambda m, x: (m.net(enn.GeometricTensor(x, scalar)), x.tanh())[1], net=net)
    report = quick_audit(model, pictures(16))
    assert blamed(report) == ["net"] and "output holds all the same" in report.finding


def test_a_shared_activation_does_not_pass_the_blame_on():
    def wiring(m, x):
        return m.tanh(m.relu(m.pad(m.relu(m.lift(x)))))

    pad = nn.ZeroPad2d((0, 1, 0, 1))
    model = Wired(wiring, lift=lift(), relu=nn.ReLU(), pad=pad, tanh=nn.Tanh())
    assert blamed(quick_audit(model, pictures())) == ["pad"]


def test_a_restriction_to_a_subgroup_is_no_fault():
    scalar, regular = types("C8")
    restriction = enn.RestrictionModule(regular, 2)
    model = chain(
        lift=enn.R2Conv(scalar, regular, 5),
        restrict=restriction,
        conv=enn.R2Conv(restriction.out_type, restriction.out_type, 3),
    )
    report = torchlie.audit(model, pictures(25), orbits=False)
    assert symmetries(report) == {"lift": "C8", "restrict": "C2", "conv": "C2"}
    assert report.faults() == []
    assert [(fault.layer, fault.kind) for fault in report.faults("C4")] == [("conv", "group")]


def test_a_second_fault_is_found_in_batches_of_one():
    model = chain(a=nn.AvgPool2d(3, 2, 1), b=nn.Tanh(), c=nn.AvgPool2d(3, 2, 1))
    assert blamed(quick_audit(model, pictures(16), batch_size=1)) == ["a", "c"]
