"""Each way in which a broken model might pass, or a sound one fail."""

import json
import math
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
import torch
import torch.distributions as D
import torch.nn.functional as F
from torch import nn

from torchlie import CheckResult, Symmetry, check
from torchlie.symmetry import Boxes, Field, Points, Scalars, Shifts, Vectors

MAPS, SCORES = Symmetry("C4", "image", "image"), Symmetry("C4", "image", "invariant")
SHIFTS, RIGID = Symmetry("shifts", None, "image"), Symmetry("E(3)", "points", "invariant")

CHANCE = np.random.default_rng(0)
torch.manual_seed(0)  # for the models and inputs that are parameters


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def images(count=8, size=9):
    return torch.randn(count, 1, size, size)


def blur(x):
    return F.avg_pool2d(x, 3, 1, 1)


def pooled(x):
    return torch.cat([blur(x).tanh().mean((2, 3)), x.amax((2, 3)), x.std((2, 3))], 1)


def corner(x):
    return x[:, 0, 0, :3]


def distances(p):
    return (p[:, :, None] - p[:, None]).norm(dim=-1)


class Counted(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.calls = function, iter(range(100))

    def forward(self, x):
        next(self.calls)
        return self.function(x)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize(
    ("function", "shape", "symmetry", "holds", "most"),
    [
        (pooled, (16, 1, 9, 9), SCORES, True, 6),
        (nn.Conv2d(1, 2, 3), (16, 1, 9, 9), MAPS, False, 6),
        (nn.Conv2d(1, 2, 3), (16, 1, 24, 24), SHIFTS, True, 12),
        (lambda x: x.mT, (16, 1, 24, 24), SHIFTS, False, 12),
        (distances, (16, 6, 3), RIGID, True, 12),
        (lambda p: torch.cdist(p, p), (16, 30, 3), RIGID, True, 12),
        (lambda p: distances(p.clamp(-20, 20)), (16, 6, 3), RIGID, False, 12),
    ],
)
def test_few_passes_decide(function, shape, symmetry, holds, most, as_function):
    counted = Counted(function)
    model = (lambda x: counted(x)) if as_function else counted
    assert check(model, torch.randn(shape), symmetry).holds is holds
    assert next(counted.calls) <= most


@pytest.mark.parametrize("fill", [-1e4, -1e9, -math.inf, torch.finfo().min])
@pytest.mark.parametrize("share", [-1, 1])
def test_a_mask_hides_nothing_and_leaves_the_error_as_it_is(fill, share):
    x, bias = images(16), 1e-2 * torch.randn(9, 9)
    assert check(lambda x: blur(x).masked_fill(x < share, fill), x, MAPS).holds
    result = check(lambda x: (blur(x) + bias).masked_fill(x < share, fill), x, MAPS)
    legal = (x >= share).flatten()
    gaps = [(bias - bias.rot90(k)).expand_as(x).flatten()[legal] for k in (1, 2, 3)]
    true = max(gap.square().mean().sqrt() for gap in gaps) / blur(x).flatten()[legal].std()
    assert result.holds is False and result.error == pytest.approx(float(true), rel=0.15)


def test_a_leaf_that_is_empty_only_as_it_stands_is_no_pass():
    x = images()
    x[..., 0, 0] = -1
    result = check(lambda x: (pooled(x), x[x[:, 0, 0, 0] > 0].mean((1, 2))), x, SCORES)
    assert result.holds is None and "output[1]" in result.reason


def test_a_mask_that_is_added_or_stays_behind():
    x, bias = images(), 1e-2 * torch.randn(9, 9)
    for fill in (-1e4, -1e9):
        assert check(lambda x, fill=fill: blur(x) + fill * (x < 0), x, MAPS).holds
        assert check(lambda x, fill=fill: blur(x) + bias + fill * (x < 0), x, MAPS).holds is False
    stays = check(lambda x: x.masked_fill(bias < 0, -math.inf), x, MAPS)
    assert stays.holds is False and stays.error == math.inf


def test_a_large_offset_or_channel_hides_nothing():
    assert check(lambda x: pooled(x) + 1e4 + 0.005 * corner(x), images(), SCORES).holds is False
    assert (
        check(lambda x: torch.cat([1e7 * pooled(x), corner(x)], 1), images(), SCORES).holds is False
    )
    x, bias = images(), torch.randn(9, 9)
    assert check(lambda x: blur(x) + 1e4, x, MAPS).holds
    assert check(lambda x: blur(x) + 1e4 + 0.01 * bias, x, MAPS).holds is False
    assert check(lambda x: torch.cat([1e8 * blur(x), x], 1), x, MAPS).holds
    assert check(lambda x: torch.cat([1e8 * blur(x), x + 1e-3 * bias], 1), x, MAPS).holds is False


@dataclass
class Heads:
    policy: object
    value: object


PACKED = [
    lambda y: D.Categorical(logits=y),
    lambda y: D.Categorical(probs=y.softmax(1)),
    lambda y: D.OneHotCategorical(logits=y),
    lambda y: D.Bernoulli(logits=y),
    lambda y: D.Beta(y.exp(), torch.ones_like(y)),
    lambda y: D.Independent(D.Normal(torch.zeros_like(y), y.exp()), 1),
    lambda y: D.MultivariateNormal(y, torch.eye(3)),
    lambda y: D.TransformedDistribution(D.Normal(0.0, 1.0), [D.AffineTransform(y, 1.0)]),
    lambda y: D.MixtureSameFamily(D.Categorical(torch.ones(3)), D.Normal(y, 1.0)),
    lambda y: y.numpy(),
    lambda y: y.square().mean(),
    lambda y: y.square().mean().item(),
    lambda y: y.tolist(),
    lambda y: y.to_sparse(),
    lambda y: torch.complex(torch.ones_like(y), y),
    lambda y: (8 * y).round().long(),
    lambda y: y > y.median(0).values,
]


@pytest.mark.parametrize("pack", PACKED)
def test_every_leaf_is_judged(pack):
    x = images()
    assert check(lambda x: Heads(pack(pooled(x)), pooled(x)), x, SCORES).holds
    result = check(lambda x: Heads(pack(corner(x)), pooled(x)), x, SCORES)
    assert result.holds is False and result.leaf_holds["[value]"] and "[policy]" in result.reason


def test_what_cannot_be_read_or_has_no_type_is_named_and_no_pass():
    x = images()
    result = check(lambda x: (pooled(x), object()), x, SCORES)
    assert result.holds is None and not result and "output[1] was not judged" in result.reason
    assert "str" in check(lambda x: "a cat", x, SCORES).reason
    result = check(lambda x: {"a": x, "b": x}, x, Symmetry("C4", "image", {"a": "image"}))
    assert result.leaf_holds == {"[a]": True, "[b]": None} and "no type" in result.reason
    assert check(lambda x: (pooled(x), None), x, SCORES).holds


def test_inputs_that_stayed_or_were_picked_are_named():
    data = {"ct": images(), "dose": images()}
    stayed = check(lambda d: d["ct"], data, Symmetry("C4", {"ct": "image"}, "image"))
    assert "input[dose] did not move" in str(stayed)
    assert "[ct]" in str(check(blur, data, MAPS))


@pytest.mark.parametrize(
    ("model", "x", "words"),
    [
        (lambda x: pooled(x) + torch.rand(len(x), 3), images(), "random"),
        (lambda x: pooled(x) + 1e-3 * torch.rand(len(x), 3), images(), "random"),
        (lambda x: pooled(x) + 1e-3 * torch.tensor(CHANCE.random((8, 3))), images(), "random"),
        (lambda x: F.dropout(pooled(x), 0.5), images(), "random"),
        (lambda x: torch.ones(len(x), 3), images(), "constant"),
        (lambda x: 0 * corner(x) + torch.arange(3), images(), "constant"),
        (corner, torch.zeros(8, 1, 9, 9), "symmetric"),
        (corner, torch.rand(8, 1, 1, 1) * torch.ones(9, 9), "symmetric"),
        (pooled, images(1), "one input"),
        (lambda x: (pooled(x) - 1).log(), images(), "NaN"),
        (lambda x: (), images(), "no numbers"),
    ],
)
def test_it_cannot_tell(model, x, words):
    result = check(model, x, SCORES)
    assert result.holds is None and words in result.reason


@pytest.mark.parametrize("group", ["C4", "hflip", "permutations", "E(3)"])
def test_a_leak_between_samples_fails_and_is_named(group):
    x = images() if group in ("C4", "hflip") else torch.randn(8, 6, 3)
    outputs = {"permutations": "invariant", "E(3)": "vectors"}.get(group, "image")
    result = check(
        nn.Identity(), x, Symmetry(group, None, outputs), forward=lambda x: x - x.mean(0)
    )
    assert result.holds is False and result.leaks and "leak" in result.reason


def test_a_fault_within_samples_is_no_leak():
    result = check(nn.Conv2d(1, 1, 3), images(), MAPS)
    assert result.holds is False and not result.leaks and result.witness in MAPS.group


def neighbours(p):
    return distances(p).topk(3, largest=False).indices


def test_ties_give_no_pass_and_no_alarm():
    lattice = torch.cartesian_prod(*[torch.arange(1.0, 4)] * 3) * torch.rand(8, 1, 1).add(1)
    charges = torch.randn(27)
    for seed in range(5):
        result = check(lambda p: charges[neighbours(p)].sum(-1), lattice, RIGID, seed=seed)
        assert result.holds is None and "ties" in result.reason
    assert check(neighbours, torch.randn(8, 10, 3), RIGID).holds
    assert (
        check(
            lambda p: neighbours(p * torch.tensor([1, 1, 1.2])), torch.randn(8, 10, 3), RIGID
        ).holds
        is False
    )


def test_a_sense_of_left_and_right_shows_on_flat_molecules():
    def volumes(p):
        arms = p[:, 1:4] - p[:, :1]
        return distances(p).sum(1) + arms.det()[:, None]

    flat = torch.randn(8, 5, 3) * torch.tensor([1, 1, 0])
    result = check(volumes, flat, RIGID)
    assert result.holds is False and result.witness.reflects
    assert check(volumes, flat, Symmetry("SE(3)", "points", "invariant")).holds
    assert check(distances, flat, RIGID).holds


def test_boards_of_whole_numbers():
    boards, bias = torch.randint(3, (8, 1, 9, 9)).float(), 1e-3 * torch.randn(9, 9)

    def policy(x):
        return F.layer_norm(blur(blur(1.0 * (x == 1) - 0.7 * (x == 2))), (9, 9))

    assert check(policy, boards, MAPS).holds and check(policy, boards.long(), MAPS).holds
    assert check(lambda x: policy(x) + bias, boards, MAPS).holds is False


def test_half_precision_inside_a_model_is_rounding():
    weights = torch.randn(6, 16)

    def model(p, stretch=1):
        centred = (p - p.mean(1, keepdim=True)) * torch.tensor([1, 1, stretch])
        return 1.1 * (distances(centred.bfloat16()) @ weights.bfloat16()).float()

    assert check(model, torch.randn(8, 6, 3), RIGID).holds
    assert check(lambda p: model(p, 1.2), torch.randn(8, 6, 3), RIGID).holds is False


@pytest.mark.parametrize(("size", "new"), [(9, 14), (100, 233), (500, 333)])
def test_rounded_constants_are_rounding(size, new):
    def resize(x):
        return F.interpolate(x, (new, new), mode="bilinear")

    assert check(resize, images(2, size), MAPS).holds


@pytest.mark.parametrize("tolerance", [None, 0.2])
def test_clipping_shows_through_the_rounding_far_from_the_origin(tolerance):
    p = torch.randn(16, 6, 3).bfloat16()
    assert check(distances, p, RIGID, tolerance).holds
    assert check(lambda p: distances(p.clamp(-10, 10)), p, RIGID, tolerance).holds is False


def test_a_model_may_reuse_its_output_and_overwrite_its_input():
    x, storage, conv = images(), torch.empty(8, 1, 9, 9), nn.Conv2d(1, 1, 3, padding=1)
    assert check(lambda x: storage.copy_(conv(x)), x, MAPS).holds is False
    kept = x.clone()
    assert check(nn.ReLU(inplace=True), x, MAPS).holds and x.equal(kept)


def test_oblong_images_and_outputs_that_change_shape():
    x = torch.randn(8, 1, 6, 10)
    assert check(blur, x, Symmetry("D4", "image", "image")).holds
    assert check(lambda x: F.adaptive_avg_pool2d(x, (3, 5)), x, MAPS).holds is False
    assert check(lambda x: x[..., 1:], images(), MAPS).holds is False


def test_oblique_angles_need_a_tolerance():
    x, turns = images(size=24), Symmetry("C8", "image", "image")
    assert check(blur, x, turns).holds is None and "Only C4" in check(blur, x, turns).reason
    assert check(nn.Conv2d(1, 1, 3), x, turns).holds is False
    assert check(blur, x, turns, tolerance=0.1).holds
    cross = torch.eye(7)[None, None] + torch.eye(7).flip(0)
    assert check(lambda x: F.conv2d(x, cross, padding=3), x, MAPS).holds
    assert check(lambda x: F.conv2d(x, cross, padding=3), x, turns, tolerance=0.1).holds is False


def test_the_border_of_a_shift_is_measured():
    x = torch.randn(8, 2, 256)
    wide = nn.Sequential(nn.Conv1d(2, 4, 7, padding=9, dilation=3), nn.MaxPool1d(5, 1, 2))
    assert check(wide, x, SHIFTS).holds
    assert check(lambda x: wide(F.pad(x, (30, -30))), x, SHIFTS).holds
    assert check(lambda x: wide(x[..., 20:-20]), x, SHIFTS).holds
    for cut in (16, 128):  # a seam, even one that is close to the border
        parts = check(
            lambda x, cut=cut: torch.cat([*map(wide, x.tensor_split([cut], -1))], -1), x, SHIFTS
        )
        assert parts.holds is False
    assert check(wide, x, Symmetry(Shifts([-1], periodic=True), "image", "image")).holds is False
    everywhere = check(nn.Sequential(wide, nn.GroupNorm(1, 4)), x, SHIFTS)
    assert everywhere.holds is None and "border" in everywhere.reason
    assert check(nn.GroupNorm(1, 2), x, SHIFTS).holds


def test_a_stride_follows_only_its_multiples():
    x, strided = torch.randn(8, 1, 32, 32), nn.Conv2d(1, 2, 3, 2, 1)
    assert "step" in check(strided, x, SHIFTS).reason and check(strided, x, SHIFTS).holds is False
    assert check(strided, x, Symmetry(Shifts(step=2), "image", "image")).holds


def detections(x, slip=0):
    """A box about each bright pixel, in the order of the rows, as torchvision lays them out."""
    found = []
    for image in x[:, 0]:
        at = (image > 2).nonzero().flip(1).float()
        scores = image[image > 2]
        found.append(
            {
                "boxes": torch.cat([at, at + 1 + slip], 1),
                "scores": scores,
                "labels": (scores > 2.5).long(),
            }
        )
    return found


def test_lists_of_detections_are_matched_with_their_scores():
    x = images(12)
    x[0] = x[0].clamp(max=1)
    types = {"boxes": Boxes("xyxy", unordered=True), "scores": "invariant", "labels": "invariant"}
    found = Symmetry("D4", "image", types)
    assert check(detections, x, found).holds and check(detections, x, found, batch_size=1).holds
    assert check(lambda x: detections(x, slip=-1), x, found).holds is False
    assert (
        check(detections, x, Symmetry("D4", "image", types | {"boxes": Boxes("xyxy")})).holds
        is False
    )
    blind = check(lambda x: detections(x * (torch.arange(9) > 1)), x, found)
    assert blind.holds is False and blind.sample_errors[0] == 0

    def misplaced(x):
        return [one | {"scores": one["scores"].sort().values} for one in detections(x)]

    assert check(misplaced, x, found).holds is False
    assert check(detections, x.clamp(max=1), found).holds is None


def test_a_coordinate_near_an_edge_has_the_rounding_of_the_width():
    def centre(x):
        weights = (30 * x).flatten(1).softmax(1).view_as(x)[:, 0]
        steps = torch.arange(x.shape[-1]).float()
        return torch.stack([weights.sum(1) @ steps, weights.sum(2) @ steps], 1)

    x = torch.rand(8, 1, 200, 200)
    x[..., -1, -1] = 2 + torch.rand(8, 1) / 10
    x[:4] = x[:4].flip(-1)
    assert check(centre, x, Symmetry("D4", "image", Points("pixels"))).holds


def test_the_worst_inputs_of_a_learned_symmetry():
    x, odd = images(500), [3, 250, 499]
    x[odd] += torch.tensor([4.0, 8, 6]).view(3, 1, 1, 1)
    bias = torch.randn(9, 9)

    def model(x):
        return x + 0.1 * bias * x.mean((2, 3), keepdim=True).square()

    flips = Symmetry("hflip", "image", "image")
    result = check(model, torch.utils.data.DataLoader(x, 64), flips, tolerance=0.9)
    gaps = (model(x.flip(-1)) - model(x).flip(-1)).square().mean((1, 2, 3)).sqrt() / model(x).std()
    assert result.holds and result.worst(3) == [250, 499, 3]
    torch.testing.assert_close(result.sample_errors, gaps, rtol=1e-3, atol=1e-5)
    assert result.error == pytest.approx(float(gaps.square().mean().sqrt()), rel=1e-3)
    assert check(model, x, flips, tolerance=0.9 * result.error).holds is False


def test_a_metric_and_the_top_class():
    x, flips = images(40), Symmetry("hflip", "image", "invariant")
    changed = (corner(x).argmax(1) != corner(x.flip(-1)).argmax(1)).float()

    def disagree(moved, expected):
        return (moved.argmax(1) != expected.argmax(1)).float()

    result = check(corner, x, flips, metric=disagree, tolerance=1)
    assert result.holds and result.sample_errors.equal(changed)
    assert result.error == result.top_class_changes == pytest.approx(float(changed.mean()))
    assert check(corner, x, flips, metric=disagree, tolerance=0.1).holds is False
    assert check(corner, x, flips, metric=disagree).holds is False
    assert check(blur, x, MAPS).top_class_changes is None
    with pytest.raises(ValueError, match="one distance for each of 40"):
        check(corner, x, flips, metric=F.mse_loss)


def test_an_error_under_scale_is_relative_to_the_scaled_output():
    gain = Symmetry("scale", Scalars(weight=1), Scalars(weight=1))
    assert check(nn.ReLU(), torch.randn(32, 8), gain).holds
    result = check(lambda x: x + 0.01 * x * x.abs().log().cos(), torch.randn(32, 8), gain)
    assert result.holds is False and result.error < 0.02


def test_draws_depend_on_the_seed_and_not_on_batches():
    p, linear = torch.randn(12, 5, 3), nn.Linear(3, 2)
    whole, parts = (check(linear, p, RIGID, batch_size=size) for size in (12, 5))
    torch.testing.assert_close(whole.sample_errors, parts.sample_errors)
    assert whole.error == pytest.approx(parts.error, rel=1e-5)
    assert whole == check(linear, p, RIGID) != check(linear, p, RIGID, seed=1)


def test_batches_are_let_go_and_no_trace_is_left():
    alive, model = [], nn.Sequential(nn.BatchNorm2d(1), nn.Dropout()).train()

    def stream():
        for _ in range(8):
            assert sum(one() is not None for one in alive) <= 3
            batch = images()
            alive.append(weakref.ref(batch.untyped_storage()))
            yield batch

    state = torch.get_rng_state()
    assert len(check(model, stream(), MAPS).sample_errors) == 64
    assert model.training and not model[0].num_batches_tracked
    assert torch.get_rng_state().equal(state)


def test_forces_by_autograd():
    def forces(p):
        p = p.requires_grad_()
        return torch.autograd.grad((p[:, 1:] - p[:, :-1]).norm(dim=-1).cos().sum(), p)[0]

    assert check(forces, torch.randn(8, 5, 3), Symmetry("E(3)", "points", "vectors")).holds


@pytest.mark.parametrize("model", [blur, lambda x: x[..., 1:], lambda x: "text"])
def test_a_result_goes_to_strict_json_and_back(model):
    result = check(model, images(), MAPS)
    read = CheckResult.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert read == result and str(read) == str(result) and read.witness == result.witness


@pytest.mark.parametrize(
    ("data", "symmetry", "options", "words"),
    [
        (images(), "C4", {}, "a type for the output"),
        ([], MAPS, {}, "some inputs"),
        (images(), MAPS, {"tolerance": -1}, "tolerance"),
        (images(), MAPS, {"tolerance": math.nan}, "tolerance"),
        (images(), MAPS, {"metric": "dice"}, "metric"),
        (images(), Symmetry("C4", "image", Field(Vectors())), {}, "Expected output to be"),
    ],
)
def test_bad_input_is_named(data, symmetry, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        check(blur, data, symmetry, **options)


def test_rounding_that_repeats_by_chance_is_no_doubt():
    """Above 25 points `cdist` subtracts squares, and leaves one of a few values on its diagonal."""
    for _ in range(6):
        assert check(lambda p: torch.cdist(p, p), torch.randn(16, 30, 3), RIGID).holds


def test_a_maximum_that_a_shift_takes_out_of_view_is_no_failure():
    x = torch.randn(8, 1, 128)
    x[..., [9, -10]] = torch.tensor([40.0, 30])
    inner = Symmetry("shifts", None, "invariant")
    assert check(lambda x: x[..., 4:-4].amax(-1), x, inner).holds is None


@pytest.mark.parametrize("group", ["hflip", "C4"])
def test_no_seed_moves_a_small_batch_alike(group):
    x, symmetry = images(2), Symmetry(group, "image", "image")
    assert not any(check(lambda x: x + x.mean(0), x, symmetry, seed=seed) for seed in range(12))


def test_a_mask_hides_nothing_beside_an_offset_that_swallows_the_nudge():
    x, bias = images(16), 0.1 * torch.randn(9, 9)
    assert check(lambda x: (1e4 + x.sign()).masked_fill(x < -1, -1e9), x, MAPS).holds
    assert (
        check(lambda x: (1e4 + x.sign() + bias).masked_fill(x < -1, -1e9), x, MAPS).holds is False
    )
