"""Point sets under rotations, mirrors and translations, with direct checks beside the verdicts."""

import pytest
import torch
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired, chain, pictures, symmetries
from tests.auditing.solids import (
    MIRROR,
    SHIFT,
    Lift,
    Mix,
    about,
    at_fault,
    clouds,
    gap,
    passes,
    rotation,
    vector_gap,
    vector_network,
    with_cross_product,
)


def test_a_sound_network_passes_and_a_bare_tensor_is_points():
    model, points = vector_network(), clouds()
    assert vector_gap(model, points, rotation() @ MIRROR) < 1e-4
    report = torchlie.audit(model, points)
    assert {(layer.symmetry, layer.irreps) for layer in report} == {("E(3)", "4x1o")}
    assert [report.why_not(group) for group in ("SO(3)", "O(3)", "SE(3)", "E(3)")] == [""] * 4


class Bias(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.bias = nn.Parameter(torch.randn(shape))

    def forward(self, vectors):
        return vectors + self.bias


@pytest.mark.parametrize(
    ("layer", "kind"),
    [
        (lambda: nn.Linear(3, 3), "dense"),
        (lambda: nn.Linear(3, 3, bias=False), "dense"),
        (lambda: Bias(4, 3), "offset"),
        (lambda: nn.LayerNorm(3), "normalisation"),
        (nn.ReLU, "pointwise"),
        (nn.Tanh, "pointwise"),
        (lambda: Function(torch.abs), "pointwise"),
    ],
)
def test_a_layer_across_a_vectors_components(layer, kind):
    model = vector_network(layer())
    assert vector_gap(model, clouds(), rotation()) > 0.01
    report = torchlie.audit(model, clouds(), "E(3)")
    assert at_fault(report) == [("middle", kind)]
    assert report.first_break().name == "middle"
    assert report["first"].symmetry == "E(3)"


def test_a_pointwise_function_keeps_the_cubes_symmetries_or_fewer():
    quarter, third = about((1, 0, 0), torch.pi / 2), about((1, 1, 1), 2 * torch.pi / 3)
    odd, rectified = vector_network(nn.Tanh()), vector_network(nn.ReLU())
    assert vector_gap(odd, clouds(), -quarter) < 1e-4
    assert vector_gap(rectified, clouds(), third) < 1e-4 < vector_gap(rectified, clouds(), quarter)
    report = torchlie.audit(odd, clouds(), "SO(3)")
    assert (report["last"].symmetry, report.why_not("full octahedral")) == ("full octahedral", "")
    assert torchlie.audit(rectified, clouds())["last"].symmetry == "C3 about (1, 1, 1)"
    passes(odd, clouds(), "full octahedral")


def test_features_from_differences_along_the_axes():
    model = chain(
        offsets=Function(lambda p: p[:, :, None] - p[:, None]),
        distances=Function(lambda d: d.abs().sum(-1, keepdim=True)),
        dense=nn.Linear(1, 5),
    )
    assert gap(model(clouds() @ rotation().T), model(clouds())) > 0.01
    report = torchlie.audit(model, clouds(), "E(3)")
    assert at_fault(report) == [("distances", "pointwise")]
    assert report["distances"].symmetry == "full octahedral"


def dihedral(vectors):
    a, b, c = vectors[..., 0, :], vectors[..., 1, :], vectors[..., 2, :]
    first, second = torch.linalg.cross(a, b), torch.linalg.cross(b, c)
    sine = b.norm(dim=-1) * (a * second).sum(-1)
    return vectors.norm(dim=-1) + torch.atan2(sine, (first * second).sum(-1))[..., None].sin()


@pytest.mark.parametrize("kind", ["cross product", "dihedral"])
def test_a_chiral_layer_keeps_rotations_and_says_that_it_may_be_meant(kind):
    if kind == "dihedral":
        model = chain(lift=Lift(), first=Mix(), middle=Function(dihedral), dense=nn.Linear(4, 4))
        assert gap(model(clouds() @ MIRROR), model(clouds())) > 0.01
    else:
        model = vector_network(with_cross_product())
        assert vector_gap(model, clouds(), rotation()) < 1e-4 < vector_gap(model, clouds(), MIRROR)
    report = torchlie.audit(model, clouds(), "E(3)")
    assert at_fault(report) == [("middle", "chirality")]
    assert (report["middle"].symmetry, report.why_not("SE(3)")) == ("SE(3)", "")
    assert "chiral molecules that may be meant" in report.why_not()


def test_a_cross_product_alone_is_a_pseudovector():
    model = chain(lift=Lift(), first=Mix(), cross=Function(lambda v: v.cross(v.roll(1, 2), -1)))
    assert passes(model, clouds(), "E(3)", output_types="pseudovectors")["cross"].irreps == "4x1e"
    with pytest.raises(AssertionError, match="other sign in a mirror"):
        passes(model, clouds(), "E(3)", output_types="vectors")


def test_planar_inputs_do_not_hide_a_chiral_layer():
    flat, model = clouds() * torch.tensor([1, 1, 0]), chain(lift=Lift(), middle=Function(dihedral))
    assert gap(model(flat @ MIRROR), model(flat)) < 1e-4
    assert at_fault(torchlie.audit(model, flat, "O(3)")) == [("middle", "chirality")]


@pytest.mark.parametrize(
    "uses",
    [lambda p: p * p.norm(dim=-1, keepdim=True), lambda p: p * (1 + p.square().sum(-1, True))],
)
def test_absolute_positions(uses):
    model = chain(place=Function(uses), lift=Lift(), mix=Mix())
    assert (
        vector_gap(model, clouds(), -rotation()) < 1e-4 < gap(model(clouds() + 1), model(clouds()))
    )
    report = torchlie.audit(model, clouds(), "E(3)")
    assert at_fault(report) == [("place", "absolute positions")]
    assert (report["mix"].symmetry, report.why_not("O(3)")) == ("O(3)", "")


def test_points_move_with_a_translation_and_vectors_do_not():
    step = Wired(lambda self, p: p + self.lift(p).mean(2), lift=Lift())
    assert gap(step(clouds() + SHIFT), step(clouds()) + SHIFT) < 1e-4
    passes(step, clouds(), "E(3)")
    passes(step, clouds(), "E(3)", output_types="points")
    for model, claimed in (
        (step, "vectors"),
        (Lift(), "points"),
        (Function(lambda p: 2 * p), None),
    ):
        assert torchlie.audit(model, clouds(), "O(3)", output_types=claimed).why_not() == ""
        with pytest.raises(AssertionError, match="translation"):
            passes(model, clouds(), "E(3)", output_types=claimed)


def test_components_in_the_wrong_order():
    model = chain(lift=Lift(), reorder=Function(lambda v: v[..., [1, 2, 0]]))
    assert vector_gap(model, clouds(), rotation()) > 0.1
    report = torchlie.audit(model, clouds(), "SO(3)", output_types="vectors")
    assert at_fault(report) == [("", "output type")]
    assert "declared type is not obeyed" in report.why_not() and "y, z, x" in report.why_not()


@pytest.mark.parametrize(
    ("axis", "name"), [((0, 0, 1), "z"), ((1, 0, 0), "x"), ((2, -1, 2), "(0.667, -0.333, 0.667)")]
)
def test_a_layer_that_keeps_one_axis_is_named_with_it(axis, name):
    up = torch.tensor(axis) / torch.tensor(axis).float().norm()
    model = vector_network(Function(lambda v: v * torch.sigmoid(v @ up)[..., None]))
    assert vector_gap(model, clouds(), about(axis)) < 1e-4 < vector_gap(model, clouds(), rotation())
    report = torchlie.audit(model, clouds(), "SO(3)")
    assert at_fault(report) == [("middle", "axis")]
    assert report["middle"].symmetry == report["last"].symmetry == f"SO(2) about {name}"
    assert report.why_not(f"SO(2) about {name}") == ""


def test_rotations_about_one_axis_can_be_asked_for():
    model = vector_network(Function(lambda v: v + torch.tensor([0, 0, -9.8])))
    passes(model, clouds(), "SO(2) about z")
    with pytest.raises(AssertionError, match="`middle`"):
        passes(model, clouds(), "SO(2) about y")


@pytest.mark.parametrize(
    ("first", "second", "kinds"),
    [
        (lambda: nn.Linear(3, 3), nn.ReLU, ["dense", "pointwise"]),
        (nn.Tanh, lambda: nn.LayerNorm(3), ["pointwise", "normalisation"]),
        (lambda: Bias(4, 3), with_cross_product, ["offset", "chirality"]),
        (with_cross_product, with_cross_product, ["chirality", "chirality"]),
        (with_cross_product, lambda: nn.Linear(3, 3), ["chirality", "dense"]),
    ],
)
def test_a_second_fault_behind_the_first(first, second, kinds):
    report = torchlie.audit(vector_network(first(), second()), clouds(), "E(3)")
    assert at_fault(report) == list(zip(["middle", "later"], kinds, strict=True))


def test_a_sound_sum_behind_a_fault_is_not_blamed():
    def wiring(self, points):
        vectors = self.lift(points)
        return self.add(self.fold(vectors), vectors)

    model = Wired(wiring, lift=Lift(), fold=Function(torch.abs), add=Function(torch.add))
    assert at_fault(torchlie.audit(model, clouds(), "E(3)")) == [("fold", "pointwise")]


class Neighbours(nn.Module):
    def __init__(self, norm=2, ordered=True):
        super().__init__()
        self.norm, self.ordered = norm, ordered

    def forward(self, points):
        offsets = points[:, :, None] - points[:, None]
        distances = offsets.norm(self.norm, dim=-1)
        nearest = distances.topk(4, largest=False, sorted=self.ordered).indices
        return offsets.gather(2, nearest[..., None].expand(-1, -1, -1, 3))


def neighbour_network(search):
    return chain(
        search=search,
        gate=Function(lambda v: v * torch.exp(-v.norm(dim=-1, keepdim=True))),
        pool=Function(lambda v: v.sum(2)),
        last=Function(lambda v: v * v.norm(dim=-1, keepdim=True)),
    )


def lattices():
    grid = torch.cartesian_prod(*[torch.arange(3.0)] * 3)
    return torch.stack([grid[torch.randperm(27)[:14]] for _ in range(6)])


def test_nearest_neighbours_with_ties_are_sound():
    model, points = neighbour_network(Neighbours()), lattices()
    assert vector_gap(model, clouds(points=14), rotation()) < 1e-4
    assert vector_gap(model, points, rotation()) > 0.01
    assert "equally near" in passes(model, points, "E(3)").finding
    model.last = nn.Tanh()
    assert at_fault(torchlie.audit(model, points, "E(3)")) == [("last", "pointwise")]


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_ties_in_a_search_that_cannot_be_followed_blame_nothing(group):
    def search(points):
        offsets = points[:, :, None] - points[:, None]
        nearest = torch.from_numpy(offsets.norm(dim=-1).numpy().argsort(-1, kind="stable")[..., :4])
        return offsets.gather(2, nearest[..., None].expand(-1, -1, -1, 3))

    report = torchlie.audit(neighbour_network(Function(search)), lattices(), group)
    assert report.faults() == []
    assert report.why_not().startswith("Cannot tell") and "equally near" in report.why_not()


def test_a_search_that_depends_on_the_axes_is_at_fault():
    model = neighbour_network(Neighbours(norm=1))
    assert vector_gap(model, clouds(points=14), rotation()) > 0.01
    assert at_fault(torchlie.audit(model, clouds(points=14), "E(3)")) == [("search", "neighbours")]


def test_a_frame_for_each_point_is_sound_where_the_block_is():
    def wiring(self, points):
        vectors = self.lift(points)
        along = nn.functional.normalize(vectors[:, :, 0], dim=-1)
        across = nn.functional.normalize(along.cross(torch.randn_like(along), -1), dim=-1)
        frames = torch.stack([along, across, along.cross(across, -1)], -2)
        return self.after(self.inside(vectors @ frames.mT) @ frames)

    squeeze = Function(lambda v: v * torch.tensor([2, 0.5, 0.5]))
    model = Wired(wiring, lift=Lift(), inside=squeeze, after=Mix())
    assert vector_gap(model, clouds(), rotation()) < 1e-4
    assert "later layers undo that" in passes(model, clouds(), "E(3)").finding
    model.inside = nn.Tanh()
    assert torchlie.audit(model, clouds(), "E(3)").why_not() != ""


def test_a_fault_that_small_weights_hide_is_not_excused():
    def wiring(self, points):
        vectors = self.lift(points)
        return self.after(vectors + 1e-8 * self.branch(vectors))

    model = Wired(wiring, lift=Lift(), branch=nn.Linear(3, 3), after=Mix())
    assert at_fault(torchlie.audit(model, clouds(), "E(3)")) == [("branch", "dense")]


def padded(fill=0.0):
    mask = torch.arange(7) < torch.tensor([7, 5, 4, 6, 7, 5])[:, None]
    return torch.where(mask[..., None], clouds(), fill), mask


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
@pytest.mark.parametrize("real", [True, False])
def test_padding_is_left_out(group, real):
    def centre(points, mask):
        count = (mask == real).sum(1)[:, None, None]
        return points - points.sum(1, keepdim=True) / count

    model = Wired(lambda self, *given: self.stretch(self.centre(*given)))
    model.centre, model.stretch = Function(centre), Function(lambda v: v * v.norm(2, -1, True))
    points, mask = padded()
    moved = (points + SHIFT) * mask[..., None]
    assert gap(model(moved, mask == real)[mask], model(points, mask == real)[mask]) < 1e-4
    passes(model, (points, mask == real), group, input_types=("points", None))


def test_a_centroid_that_counts_the_padding_is_at_fault():
    model = Wired(lambda self, points, _: self.centre(points))
    model.centre = Function(lambda points: points - points.mean(1, keepdim=True))
    report = torchlie.audit(model, padded(), "E(3)", input_types=("points", None))
    assert at_fault(report) == [("centre", "absolute positions")]


def test_the_planes_motions():
    points = clouds(dim=2)
    report = passes(vector_network(), points, "E(2)")
    assert (report["last"].symmetry, report["last"].frequencies) == ("E(2)", {1: 4})
    swirl = Function(lambda v: v + v.flip(-1) * torch.tensor([-1, 1]) * v.norm(2, -1, True))
    report = torchlie.audit(vector_network(swirl), points, "E(2)")
    assert (at_fault(report), report["last"].symmetry) == ([("middle", "chirality")], "SE(2)")
    model = chain(place=Function(lambda p: p * p.norm(2, -1, True)), lift=Lift(), act=nn.Tanh())
    report = torchlie.audit(model, points, "SE(2)")
    assert symmetries(report) == {"place": "O(2)", "lift": "O(2)", "act": "D4"}
    assert at_fault(report) == [("place", "absolute positions"), ("act", "pointwise")]


def test_irreps_are_measured_in_any_basis():
    def features(points):
        vectors = Lift()(points)
        a, b = vectors[:, :, 0], vectors[:, :, 3]
        # 1 ⊗ 1 = 0e + 1e + 2e.
        return torch.cat([(a[..., None] * b[..., None, :]).flatten(2), a, b.norm(2, -1, True)], -1)

    basis = torch.linalg.qr(torch.randn(13, 13)).Q
    model = chain(features=Function(features), mixed=Function(lambda f: f @ basis))
    assert {layer.irreps for layer in torchlie.audit(model, clouds())} == {"2x0e+1x1e+1x1o+1x2e"}


@pytest.mark.parametrize("points", [3, 4, 6])
def test_sizes_that_coincide(points):
    """As many points as components, channels or inputs."""
    for group in ("E(3)", "permutations"):
        passes(vector_network(), clouds(points=points), group)
    report = torchlie.audit(vector_network(nn.Linear(3, 3)), clouds(points=points), "E(3)")
    assert at_fault(report) == [("middle", "dense")]


def test_a_representation_never_absorbs_the_points():
    turns = torch.stack([rotation(seed) for seed in range(7)])
    model = Function(lambda p: torch.einsum("nij,bnj->bni", turns, p))
    assert torchlie.audit(model, clouds(), "SO(3)").first_break() is not None


def test_batches_and_precisions_give_the_same_verdict():
    model, points = vector_network(nn.Tanh()), clouds(count=12)
    whole = torchlie.audit(model, points, "E(3)")
    cut = torchlie.audit(model.double(), points, "E(3)", batch_size=5)
    assert symmetries(whole) == symmetries(cut)
    errors = [max(report.faults()[0].breaks.values()) for report in (whole, cut)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)


def test_a_list_of_batches_of_points_is_no_stack_of_images():
    assert passes(vector_network(), list(clouds(9).split(3)), "E(3)").inputs == 9


def test_a_fresh_norm_on_components_is_warned_of():
    model = vector_network(Bias(4, 3))
    nn.init.zeros_(model.middle.bias)
    with pytest.warns(UserWarning, match="`middle` will break"):
        torchlie.audit(model, clouds(), "E(3)")


@pytest.mark.parametrize(
    ("inputs", "options", "words"),
    [
        (pictures(), {"group": "SE(3)"}, r"points \(B, N, 3\)"),
        (clouds(dim=2), {"group": "E(3)"}, r"points \(B, N, 3\)"),
        (clouds().mT, {"group": "permutations"}, "axis 1"),
        (clouds(), {"group": "SO(2)"}, r"\(B, N, 2\)"),
        (clouds(), {"group": "SO(3)", "angles": 8}, "no `angles`"),
        (clouds(), {"group": "SE(3)", "input_types": "vectors"}, '"points"'),
        (clouds(), {"group": "SO(3)", "input_types": "2x1o"}, "2x1o"),
        (clouds(), {"group": "SO(3)", "output_types": "1x2e"}, "1x2e"),
        (clouds(), {"group": "SO(3)", "action": lambda x, angle: x}, "no `action`"),
    ],
)
def test_bad_input(inputs, options, words):
    with pytest.raises(ValueError, match=words):
        torchlie.audit(Function(lambda x: 2 * x), inputs, **options)


def test_too_few_or_equal_inputs_never_pass():
    for points in (clouds(count=2), torch.zeros(6, 7, 3)):
        assert torchlie.audit(Lift(), points, "E(3)").why_not().startswith("Cannot tell")
