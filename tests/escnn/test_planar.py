"""Networks of escnn on the plane, beside a direct check. scripts/test-escnn runs these."""

import pytest
import torch
import torch.nn.functional as F

import torchlie

enn = pytest.importorskip("escnn.nn", reason="escnn has an environment of its own")
gspaces = pytest.importorskip("escnn.gspaces")

SPACES = {
    "C4": lambda: gspaces.rot2dOnR2(4),
    "C8": lambda: gspaces.rot2dOnR2(8),
    "D1": gspaces.flip2dOnR2,
    "D4": lambda: gspaces.flipRot2dOnR2(4),
    "SO(2)": lambda: gspaces.rot2dOnR2(-1),
    "O(2)": lambda: gspaces.flipRot2dOnR2(-1),
}


def images(size):
    torch.manual_seed(0)
    return F.avg_pool2d(torch.randn(12, 1, size + 2, size + 2), 3, 1)


def scalars(space):
    return enn.FieldType(space, [space.trivial_repr])


def network(group, stride=1):
    torch.manual_seed(0)
    space = SPACES[group]()
    if space.fibergroup.order() > 0:
        hidden = enn.FieldType(space, [space.regular_repr] * 2)
        middle = [enn.InnerBatchNorm(hidden), enn.ReLU(hidden)]
    else:
        flips = (1,) * (group == "O(2)")
        hidden = enn.FieldType(space, [space.irrep(*flips, k) for k in (1, 1, 2)])
        middle = [enn.IIDBatchNorm2d(hidden), enn.NormNonLinearity(hidden, "squash", bias=False)]
    return enn.SequentialModule(
        enn.R2Conv(scalars(space), hidden, 5, padding=2),
        *middle,
        enn.R2Conv(hidden, scalars(space), 5, padding=2, stride=stride),
    )


@torch.no_grad()
def direct_error(model, inputs, move=lambda maps: maps.rot90(1, (2, 3))):
    before, after = (model.eval()(model.in_type(x)).tensor for x in (inputs, move(inputs)))
    return float((after - move(before)).norm() / before.norm())


@pytest.mark.parametrize("group", SPACES)
def test_sound_networks_are_named_and_pass_with_any_weights(group):
    model = network(group)
    report = torchlie.assert_equivariant(model, images(25), group, output_types="image")
    assert report.layers[0].declared == group
    # Between quarter turns, how well a sampled filter turns does depend on its weights.
    exact = {"C8": "C4", "SO(2)": "C4", "O(2)": "D4"}.get(group, group)
    torchlie.assert_equivariant(model, images(25), exact, perturb_weights=True)
    assert torchlie.audit(model, images(25), orbits=False)["3"].symmetry == group


@pytest.mark.parametrize("group", SPACES)
def test_a_stride_is_blamed_and_its_sizes_work(group):
    model = network(group, stride=2)
    move = (lambda x: x.flip(-1)) if group == "D1" else (lambda x: x.rot90(1, (2, 3)))
    assert (
        direct_error(model, images(25), move) < 1e-4 < 0.1 < direct_error(model, images(24), move)
    )
    [fault] = torchlie.audit(model, images(24), orbits=False).faults()
    assert (fault.layer, fault.kind) == ("3", "stride") and "23 or 25" in fault.remedy


@pytest.mark.parametrize("samples", [10, 7, 8, 12])
def test_a_fourier_nonlinearity_needs_a_multiple_of_four_samples(samples):
    space = SPACES["SO(2)"]()
    act = enn.FourierELU(space, 2, irreps=space.fibergroup.bl_irreps(2), N=samples)
    model = enn.SequentialModule(
        enn.R2Conv(scalars(space), act.in_type, 5), act, enn.R2Conv(act.out_type, scalars(space), 5)
    )
    inputs = 10 * images(21)
    faults = torchlie.audit(model, inputs, "C4", angles=4, orbits=False).faults()
    assert (direct_error(model, inputs) > 1e-4) == bool(faults) == bool(samples % 4)
    for fault in faults:
        assert (fault.layer, fault.kind) == ("1", "sampling")
        assert f"{samples} orientations" in fault.cause and "multiple of 4" in fault.remedy


def test_field_types_as_input_and_output_types():
    space = SPACES["C4"]()
    vectors, pair = (enn.FieldType(space, r) for r in ([space.irrep(1)], [space.irrep(0)] * 2))
    layer = enn.R2Conv(vectors, vectors, 5).eval().export()
    fields = torch.cat([images(17), images(17).flip(0)], 1)
    torchlie.assert_equivariant(layer, fields, "C4", input_types=vectors, output_types=vectors)
    with pytest.raises(AssertionError, match="turns as a vector"):
        torchlie.assert_equivariant(layer, fields, "C4", input_types=vectors, output_types=pair)
