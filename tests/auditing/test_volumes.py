"""Volumes under the cube's symmetries. Each verdict has a direct check beside it."""

import itertools
import re

import pytest
import torch
import torch.nn.functional as F
from e3nn.nn.models.v2104.voxel_convolution import Convolution
from torch import nn

import torchlie
from tests.auditing.cubes import Round, cube_gap, volumes
from tests.auditing.models import Function, chain
from tests.auditing.solids import at_fault, gap, passes
from torchlie.symmetry.groups import parse_transforms, read_element
from torchlie.symmetry.groups.solid import cube_symmetries


def test_the_cube_has_48_symmetries_which_move_voxels_as_they_move_points():
    elements = cube_symmetries()
    assert len({tuple(e.matrix.flatten().tolist()) for e in elements}) == 47
    assert len(parse_transforms("octahedral").members(elements)) == 23
    # The voxel at depth 0, row 1 and column 5 of a 7³ volume: x right, y up, z toward the viewer.
    volume, point = torch.zeros(7, 7, 7), torch.tensor([2.0, 2, 3], dtype=torch.float64)
    volume[0, 1, 5] = 1
    for element in elements:
        x, y, z = (element.matrix @ point).long().tolist()
        assert element.move(volume)[3 - z, 3 - y, 3 + x] == 1
        assert read_element(element.key) == element


def network(middle=None, later=None):
    return chain(
        first=Round(1, 3),
        act=nn.ReLU(),
        middle=middle or Round(3, 3, stride=2),
        later=later or Round(3, 2),
        pool=nn.AdaptiveAvgPool3d(1),
        flat=nn.Flatten(),
        head=nn.Linear(2, 3),
    )


@pytest.mark.parametrize("size", [(7, 7, 7), (5, 7, 9)])
def test_a_sound_network(size):
    model, inputs = network(), volumes(*size)
    assert cube_gap(model[:4], inputs) < 1e-4
    report = passes(model, inputs, "full octahedral", output_types="invariant")
    assert {layer.symmetry for layer in report} == {"full octahedral"}
    assert torchlie.audit(model, inputs).why_not("octahedral") == ""


@pytest.mark.parametrize("layer", [lambda: Round(3, 3, stride=2), lambda: nn.MaxPool3d(3, 2, 1)])
def test_a_stride_that_does_not_fit_and_the_sizes_that_do(layer):
    model = network(layer())
    assert cube_gap(model[:4], volumes(8)) > 0.01
    [fault] = torchlie.audit(model, volumes(8), "octahedral").faults()
    assert (fault.layer, fault.kind) == ("middle", "stride")
    assert "8×8×8" in fault.cause
    sizes = re.search(r"size (\d+) or (\d+)", fault.remedy).groups()
    assert sizes == ("7", "9")
    assert all(cube_gap(model[:4], volumes(int(size))) < 1e-4 for size in sizes)


def test_sizes_for_an_oblong_volume():
    [fault] = torchlie.audit(network(), volumes(5, 6, 7), "octahedral").faults()
    assert "5×5×7 or 5×7×7" in fault.remedy


@pytest.mark.parametrize(
    ("layer", "kind", "left"),
    [
        (lambda: nn.Conv3d(3, 3, 3, padding=1), "kernel", "none"),
        (lambda: nn.AvgPool3d((1, 3, 3), 1, (0, 1, 1)), "kernel", "C4 about z"),
        (lambda: nn.ConstantPad3d((0, 1) * 3, 0), "padding", "none"),
        (lambda: Function(lambda x: x[..., 1:, 1:, 1:]), "crop", "none"),
        (lambda: nn.Upsample(10), "upsampling", "none"),
    ],
)
def test_causes_and_a_second_fault(layer, kind, left):
    model = network(layer(), nn.Conv3d(3, 2, 3))
    assert cube_gap(model[:3], volumes(7)) > 0.01
    report = torchlie.audit(model, volumes(7), "octahedral")
    assert at_fault(report) == [("middle", kind), ("later", "kernel")]
    assert report["middle"].symmetry == left


def gradient(volume):
    depth, down, across = torch.gradient(volume[:, 0], dim=(1, 2, 3))
    return torch.stack([across, -down, -depth], 1)


def test_fields_of_vectors_and_a_chiral_layer():
    passes(Function(gradient), volumes(6), "full octahedral", output_types="vectors")
    with pytest.raises(AssertionError, match="declared"):
        passes(
            Function(lambda v: gradient(v).flip(1)),
            volumes(6),
            "octahedral",
            output_types="vectors",
        )

    def twist(field):
        return field + torch.linalg.cross(field, gradient(field.norm(dim=1, keepdim=True)), dim=1)

    fields = torch.randn(4, 3, 6, 6, 6)
    report = torchlie.audit(Function(twist), fields, "full octahedral", input_types="vectors")
    assert report[""].symmetry == "octahedral"


@pytest.mark.parametrize("axes", list(itertools.permutations((1, 2, 3)))[1:3])
def test_a_mask_with_swapped_axes_is_not_absorbed(axes):
    model = Function(lambda x: x[:, 0].permute(0, *axes))
    assert gap(model(volumes(6).rot90(1, (2, 3))), model(volumes(6)).rot90(1, (1, 2))) > 0.1
    assert torchlie.audit(model, volumes(6), "octahedral").first_break() is not None
    passes(Function(lambda x: x[:, 0].tanh()), volumes(6), "octahedral", output_types="image")


def test_a_dense_layer_on_a_volume():
    model = chain(
        pool=Function(lambda x: F.avg_pool3d(x, 2)), flat=nn.Flatten(), dense=nn.Linear(27, 40)
    )
    nn.init.orthogonal_(model.dense.weight)
    report = torchlie.audit(model, volumes(6), "octahedral", output_types="invariant")
    assert report.why_not() != ""


def test_continuous_rotations_are_refused_with_a_hint():
    with pytest.raises(ValueError, match="octahedral"):
        torchlie.audit(network(), volumes(7), "SO(3)")


def test_volumes_of_irreps_through_e3nns_voxel_convolution():
    def convolution(before, after):
        return Convolution(before, after, "0e+1o+2e", 3.0, 2, (1.0, 1.0, 1.0))

    layer, fields = convolution("0e+1o", "1o+2e"), torch.randn(4, 4, 5, 5, 5)
    passes(layer, fields, "full octahedral", input_types="0e+1o", output_types="1o+2e")
    # Without types it is given what it declares.
    model = chain(layer=layer, act=nn.Tanh())
    assert [fault.layer for fault in torchlie.audit(model, fields, "octahedral").faults()] == [
        "act"
    ]
    for wrong in ("1e+2e", "3x0e+2e"):
        with pytest.raises(AssertionError, match="declared"):
            passes(layer, fields, "full octahedral", input_types="0e+1o", output_types=wrong)
    with pytest.raises(ValueError, match=r"4 components, not 5. It has shape \(4, 5, 5, 5, 4\)"):
        passes(nn.Identity(), fields.movedim(1, -1), "octahedral", input_types="0e+1o")


def test_the_components_of_irreps_run_along_depth_height_and_width():
    model = Function(lambda volume: torch.stack(torch.gradient(volume[:, 0], dim=(1, 2, 3)), 1))
    passes(model, volumes(6), "full octahedral", output_types="1o")


@pytest.mark.parametrize(("shape", "group"), [((5, 5, 5), "octahedral"), ((7, 9), "D4")])
def test_channels_put_last_by_a_transpose_must_be_put_back(shape, group):
    inputs, dense = torch.randn(4, 2, *shape), nn.Linear(2, 3)
    swap = Function(lambda maps: maps.transpose(1, -1))
    passes(chain(there=swap, dense=dense, back=Function(swap.function)), inputs, group)
    for end in (nn.Identity(), Function(lambda maps: maps.movedim(-1, 1))):
        report = torchlie.audit(
            chain(there=swap, dense=dense, end=end), inputs, group, orbits=False
        )
        assert report.first_break().name == "there"
