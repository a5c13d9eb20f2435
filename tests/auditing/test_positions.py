"""A fitted ρ acts on channels only: whatever the layout, it never makes up for a misplaced map."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired, blamed, chain, lift, pictures, quick_audit

BUGS = {
    "none": lambda y: y,
    "flip": lambda y: y.flip(-1),
    "roll": lambda y: y.roll(1, -1),
    "transpose": lambda y: y.mT,
}
FORMS = {
    "no channel axis": lambda y: y[:, 0],
    "sum over channels": lambda y: y.sum(1),
    "channels last": lambda y: y.permute(0, 2, 3, 1),
    "flat": lambda y: y.flatten(1),
    "flat, channels last": lambda y: y.permute(0, 2, 3, 1).reshape(len(y), -1).sigmoid(),
    "anchors": lambda y: y.permute(0, 2, 3, 1).reshape(len(y), -1, 1),
    "einsum": lambda y: torch.einsum("bchw,c->bhw", y, torch.ones(2)),
    "through NumPy": lambda y: torch.from_numpy(y[:, 0].numpy().copy()),
}


@pytest.mark.parametrize("size", [(12, 12), (10, 14)])
@pytest.mark.parametrize("bug", BUGS)
@pytest.mark.parametrize("form", FORMS)
def test_a_misplaced_map_fails_in_any_form(form, bug, size):
    model = chain(blur=nn.AvgPool2d(3, 1, 1), head=Function(lambda y: FORMS[form](BUGS[bug](y))))
    report = quick_audit(model, pictures(*size, channels=2), "C4")
    assert blamed(report) == ["head"] * (bug != "none")
    assert bool(report.why_not("C4")) == (bug != "none")


HALVE = torch.eye(6).repeat_interleave(2, 1)


@pytest.mark.parametrize(
    "hide",
    [
        lambda y: HALVE @ y[:, 0] @ HALVE.T,
        lambda y: torch.einsum("ih,bhw->biw", HALVE, y[:, 0] @ HALVE.T).flatten(1),
        lambda y: torch.from_numpy(y[..., 1:-1, 1:-1].flatten(1).numpy()),
    ],
)
def test_a_flipped_map_does_not_pass_where_its_trail_is_lost(hide):
    assert quick_audit(lambda y: hide(y.flip(-1)), pictures(12), "C4").why_not()
    assert quick_audit(hide, pictures(12), "C4").faults() == []


@pytest.mark.parametrize("bug", ["none", "flip"])
def test_labels_are_checked_as_an_output(bug):
    model = Function(lambda y: BUGS[bug](y).argmax(1))
    report = quick_audit(model, pictures(channels=3), "C4", output_types="image")
    assert bool(report.faults()) == (bug == "flip")
    untyped = quick_audit(model, pictures(channels=3), "C4").why_not()
    assert ("integers" in untyped) if bug == "flip" else not untyped


def test_maps_of_several_sizes_in_one_vector_are_undetermined():
    def join(bug):
        return Function(lambda y: torch.cat([bug(y).flatten(1), F.avg_pool2d(y, 3).flatten(1)], 1))

    for bug in ("none", "flip"):
        report = quick_audit(join(BUGS[bug]), pictures(9), "C4")
        assert (report[""].symmetry, report[""].reason) == ("undetermined", "unclear layout")
        assert "positions cannot be told from its channels" in report.why_not()
    assert blamed(quick_audit(join(lambda y: y.cumsum(-1)), pictures(9))) == [""]


def test_an_output_that_cannot_be_measured_is_no_pass():
    model = Wired(lambda m, x: (m.lift(x), x.flip(-1).flatten(0, 2)), lift=lift())
    assert "Cannot tell for the model's output[1]" in quick_audit(model, pictures()).why_not("C4")


def test_pooled_fields_with_as_many_orientations_as_fields_are_no_map():
    model = chain(lift=lift(), more=Function(lambda x: torch.cat([x, x.relu()], 1)))
    model.append(Function(lambda x: x.unflatten(1, (4, 4)).tanh().mean((3, 4))))
    report = quick_audit(model, pictures())
    assert (report.why_not("C4"), report["2"].channels) == ("", "permuted")


def _turn_volumes(axes):
    return lambda volumes, degrees: volumes.rot90(round(degrees / 90), axes)


@pytest.mark.parametrize("axes", [(-2, -1), (2, 4)])
@pytest.mark.parametrize("shape", [(9, 9, 9), (6, 8, 10)])
def test_volumes_under_a_users_action(axes, shape):
    volumes, turn = torch.randn(6, 1, *shape), _turn_volumes(axes)
    sound = chain(mix=nn.Conv3d(1, 4, 1), pool=nn.AvgPool3d(3, 1))
    assert not quick_audit(sound, volumes, action=turn).why_not("C4")
    sound.add_module("flip", Function(lambda v: v.flip(-1)))
    assert blamed(quick_audit(sound, volumes, action=turn)) == ["flip"]


def test_a_large_volume_needs_little_memory():
    # As one vector it would have 2^19 channels, and a matrix on those 2 TB.
    model, volumes = nn.Conv3d(1, 16, 1), torch.randn(4, 1, 32, 32, 32)
    report = torchlie.assert_equivariant(model, volumes, "C4", action=_turn_volumes((-2, -1)))
    assert report[""].channels == "fixed"


@pytest.mark.parametrize("width", [2, 8, 64])
def test_a_users_shift_does_not_depend_on_the_width(width):
    def shift(images, degrees):
        return images.roll(round(degrees / 30), -1)

    for mode, symmetry in (("circular", "C12"), ("zeros", "none")):
        layer = nn.Conv2d(1, width, 3, padding=1, padding_mode=mode)
        report = torchlie.audit(layer, pictures(12), action=shift, angles=12, orbits=False)
        assert report[""].symmetry == symmetry


@pytest.mark.parametrize("width", [3, 16, 200])
def test_a_users_permutation_does_not_depend_on_the_width(width):
    def roll(points, degrees):
        return points.roll(6 * round(degrees / 90), 1)

    model = chain(
        each=nn.Linear(3, width),
        reverse=Function(lambda x: x.flip(1)),
        pool=Function(lambda x: x.amax(1)),
    )
    report = quick_audit(model, torch.randn(8, 24, 3), action=roll)
    assert [layer.status[90] for layer in report] == ["holds", "cancelled", "holds"]


def test_a_users_action_that_does_not_carry_over_to_a_size_is_undetermined():
    def shift(signals, degrees):
        return signals.roll(round(degrees / 30), -1)

    model = chain(pad=nn.CircularPad1d(1), conv=nn.Conv1d(1, 3, 3))
    report = quick_audit(model, torch.randn(8, 1, 12), action=shift)
    assert [(one.symmetry, one.reason) for one in report] == [
        ("undetermined", "unknown move"),
        ("C4", ""),
    ]


def test_a_users_action_on_colours_leaves_pixels_in_place():
    def cycle(images, degrees):
        return images.roll(round(degrees / 120), 1)

    model = chain(any=Function(lambda x: x.cumsum(-1).flip(-2)), mix=nn.Conv2d(3, 3, 1))
    report = quick_audit(model, pictures(channels=3), "C3", action=cycle, angles=3)
    assert blamed(report, "C3") == ["mix"]


class Upright(nn.Module):
    """Turns each image so that its top half is the brightest."""

    def pose(self, images):
        views = torch.stack([images.rot90(k, (2, 3)) for k in range(4)], 1)
        return views, views[..., :8, :].sum((2, 3, 4)).argmax(1)

    def forward(self, images):
        views, best = self.pose(images)
        return views[torch.arange(len(images)), best]


def test_a_removed_pose_passes_and_is_named():
    model = chain(upright=Upright(), conv=nn.Conv2d(1, 4, 3), pool=nn.AdaptiveAvgPool2d(1))
    report = torchlie.assert_equivariant(model, pictures(), "C4", output_types="invariant")
    assert "The pose is removed at `upright`" in report.finding
    assert report["conv"].invariant and report["conv"].error[90] == 0


def test_a_mask_must_be_turned_back():
    def wiring(m, x):
        turns = m.upright.pose(x)[1].tolist()
        masks = m.conv(m.upright(x))
        return torch.stack([one.rot90(-k, (1, 2)) for one, k in zip(masks, turns, strict=True)])

    parts = {"upright": Upright(), "conv": nn.Conv2d(1, 1, 3, padding=1)}
    torchlie.assert_equivariant(Wired(wiring, **parts), pictures(), "C4", output_types="image")
    with pytest.raises(AssertionError, match="pose is removed, and is not put back"):
        torchlie.assert_equivariant(chain(**parts), pictures(), "C4", output_types="image")


def test_layers_behind_a_removed_pose_are_not_blamed_for_an_earlier_fault():
    shifted = Function(lambda x: x.roll(1, -1))
    model = chain(bad=shifted, upright=Upright(), conv=nn.Conv2d(1, 4, 3))
    assert blamed(quick_audit(model, pictures())) == ["bad"]


@pytest.mark.parametrize("by_columns", [False, True])
def test_a_map_flattened_by_columns_neither_passes_nor_is_blamed(by_columns):
    axis = torch.arange(9.0) - 4
    places = torch.cartesian_prod(-axis, axis).flip(1)  # (x, y) of each pixel, row by row
    flatten = Function(lambda y: (y.mT if by_columns else y).flatten(2).square())
    centre = nn.Sequential(flatten, Function(lambda y: y[:, 0] @ places))
    images = torch.randn(16, 1, 9, 9)

    untyped = quick_audit(centre, images)
    assert ("Cannot tell for `0`" in str(untyped)) == by_columns
    assert not untyped.faults()
    assert bool(quick_audit(centre, images, output_types="vectors").faults()) == by_columns
    pooled = nn.Sequential(flatten, Function(lambda y: y.mean(2)))
    # Pooling is invariant in either order, so the doubt does no harm.
    assert torch.allclose(pooled(images.rot90(1, (2, 3))), pooled(images), atol=1e-4)
    assert quick_audit(pooled, images).why_not() == ""
    assert not quick_audit(pooled, images, layers="1").why_not()
