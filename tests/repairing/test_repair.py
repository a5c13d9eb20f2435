"""`repair`, with its models held to transformations that are written out in plain torch."""

import copy
from collections import OrderedDict
from unittest.mock import Mock

import pytest
import torch
from e3nn import o3
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from examples.networks import QuarterTurnConv, QuarterTurnPool, SteerableCNN, enn, plane
from torchlie import Symmetry, repair
from torchlie.symmetry import Field, Flips, Matrices, MatrixGroup, Swap

CLASSES = Symmetry("C4", "image", "invariant")
FOLDED = "folded its average into its weights."


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def turn(x, times=1):
    return x.rot90(times, (-2, -1))


def same(got, wanted):
    assert wanted.std(0).mean() > 1e-4
    torch.testing.assert_close(got, wanted, atol=1e-5, rtol=1e-5)


def trained_norm(channels, spread=0.3):
    norm = nn.BatchNorm2d(channels)
    for tensor in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
        tensor.data += spread * (2 * torch.rand(channels) - 1)
    return norm.eval()


def plain(**middle):
    """A C4 network that declares no types, with these layers among its 8 channels."""
    first = {"lift": QuarterTurnConv(0, 2), "relu": nn.ReLU()}
    last = {"conv": QuarterTurnConv(2, 4), "group": QuarterTurnPool()}
    last |= {"pool": nn.AdaptiveAvgPool2d(1), "flat": nn.Flatten()}
    return nn.Sequential(OrderedDict(first | middle | last)).eval()


class Steerable(nn.Module):
    def __init__(self, group="C4"):
        super().__init__()
        space = plane(group)
        self.scalar = enn.FieldType(space, [space.trivial_repr])
        self.fields = enn.FieldType(space, [space.regular_repr] * 2)
        self.lift = enn.R2Conv(self.scalar, self.fields, 3)
        self.norm = trained_norm(self.fields.size)
        self.conv = enn.R2Conv(self.fields, self.fields, 3)
        self.group = enn.GroupPooling(self.fields)

    def forward(self, x):
        x = self.norm(self.lift(enn.GeometricTensor(x, self.scalar)).tensor).relu()
        return self.group(self.conv(enn.GeometricTensor(x, self.fields))).tensor.mean((2, 3))


class Positions(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Parameter(0.3 * torch.randn(1, 8, 8, 8))

    def forward(self, x):
        return x + self.embedding


class Lopsided(nn.Module):
    """The fault is in the code between its children."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Tanh(), nn.Tanh()

    def forward(self, x):
        return self.second(self.first(x) + 0.3 * x.roll(1, -1))


def test_a_folded_norm_is_the_average_of_that_layer():
    model, x = Steerable().eval(), torch.randn(16, 1, 9, 9)
    fix = repair(model, x, CLASSES, method="layers")
    assert fix.changes == [f"`norm`: {FOLDED}"] and fix.cost == 1
    assert fix.error_before > 0.01 > 1e-4 > fix.error_after
    fields = torch.randn(3, 2, 4, 5, 5)
    turned = (model.norm(fields.roll(k, 2).flatten(1, 2)).view_as(fields) for k in range(4))
    wanted = sum(one.roll(-k, 2) for k, one in enumerate(turned)) / 4
    same(fix.model.norm(fields.flatten(1, 2)), wanted.flatten(1, 2))
    # It is a model of the original's class, and its weights load into one.
    fresh = Steerable().eval()
    fresh.load_state_dict(fix.model.state_dict())
    same(fresh(turn(x)), fix.model(x))


def test_a_norm_among_finer_fields_gets_their_whole_group_back():
    fix = repair(Steerable("C8"), torch.randn(16, 1, 9, 9), CLASSES, method="layers")
    assert fix.model.norm.weight.view(2, 8).std(1).max() < 1e-6


def test_a_misfit_stride_of_e2cnn_is_averaged_alone():
    model, x = SteerableCNN("C4", (2, 2, 2), kernel=3), torch.randn(16, 1, 10, 10)
    fix = repair(model, x, CLASSES, method="layers")
    assert fix.changes == ["`block2.conv`: averaged it over 4 poses."]
    other = torch.randn(4, 1, 12, 8)
    same(fix.model(turn(other)), fix.model(other))
    assert fix.model.block2.conv.out_type is model.block2.conv.out_type


def nearly_symmetric_conv():
    conv, sound = nn.Conv2d(8, 8, 3, padding=1), QuarterTurnConv(2, 2).weight.detach()
    turned = torch.stack([sound.roll(k, 2).rot90(k, (3, 4)) for k in range(4)], 1)
    conv.weight.data += turned.flatten(2, 3).flatten(0, 1)
    return conv


@pytest.mark.parametrize(
    ("layer", "folds"),
    [
        (lambda: trained_norm(8), True),
        (nearly_symmetric_conv, True),
        (lambda: nn.Conv2d(8, 8, 3, padding=1, groups=8), True),
        (lambda: nn.ConvTranspose2d(8, 8, 3), True),
        (Positions, True),
        (lambda: QuarterTurnConv(2, 2, stride=2), False),
        (lambda: nn.MaxPool2d(3, 2, 1), False),
        (lambda: nn.GroupNorm(4, 8), False),
        (Lopsided, False),
    ],
)
def test_one_layer_is_mended_without_declared_types(layer, folds):
    model = plain(faulty=layer())
    fix = repair(model, torch.randn(16, 1, 8, 8), CLASSES, method="layers")
    assert fix.changes == [f"`faulty`: {FOLDED if folds else 'averaged it over 4 poses.'}"]
    assert fix.cost == 1 or not folds
    x = 3 * torch.rand(8, 1, 8, 8)
    same(fix.model(turn(x)), fix.model(x))


def test_the_channels_behind_a_stride_are_the_ones_that_were_meant():
    model, x = plain(faulty=QuarterTurnConv(2, 2, stride=2)), torch.randn(16, 1, 9, 9)
    fix = repair(model, torch.randn(16, 1, 8, 8), CLASSES, method="layers")
    same(fix.model(x), model(x))  # at this size the stride fits


def test_a_field_that_is_silent_on_the_data_is_mended_too():
    model, x = plain(faulty=trained_norm(8)), 30 * torch.randn(8, 1, 8, 8)
    model.lift.bias.data[0] = -20
    fix = repair(model, torch.randn(16, 1, 8, 8), CLASSES, method="layers")
    torch.testing.assert_close(fix.model(turn(x)), fix.model(x), atol=1e-3, rtol=1e-5)


def test_several_faults_and_a_dense_head_on_a_flattened_map():
    model = nn.Sequential(
        QuarterTurnConv(0, 2), trained_norm(8), nn.ReLU(), nn.MaxPool2d(3, 2, 1), nn.Flatten(),
        nn.Linear(128, 3),
    )  # fmt: skip
    fix = repair(model, x := torch.randn(32, 1, 8, 8), CLASSES, method="layers")
    assert [one[:3] for one in fix.changes] == ["`1`", "`3`", "`5`"] and FOLDED in fix.changes[2]
    same(fix.model(turn(x)), fix.model(x))


def test_a_bias_on_the_vectors_of_e3nn_is_folded_away():
    class Bias(nn.Module):
        def __init__(self):
            super().__init__()
            self.bias = nn.Parameter(torch.randn(11))

        def forward(self, x):
            return x + self.bias

    hidden = "3x0e+1x1o+1x2e"
    model = nn.Sequential(o3.Linear("1x0e+2x1o+1x2e", hidden), Bias(), o3.Linear(hidden, "0e+1o"))
    symmetry = Symmetry("O(3)", "1x0e+2x1o+1x2e", "0e+1o")
    fix = repair(model, torch.randn(32, 12), symmetry)
    assert fix.changes == [f"`1`: {FOLDED}"]
    wanted = torch.cat([model[1].bias[:3], torch.zeros(8)])
    torch.testing.assert_close(fix.model[1].bias, wanted)


def mlp(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs))


def unet():
    return nn.Sequential(nn.Conv2d(1, 4, 3, 2, 1), nn.ReLU(), nn.ConvTranspose2d(4, 3, 4, 2, 1))


MIRROR = MatrixGroup([torch.tensor([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])])


def test_the_bias_of_a_mirrored_policy_is_folded_under_a_users_group():
    state, model = MIRROR.generators[0].float(), mlp(3, 2)
    first, last = model[0], model[2]
    first.weight.data[8:] = first.weight.data[:8] @ state
    first.bias.data[8:] = first.bias.data[:8]
    last.weight.data[1] = last.weight.data[0].roll(8)
    symmetry = Symmetry(MIRROR, "vectors", Matrices([[[0, 1], [1, 0]]]))
    fix = repair(model, x := torch.randn(32, 3), symmetry, method="layers")
    assert fix.changes == [f"`2`: {FOLDED}"]
    same(fix.model(x), model(x) - last.bias + last.bias.mean())
    first.bias.data += 0.1 * torch.randn(16)
    fix = repair(model, x, symmetry, method="layers")
    assert fix.changes == [f"`0`: {FOLDED}", f"`2`: {FOLDED}"]
    same(fix.model[0].weight, first.weight)
    same(fix.model(x @ state), fix.model(x).flip(1))


def test_a_kernel_of_a_scan_is_folded_over_the_flips_of_two_axes():
    model = nn.Sequential(nn.Conv3d(1, 3, 3), nn.Tanh(), nn.Conv3d(3, 1, 1))
    symmetry, weight = Symmetry(Flips([-3, -1]), "image", "image"), model[0].weight
    model[0].weight.data += 2 * weight.data.mean((2, 4), keepdim=True)
    fix = repair(model, torch.randn(8, 1, 5, 6, 7), symmetry, method="layers")
    wanted = (weight + weight.flip(2) + weight.flip(4) + weight.flip(2, 4)) / 4
    same(fix.model[0].weight, wanted)


WHOLE = {
    "segmenter": (unet, (1, 8, 8), Symmetry("D4", "image", "image")),
    "pose": (unet, (1, 8, 8), Symmetry(Flips([-1]), "image", Field(Swap([(1, 2)])))),
    "policy": (lambda: mlp(3, 2), (3,), Symmetry(MIRROR, "vectors", Matrices([[[0, 1], [1, 0]]]))),
    "molecules": (
        lambda: nn.Sequential(nn.Flatten(), mlp(12, 1)),
        (4, 3),
        Symmetry("E(3)", "points", "invariant"),
    ),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_model_without_symmetry_is_wrapped_and_a_sound_one_left_as_it_is(name):
    build, shape, symmetry = WHOLE[name]
    model, x = build(), torch.randn(32, *shape)
    fix = repair(model, x, symmetry)
    assert fix.error_before > 0.1 > 1e-3 > fix.error_after
    before, after = model(x).detach(), fix.model(x).detach()
    change = (after - before).square().sum() / (before - before.mean(0)).square().sum()
    assert fix.agreement == pytest.approx(1 - float(change), abs=1e-3)
    again = repair(fix.model, x, symmetry, steps=5)
    assert (again.method, again.changes, again.agreement, again.cost) == ("none", [], 1, 1)
    assert again.model is not fix.model and again.model(x).equal(after)


@pytest.mark.parametrize(
    "build", [plain, lambda: SteerableCNN("C4", (2, 2, 2), kernel=3)], ids=["plain", "e2cnn"]
)
def test_a_sound_classifier_keeps_its_outputs(build):
    model, x = build().eval(), torch.randn(8, 1, 9, 9)
    fix = repair(model, x, CLASSES)
    assert fix.model(x).equal(model(x)) and "Nothing had to be changed" in str(fix)


def test_the_cheapest_of_the_ways_that_agree_is_taken():
    x = torch.randn(128, 1, 8, 8) * torch.rand(128, 1, 1, 1)
    slight = repair(plain(norm=trained_norm(8, 0.002)), x, CLASSES)
    assert slight.method == "layers" and set(slight.others) == {"average", "canonical"}
    model = nn.Sequential(nn.Conv2d(1, 64, 3), nn.ReLU(), nn.Conv2d(64, 1, 3))
    fix = repair(model, x[:32], Symmetry("C4", "image", "image"))
    assert fix.method == "average"
    assert all(one in str(fix) for one in ("Error", "agreement", "passes", 'Not taken: "layers"'))


@pytest.mark.parametrize("method", ["layers", "average", "canonical"])
def test_steps_bring_it_nearer_and_leave_the_original_alone(method, capsys):
    model = nn.Sequential(Steerable(), nn.Linear(2, 1)).train()
    x = torch.randn(128, 1, 7, 7).cumsum(2) * torch.rand(128, 1, 1, 1)  # streaks, all upright
    loader = DataLoader(TensorDataset(x, torch.zeros(128)), batch_size=20, shuffle=True)
    state, chance = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    fix = repair(model, loader, CLASSES, steps=40, method=method, progress=True)
    assert f'Training "{method}"' in capsys.readouterr().err
    assert model.training and torch.get_rng_state().equal(chance)
    assert all(one.equal(state[key]) for key, one in model.state_dict().items())
    assert all(one.grad is None for one in (*model.parameters(), *fix.model.parameters()))
    untrained, wanted = repair(model, x, CLASSES, method=method).model, model.eval()(x)
    assert (fix.model(x) - wanted).norm() < (untrained(x) - wanted).norm()
    assert fix.changes[-1] == "All weights: trained for 40 steps."
    same(fix.model(turn(x)), fix.model(x))


def test_training_spares_layers_that_hold_only_for_their_weights():
    lift = enn.R2Conv(*(lambda net: (net.scalar, net.fields))(Steerable()), 3).eval().export()
    model = nn.Sequential(lift, trained_norm(8), *plain()[1:], nn.Linear(4, 1))
    model.requires_grad_(False)  # as for inference
    x = torch.randn(128, 1, 7, 7) * torch.rand(128, 1, 1, 1)
    fix = repair(model, x, CLASSES, steps=40, method="layers")
    assert fix.changes == [f"`1`: {FOLDED}", "Those layers: trained for 40 steps."]
    same(fix.model(turn(x)), fix.model(x))


def test_the_cost_is_the_time_that_a_clock_shows(monkeypatch):
    clock = [0.0]

    class Slow(nn.Conv2d):
        def forward(self, x):
            clock[0] += 0.003 + 0.001 * len(x)
            return super().forward(x)

    clocks = dict.fromkeys(["perf_counter", "thread_time"], lambda: clock[0])
    monkeypatch.setattr("torchlie.repairing.bench.time", Mock(**clocks))
    symmetry = Symmetry("C4", "image", "image")
    fix = repair(Slow(1, 1, 3), torch.randn(8, 1, 6, 6), symmetry, method="average")
    assert fix.cost == pytest.approx((3 + 4 * 8) / (3 + 8))


def test_a_copy_that_would_still_call_the_original_is_refused():
    model, inner = nn.Sequential(nn.Identity()), plain(norm=trained_norm(8))
    model[0].inner, model[0].forward = inner, lambda x: inner(x)
    with pytest.raises(ValueError, match=r"still calls the original's `0\.inner`"):
        repair(model, torch.randn(16, 1, 8, 8), CLASSES)


def test_what_does_not_pass_the_check_is_not_returned():
    class Noisy(nn.Module):
        def forward(self, x):
            return x + torch.randn_like(x)

    with pytest.raises(ValueError, match=r'Cannot make the model exact under C4.*Not "average"'):
        repair(Noisy(), torch.randn(16, 1, 6, 6), Symmetry("C4", "image", "image"))


@pytest.mark.parametrize(
    ("count", "symmetry", "options", "reason"),
    [
        (8, "C4", {}, "a type for the output"),
        (8, Symmetry("C8", "image", "invariant"), {}, "such as C4"),
        (8, CLASSES, {"steps": -1}, "`steps`"),
        (8, CLASSES, {"method": "frames"}, "`method`"),
        (1, CLASSES, {"steps": 5}, "more data"),
        (0, CLASSES, {}, "got none"),
    ],
)
def test_bad_input(count, symmetry, options, reason):
    with pytest.raises(ValueError, match=reason):
        repair(plain(), torch.randn(count, 1, 8, 8), symmetry, **options)


def test_a_resnet_is_repaired_and_then_left_as_it_is():
    from transformers import ResNetConfig, ResNetForImageClassification

    config = ResNetConfig(embedding_size=4, hidden_sizes=[8, 8], depths=[1, 1], num_labels=5)
    model, x = ResNetForImageClassification(config), torch.randn(8, 3, 16, 16)
    symmetry = Symmetry("D4", "image", {"logits": "invariant"})
    exact = repair(model, x, symmetry, method="canonical").model
    same(exact(pixel_values=turn(x).flip(-1)).logits, exact(x).logits)
    again = repair(exact, x, symmetry)
    assert not again.changes and again.model(x).logits.equal(exact(x).logits)
