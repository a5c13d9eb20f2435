"""Each type against what it means, worked out without torchlie."""

import math
from random import Random

import pytest
import torch

from torchlie import Symmetry
from torchlie.models.batches import as_batch
from torchlie.symmetry import (
    Boxes,
    Field,
    Flips,
    Matrices,
    MatrixGroup,
    Points,
    Scalars,
    Shifts,
    Swap,
    Tensors,
    Turns,
    Vectors,
)
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.groups import read_element
from torchlie.symmetry.groups.elements import Frame


def acting(symmetry, data):
    """The batch, how it moves, and elements that generate the group."""
    batch = as_batch(data, symmetry.inputs)
    inputs = Setup(symmetry.group, symmetry.inputs).settled(None, batch).inputs(batch)
    return (
        batch,
        inputs,
        symmetry.group.listed() or symmetry.group.spanning(Random(1), inputs.frame),
    )


def worst_gap(symmetry, function, data):
    """The largest |f(g·x) − g·f(x)|, under one element for all samples and under one for each."""
    batch, inputs, elements = acting(symmetry, data)
    output = function(batch.inputs)
    kind = inputs.suited(symmetry.outputs, output, "the output")
    shape = inputs.act(batch, elements[0]).inputs.shape
    alike = [one for one in elements if inputs.act(batch, one).inputs.shape == shape]
    mixed = [alike[row % len(alike)] for row in range(len(batch))]
    gaps = (
        function(inputs.act(batch, one).inputs) - inputs.expected(batch, kind, output, one)[0]
        for one in (*elements, mixed)
    )
    return max(float(gap.abs().max()) for gap in gaps)


def brightest(images):
    """Its column and its row."""
    place = images.flatten(1).argmax(1)
    return torch.stack([place % images.shape[-1], place // images.shape[-1]], 1).double()


def bright_box(images):
    """Around the two brightest pixels, from edge to edge."""
    places = images.flatten(1).topk(2).indices
    xy = torch.stack([places % images.shape[-1], places // images.shape[-1]], -1).double()
    return torch.cat([xy.amin(1), xy.amax(1) + 1], 1)


def as_centres(images):
    low, high = (bright_box(images) / torch.tensor(images.shape[:1:-1]).repeat(2)).chunk(2, 1)
    return torch.cat([(low + high) / 2, high - low], 1)


def as_corner_and_size(images):
    low, high = bright_box(images).chunk(2, 1)
    return torch.cat([low, high - low], 1)


def slopes(images):
    """Along the columns and along the rows, so that y points down."""
    return torch.cat([images.roll(-1, axis) - images.roll(1, axis) for axis in (-1, -2)], 1)


def outer(images):
    up = slopes(images) * torch.tensor([1, -1])[:, None, None]
    return (up[:, :, None] * up[:, None]).flatten(1, 2)


def sides(images):
    return torch.cat([images, images.roll(1, -1), images.roll(-1, -1)], 1)


ON_IMAGES = [
    ("D4", brightest, Points("pixels"), Points("fraction")),
    (
        "D4",
        lambda x: (brightest(x) + 0.5) / torch.tensor(x.shape[:1:-1]),
        Points("fraction"),
        Points(),
    ),
    ("D4", bright_box, Boxes("xyxy"), Boxes("xywh")),
    ("D4", as_corner_and_size, Boxes("xywh"), Boxes("cxcywh")),
    ("D4", as_centres, Boxes("cxcywh", units="fraction"), Boxes("cxcywh")),
    ("D4", slopes, Field(Vectors(y="down")), Field(Vectors())),
    ("D4", outer, Field(Tensors()), Field(Vectors() + Vectors())),
    ("D4", lambda x: torch.cat([x, slopes(x)], 1), Field(Scalars() + Vectors("down")), "image"),
    ("D4", lambda x: slopes(x).movedim(1, -1), Field(Vectors("down"), -1), Field(Vectors(), -1)),
    ("hflip", sides, Field(Swap([(1, 2)])), Field(Swap([(0, 1)]))),
    (Flips([-1]), slopes, Field(Vectors("down")), "image"),
    (Flips([2]), brightest, Points("pixels"), "invariant"),
    (Turns([-1, -2], mirror=True), slopes, Field(Vectors("down")), Field(Vectors())),
    (Shifts([-2, -1], periodic=True), brightest, Points("pixels"), "invariant"),
    (Shifts([-1], periodic=True, step=2), lambda x: x[..., ::2], "image", "invariant"),
]


@pytest.mark.parametrize("size", [(8, 8), (6, 10)])
@pytest.mark.parametrize(("group", "function", "right", "wrong"), ON_IMAGES)
def test_types_beside_an_image(group, function, right, wrong, size):
    images = torch.randn(6, 1, *size, dtype=torch.float64)
    assert worst_gap(Symmetry(group, "image", right), function, images) < 1e-9
    assert worst_gap(Symmetry(group, "image", wrong), function, images) > 0.01


def second_moment(points):
    centred = points - points.mean(1, keepdim=True)
    return centred.mT @ centred


def voigt(order):
    return lambda points: second_moment(points).flatten(1)[:, order]


def mass(momenta):
    return momenta.sum(1).square() @ torch.tensor([1.0, -1, -1, -1]).double()


ON_POINTS = [
    ("E(3)", 3, second_moment, Tensors(), Vectors()),
    ("E(3)", 3, voigt([0, 4, 8, 5, 2, 1]), Tensors(voigt=True), Vectors() + Scalars()),
    ("E(2)", 2, voigt([0, 3, 1]), Tensors(voigt=True), "invariant"),
    ("E(3)", 3, lambda p: p.diff(dim=1).mT, Vectors(axis=-2), "invariant"),
    (
        "E(3)",
        3,
        lambda p: torch.cat([p[:, 0], p[:, 1] - p[:, 2]], 1),
        Points() + Vectors(),
        Points() + Points(),
    ),
    ("O(3)", 3, lambda p: p[:, 0].cross(p[:, 1], dim=1), "pseudovectors", "vectors"),
    ("Lorentz", 4, mass, "invariant", None),
    ("scale", 5, lambda p: p.relu().square(), Scalars(weight=2), Scalars(weight=1)),
]


@pytest.mark.parametrize(("group", "dim", "function", "right", "wrong"), ON_POINTS)
def test_types_of_points(group, dim, function, right, wrong):
    points = torch.randn(6, 5, dim, dtype=torch.float64)
    assert worst_gap(Symmetry(group, "points", right), function, points) < 1e-8
    slip = (function, wrong) if wrong else (lambda p: p.sum(1).square().sum(1), right)
    assert worst_gap(Symmetry(group, "points", slip[1]), slip[0], points) > 0.01


@pytest.mark.parametrize(
    ("group", "shape", "move"),
    [
        (Flips([-3, -1]), (2, 2, 3, 4, 5), lambda x: x.flip(-3)),
        (Turns([2, 4]), (2, 2, 3, 4, 5), lambda x: x.rot90(1, (2, 4))),
        (Shifts([1], periodic=True), (2, 9, 3), lambda x: x.roll(1, 1)),
        (Shifts([-2]), (2, 1, 16, 16), lambda x: x.roll(1, -2)),
        ("C4", (2, 1, 5, 7), lambda x: x.rot90(1, (2, 3))),
    ],
)
def test_groups_move_the_axes_that_they_name(group, shape, move):
    batch, inputs, elements = acting(Symmetry(group, "image"), torch.randn(shape))
    assert inputs.act(batch, elements[0]).inputs.equal(move(batch.inputs))


@pytest.mark.parametrize("group", ["D4", "full octahedral", Turns([-3, -1], True), Flips([2, 3])])
def test_elements_compose_and_invert(group):
    shape = (2, 1, 3, 4) if group == "D4" else (2, 1, 3, 4, 5)
    batch, inputs, elements = acting(Symmetry(group, "image"), torch.randn(shape))
    x, placed = batch.inputs, [inputs.place(one) for one in elements[:9]]
    for one in placed:
        assert one.inverse().move(one.move(x)).equal(x)
        assert all((other @ one).move(x).equal(other.move(one.move(x))) for other in placed)


def cycle(size):
    return torch.eye(size).roll(1, 0)


def exchange(size):
    return torch.eye(size)[[1, 0, *range(2, size)]]


def turn(angle):
    return [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]


def test_a_matrix_group_lists_all_of_its_elements():
    assert len(MatrixGroup([cycle(5), exchange(5)]).listed()) == math.factorial(5) - 1
    assert len(MatrixGroup([turn(2 * math.pi / 360)]).listed()) == 359


def test_matrices_follow_the_generators():
    group = MatrixGroup([cycle(3), exchange(3)])
    sign = Matrices([[[1.0]], [[-1.0]]])

    def vandermonde(x):
        return (x - x.roll(1, 1)).prod(1, keepdim=True)

    x = torch.randn(8, 3, dtype=torch.float64)
    assert worst_gap(Symmetry(group, "vectors", sign), vandermonde, x) < 1e-9
    assert worst_gap(Symmetry(group, "vectors", "invariant"), vandermonde, x) > 0.01


def test_a_generator_may_be_a_reversed_view_of_numpy():
    (mirror,) = MatrixGroup([torch.eye(2).numpy()[::-1]]).listed()
    assert mirror.matrix.tolist() == [[0, 1], [1, 0]]


def test_three_axes_under_shifts_say_how_they_were_read():
    series = torch.randn(4, 16, 64)
    assert "Shifts([-1])" in acting(Symmetry("shifts", "image"), series)[1].notes[0]
    assert not acting(Symmetry(Shifts([-1]), "image"), series)[1].notes


@pytest.mark.parametrize("name", ["D4", "O(2)", "E(2)", "E(3)", "octahedral", "permutations"])
def test_drawn_elements_belong_to_their_group_and_are_read_back_from_their_keys(name):
    group = Symmetry(name).group
    drawn = [group.draw(Frame()) for _ in range(100)]
    assert all(one in group and read_element(one.key) == one for one in drawn)
    assert group.is_generated_by(drawn)


class Transposed:
    def act(self, element, x):
        return x @ element.matrix


class Stuck:
    def act(self, element, x):
        return x.flip(-1)


class Idle:
    def act(self, element, x):
        return x


SPIN = [[0.0, -1], [1, 0]]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: MatrixGroup([cycle(12), exchange(12)], name="S12"), "S12.*too large"),
        (lambda: MatrixGroup([[[2.0]]]), "too large to list, or infinite"),
        (lambda: MatrixGroup([cycle(2), cycle(3)]), "one size"),
        (lambda: MatrixGroup([torch.zeros(2, 2)]), "invertible"),
        (lambda: MatrixGroup(cycle(3)), "square"),
        (lambda: MatrixGroup([[[-1, 0], [5, 1]]], affine=True), r"the 1 of \(x, 1\)"),
        (lambda: Vectors(axis=0), "other than the batch"),
        (lambda: Symmetry(MatrixGroup([cycle(2)]), None, Matrices([cycle(3)])), "representation"),
        (lambda: Symmetry(MatrixGroup([cycle(2)]), None, Matrices([cycle(2)] * 2)), "1 generators"),
        (lambda: Symmetry("Lorentz", None, Matrices(algebra=torch.randn(6, 2, 2))), "bracket"),
        (
            lambda: Symmetry(
                MatrixGroup(algebra=[SPIN]), Matrices(algebra=torch.tensor([SPIN]) / 2)
            ),
            "whole turn",
        ),
        (lambda: Symmetry("C8", "image", Boxes("xyxy")), "oblique"),
        (lambda: Swap([(1, 2), (2, 3)]), r"\(2, 3\)"),
        (lambda: Flips([0]), "batch"),
        (lambda: Scalars() + Scalars(), "size for all parts"),
        (lambda: acting(Symmetry("C4", Field(Swap([(1, 5)]))), torch.randn(2, 3, 8, 8)), "range"),
        (lambda: acting(Symmetry(MatrixGroup([cycle(3)]), "vectors"), torch.randn(4, 5)), "not 5"),
        (lambda: acting(Symmetry("SO(3)", Transposed()), torch.randn(4, 5, 3)), "their product"),
        (lambda: acting(Symmetry("C4", Stuck()), torch.randn(4, 1, 5, 5)), "no representation"),
        (lambda: acting(Symmetry("C4", Idle()), torch.randn(4, 1, 5, 5)), "leaves Idle"),
        (lambda: acting(Symmetry("scale", "image"), torch.randn(4, 1, 5, 5)), "weight"),
        (lambda: acting(Symmetry(Flips([-4]), "image"), torch.randn(4, 1, 5, 5)), "axis -4"),
    ],
)
def test_a_slip_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
