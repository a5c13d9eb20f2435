"""Saying what inputs and outputs are, and models that are no modules."""

import contextlib
import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchlie
from examples.networks import QuarterTurnPool, enn, plane
from tests.auditing.models import (
    Function,
    Wired,
    blamed,
    chain,
    lift,
    pictures,
    quick_audit,
    strided,
    symmetries,
)
from torchlie.nn import EquivarianceLoss

QUARTER = torch.tensor([[0.0, -1], [1, 0]])


def centre_of_mass(images):
    """(x, y), with y up."""
    axis, mass = torch.linspace(-1, 1, images.shape[-1]), images[:, 0].relu()
    return torch.stack([(mass * axis).mean((1, 2)), (mass * -axis[:, None]).mean((1, 2))], 1)


def test_the_convention_for_vectors_is_that_of_rot90():
    turned = centre_of_mass(pictures().rot90(1, (2, 3)))
    torch.testing.assert_close(turned, centre_of_mass(pictures()) @ QUARTER.T)


@pytest.mark.parametrize(
    ("change", "motion"),
    [
        (lambda v: v, "vector"),
        (lambda v: v.flip(1), "reversed vector"),
        (lambda v: v * torch.tensor([1, -1]), "reversed vector"),
    ],
)
def test_a_vector_must_turn_the_right_way(change, motion):
    model = Function(lambda images: change(centre_of_mass(images)))
    untyped = torchlie.assert_equivariant(model, pictures(), "C4")
    assert untyped[""].motion == motion
    assert ("other way round" in untyped.finding) == (motion != "vector")
    typed = quick_audit(model, pictures(), "C4", output_types="vectors")
    assert [fault.kind for fault in typed.faults()] == ["output type"] * (motion != "vector")


def test_pseudovectors_differ_under_mirrors_only():
    across = Function(lambda images: centre_of_mass(images) @ QUARTER.T)
    for kind, group, holds in [
        ("vectors", "C4", 1),
        ("vectors", "D4", 0),
        ("pseudovectors", "D4", 1),
    ]:
        assert bool(quick_audit(across, pictures(), group, output_types=kind).why_not()) != holds


def test_class_scores_that_permute():
    model = chain(lift=lift(), relu=nn.ReLU(), pool=nn.AdaptiveAvgPool2d(1), flat=nn.Flatten())
    assert "channels are permuted" in torchlie.assert_equivariant(model, pictures(), "C4").finding
    with pytest.raises(AssertionError, match=r'declared "invariant".*change places'):
        torchlie.assert_equivariant(
            model, pictures(), "C4", output_types="invariant", layers="lift"
        )
    model.relu = nn.Sequential(nn.ReLU(), QuarterTurnPool())
    torchlie.assert_equivariant(model, pictures(), "C4", output_types="invariant")


def test_a_sign_that_a_mirror_flips_is_not_called_invariant():
    def chirality(images):
        first, second = centre_of_mass(images), centre_of_mass(-images)
        return (first * (second @ QUARTER.T)).sum(1, keepdim=True)

    assert quick_audit(Function(chirality), pictures(), "C4")[""].invariant
    assert not quick_audit(Function(chirality), pictures(), "D4")[""].invariant


def gradient(images):
    """(B, 2, H, W): the slope to the right, and upwards."""
    down, across = torch.gradient(images[:, 0], dim=(1, 2))
    return torch.stack([across, -down], 1)


@pytest.mark.parametrize("last", [False, True])
def test_a_field_of_vectors_as_an_output(last):
    for order, holds in (([0, 1], True), ([1, 0], False)):
        model = Function(lambda x, order=order: gradient(x)[:, order].movedim(1, -1 if last else 1))
        report = quick_audit(model, pictures(), "D4", output_types="vectors")
        assert (not report.why_not()) == holds


def test_a_field_of_vectors_as_an_input():
    def divergence(field):
        return torch.gradient(field[:, 0], dim=2)[0] - torch.gradient(field[:, 1], dim=1)[0]

    fields, options = pictures(channels=2), {"output_types": "image"}
    torchlie.assert_equivariant(divergence, fields, "D4", input_types="vectors", **options)
    assert quick_audit(divergence, fields, "D4", **options).faults()


def test_types_mirror_the_output():
    def heads(images):
        return {
            "mask": images[:, 0],
            "more": (centre_of_mass(images), images.flip(-1).amax((2, 3))),
        }

    types = {"mask": "image", "more": ("vectors", "invariant")}
    torchlie.assert_equivariant(heads, pictures(), "D4", output_types=types)
    report = quick_audit(heads, pictures(), "C4", output_types={"more": "invariant"})
    assert [fault.location for fault in report.faults()] == ["the model's output[more][0]"]


def test_a_field_type_as_an_output_type():
    space = plane("C4")
    regular, scalars = (
        enn.FieldType(space, fields)
        for fields in ([space.regular_repr] * 2, [space.trivial_repr] * 8)
    )
    torchlie.assert_equivariant(lift(), pictures(), "C4", output_types=regular)
    assert quick_audit(lift(), pictures(), "C4", output_types=scalars).faults()


class Critic(nn.Module):
    """Invariant when the image and the velocity turn together."""

    def __init__(self):
        super().__init__()
        space = plane("C4")
        regular = enn.FieldType(space, [space.regular_repr] * 2)
        joined = regular + enn.FieldType(space, [space.irrep(1)])
        self.encode = enn.R2Conv(enn.FieldType(space, [space.trivial_repr]), regular, 7)
        self.head = enn.SequentialModule(
            enn.R2Conv(joined, regular, 1), enn.ReLU(regular), enn.GroupPooling(regular)
        )

    def forward(self, images, velocity):
        fields = self.encode(enn.GeometricTensor(images, self.encode.in_type)).tensor
        joined = torch.cat([fields, velocity[..., None, None]], 1)
        return self.head(enn.GeometricTensor(joined, self.head.in_type)).tensor.flatten(1)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, v: (x, v),
        lambda x, v: [x.numpy(), v.numpy()],
        lambda x, v: [(x[:5], v[:5]), (x[5:], v[5:])],
        lambda x, v: TensorDataset(x, v),
        lambda x, v: DataLoader(TensorDataset(x, v), batch_size=3),
    ],
)
def test_a_second_input_turns_with_the_image(form):
    model, batch = Critic(), form(pictures(7), torch.randn(8, 2))
    options = {"output_types": "invariant", "orbits": True, "angles": 8}
    report = torchlie.audit(model, batch, "C4", input_types=("image", "vectors"), **options)
    assert (report.inputs, report.why_not()) == (8, "")
    assert quick_audit(model, batch, "C4", input_types=("image", None)).faults()


def test_a_dict_is_passed_whole_and_integers_stay_integers():
    def wiring(m, batch):
        assert batch["name"] == "x" and batch["labels"].dtype == batch["step"].dtype == torch.long
        maps = m.embed(batch["labels"]).movedim(-1, 1) * m.time(batch["step"])[..., None, None]
        return maps.sum(1) + batch["depth"]

    model = Wired(wiring, embed=nn.Embedding(3, 4), time=nn.Embedding(8, 4))
    labels = pictures(seed=1)[:, 0].abs().long().clamp_max(2)
    batch = {"labels": labels, "depth": pictures()[:, 0], "step": torch.arange(8), "name": "x"}
    types = {"labels": "image", "depth": "image"}
    report = torchlie.audit(model, batch, "D4", input_types=types, output_types="image", angles=8)
    assert report.why_not() == "" and report["time"].invariant
    assert quick_audit(model, batch, "C4", input_types={"depth": "image"}).faults()


def test_forward_overrides_how_a_typed_batch_is_passed():
    batch = {"v": torch.randn(8, 2), "x": pictures(7)}
    for forward in (lambda m, b: m(b["x"], b["v"]), lambda m, images, b: m(images, b["v"])):
        types = {"v": "vectors", "x": "image"}
        torchlie.assert_equivariant(Critic(), batch, "C4", input_types=types, forward=forward)


@pytest.mark.parametrize(
    ("batch", "options", "words"),
    [
        (pictures(), {"output_types": "scalar"}, "got 'scalar'"),
        (pictures(), {"output_types": "vectors"}, r"with 2 components.*\(8, 8, 17, 17\)"),
        (pictures(), {"output_types": {"mask": "image"}}, "mirror one Tensor"),
        (pictures(), {"input_types": ("image", "vectors")}, "mirror one Tensor"),
        (pictures(), {"input_types": "invariant"}, "moves"),
        ({"x": pictures()}, {"input_types": {"y": "image"}}, r"the parts \['x'\]"),
        ((pictures(), torch.rand(8, 3)), {"input_types": ("image", "vectors")}, r"input\[1\]"),
        ((pictures(), torch.rand(8, 17, 17, 2)), {"input_types": ("image", "vectors")}, "Permute"),
        ((pictures(),), {"input_types": (None,)}, "moves"),
    ],
)
def test_types_that_do_not_fit(batch, options, words):
    with pytest.raises(ValueError, match=words):
        quick_audit(lift(), batch, **options)


def test_a_function_is_audited_through_the_modules_that_it_calls():
    backbone, norm = strided("torch", 1, 2), nn.BatchNorm2d(1)
    before = copy.deepcopy(norm.state_dict())

    def predict(images):
        return backbone(F.dropout(norm(images), training=norm.training))

    report = quick_audit(predict, pictures(16))
    assert (report.model, blamed(report)) == ("predict", ["backbone.conv2"])
    assert norm.training and not norm._forward_pre_hooks
    torch.testing.assert_close(norm.state_dict(), before, rtol=0, atol=0)


def test_methods_partials_and_functions_without_modules():
    steerable, plain = strided("e2cnn", 2), strided("torch", 2).double()
    assert blamed(quick_audit(plain.forward, pictures(16))) == ["self.conv1"]
    assert blamed(quick_audit(lambda x: steerable(x), pictures(16))) == ["steerable.conv1"]
    assert symmetries(quick_audit(partial(F.max_pool2d, kernel_size=2), pictures(16))) == {"": "D4"}
    with pytest.raises(TypeError, match="module or a function, got int"):
        quick_audit(3, pictures())
    with pytest.raises(ZeroDivisionError):
        quick_audit(lambda x: 1 // 0, pictures())


def _energy(m, points):
    return m.radial((points[:, :, None] - points[:, None]).square().sum(-1, keepdim=True)).tanh()


def _own_gradients(m, points):
    points = points.clone().requires_grad_()
    return -torch.autograd.grad(_energy(m, points).sum(), points)[0]


def _expects_gradients(m, points):
    return -torch.autograd.grad(_energy(m, points).sum(), points, create_graph=True)[0]


def _calls_backward(m, points):
    _energy(m, points.requires_grad_()).sum().backward()
    return -points.grad


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("forces", [_own_gradients, _expects_gradients, _calls_backward])
def test_forces_by_autograd_in_any_grad_mode(forces, mode):
    model = Wired(forces, radial=nn.Linear(1, 4))
    with mode():
        report = torchlie.audit(model, torch.randn(8, 6, 2), "O(2)", output_types="vectors")
    assert report.why_not() == "" and model.radial.weight.grad is None


def test_the_loss_takes_types_and_functions():
    batch, types = (pictures(7), torch.randn(8, 2)), ("image", "vectors")
    loss = EquivarianceLoss(group="C4", input_types=types, output_types="invariant")
    assert loss(Critic(), batch) < 1e-6
    weight = torch.tensor([[0.0, 1], [1, 0]], requires_grad=True)

    def policy(images):
        return centre_of_mass(images) @ weight

    assert EquivarianceLoss(angles=[90])(policy, pictures()) < 1e-6
    wrong = EquivarianceLoss(angles=[90], output_types="vectors")(policy, pictures())
    assert wrong > 2 and torch.autograd.grad(wrong, weight)[0].isfinite().all()
