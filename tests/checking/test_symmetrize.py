"""`symmetrize` on finite groups, against transformations that are written out in plain torch."""

import contextlib
import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch._lazy import ts_backend

from examples.networks import enn, plane
from torchlie import Symmetry, symmetrize
from torchlie.symmetry import (
    Boxes,
    Field,
    Flips,
    Matrices,
    MatrixGroup,
    Points,
    Shifts,
    Swap,
    Vectors,
)

METHODS = pytest.mark.parametrize("method", ["average", "canonical"])
IMAGES = Symmetry("D4", "image", "image")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def turn(x, times=1):
    return x.rot90(times, (-2, -1))


def cnn(inputs=2, outputs=3):
    convs = nn.Conv2d(inputs, 6, 3, padding=1), nn.Conv2d(6, outputs, 3, padding=1)
    return nn.Sequential(convs[0], nn.BatchNorm2d(6), nn.Tanh(), convs[1]).eval()


def same(got, wanted):
    assert wanted[wanted.isfinite()].std() > 1e-4
    torch.testing.assert_close(got, wanted, atol=2e-6, rtol=1e-5)


def passes(model):
    sizes = []
    model.register_forward_pre_hook(lambda _, args: sizes.append(len(args[0])))
    return sizes


def test_the_average_is_the_mean_over_the_group():
    model, x = cnn(), torch.randn(3, 2, 6, 9)
    wanted = sum(turn(model(turn(x, k)), -k) for k in range(4)) / 4
    same(symmetrize(model, Symmetry("C4", "image", "image"))(x), wanted)


@METHODS
@pytest.mark.parametrize("size", [(8, 8), (5, 8)])
def test_flow_between_two_images_turns_with_them(method, size):
    net, a, b = cnn(4, 2), torch.randn(5, 2, *size), torch.randn(5, 2, *size)
    symmetry = Symmetry("D4", ("image", "image"), Field(Vectors(y="down")))
    exact = symmetrize(lambda a, b, gain: gain * net(torch.cat([a, b], 1)), symmetry, method)
    right, down = exact(a, b, gain=2).unbind(1)
    same(exact(turn(a), turn(b), gain=2), turn(torch.stack([down, -right], 1)))
    same(exact(a.flip(-1), b.flip(-1), gain=2), torch.stack([-right, down], 1).flip(-1))


@METHODS
def test_heatmaps_joints_and_boxes_follow_a_mirror(method):
    net, head = cnn(), nn.Linear(2 * 6 * 9, 10)

    def model(*, image):
        joints, box = head(image.flatten(1)).split([6, 4], 1)
        return {"maps": net(image), "joints": joints.view(-1, 3, 2), "box": box, "extra": None}

    joints = Points("pixels", swap=[(1, 2)])
    types = {"maps": Field(Swap([(1, 2)])), "joints": joints, "box": Boxes("xyxy")}
    exact, x = symmetrize(model, Symmetry("hflip", "image", types), method), torch.randn(4, 2, 6, 9)
    before, after = exact(image=x), exact(image=x.flip(-1))
    same(after["maps"], before["maps"][:, [0, 2, 1]].flip(-1))
    same(after["joints"][..., 0], 8 - before["joints"][:, [0, 2, 1], 0])
    same(after["box"][:, [2, 0]], 9 - before["box"][:, [0, 2]])


@METHODS
def test_a_users_group_need_not_be_orthogonal(method):
    basis = torch.randn(3, 3, dtype=torch.float64) + 2 * torch.eye(3)
    cycle = torch.eye(3, dtype=torch.float64).roll(1, 0)
    state = basis @ cycle @ basis.inverse()
    model, x = nn.Sequential(nn.Linear(3, 9), nn.Tanh(), nn.Linear(9, 3)), torch.randn(7, 3)
    exact = symmetrize(model, Symmetry(MatrixGroup([state]), "vectors", Matrices([cycle])), method)
    same(exact(x @ state.T.float()), exact(x).roll(1, 1))


@METHODS
def test_a_users_type_keeps_its_mask_of_minus_infinity(method):
    class Moves:
        def act(self, element, x):
            return torch.cat(
                [element.move(x[:, :-1].unflatten(1, (3, 3))).flatten(1), x[:, -1:]], 1
            )

    head, boards = nn.Linear(9, 10), torch.randint(-1, 2, (20, 1, 3, 3))

    def policy(boards):
        taken = nn.functional.pad(boards.flatten(1) != 0, (0, 1))
        return head(boards.flatten(1).float()).masked_fill(taken, -math.inf)

    exact = symmetrize(policy, Symmetry("D4", "image", Moves()), method)
    same(exact(turn(boards))[:, :9], turn(exact(boards)[:, :9].view(-1, 3, 3)).flatten(1))


@METHODS
@pytest.mark.parametrize(
    ("group", "move"),
    [
        ("full octahedral", lambda x: x.transpose(2, 4).flip(3)),
        (Flips([-3, -1]), lambda x: x.flip(2)),
        (Shifts([-2, -1], periodic=True), lambda x: x.roll((1, 3), (3, 4))),
    ],
    ids=["cube", "flips", "periodic"],
)
def test_volumes(method, group, move):
    exact = symmetrize(nn.Conv3d(1, 2, 3, padding=1), Symmetry(group, "image", "image"), method)
    x = torch.randn(2, 1, 3, 4, 5)
    same(exact(move(x)), move(exact(x)))


@METHODS
def test_e2cnn_declares_its_own_types(method):
    space = plane("C4")
    fields = enn.FieldType(space, [space.regular_repr])
    exact = symmetrize(enn.R2Conv(fields, fields, 3, padding=1, stride=2), "C4", method)
    x = torch.randn(3, 4, 8, 8)
    before, after = (exact(enn.GeometricTensor(one, fields)) for one in (x, turn(x).roll(1, 1)))
    same(after.tensor, turn(before.tensor).roll(1, 1))


def test_a_canonical_pose_takes_one_pass_and_more_only_for_ties():
    sizes, x = passes(model := cnn()), torch.randn(6, 2, 8, 8)
    exact = symmetrize(model, IMAGES, "canonical")
    exact(x)
    x[0], x[1], x[2] = x[0] + x[0].flip(-1), 0, sum(turn(x[2], k) for k in range(4))
    before = exact(x)
    assert sizes == [6, 2 + 8 + 4 + 3]
    same(exact(turn(x)), turn(before))
    same(exact(x.flip(-1)), before.flip(-1))


@pytest.mark.parametrize(("limit", "wanted"), [(None, [24]), (10, [9, 9, 6]), (1, [3] * 8)])
def test_copies_go_through_in_batches(limit, wanted):
    model, x = cnn(), torch.randn(3, 2, 6, 6)
    whole, sizes = symmetrize(model, IMAGES)(x), passes(model)
    same(symmetrize(model, IMAGES, batch_size=limit)(x), whole)
    assert sizes == wanted


def test_other_arguments_as_long_as_the_batch_are_not_repeated():
    x, weights, prompts = torch.randn(4, 2, 6, 6), torch.rand(4), ("a", "bb", "c", "dddd")
    same(symmetrize(lambda x, w: x * w.sum(), IMAGES)(x, weights), x * weights.sum())

    def prompted(x, prompts):
        return x * torch.tensor([len(one) for one in prompts]).view(-1, 1, 1, 1)

    same(symmetrize(prompted, IMAGES)(x, prompts), prompted(x, prompts))
    with pytest.raises(ValueError, match="a row for each sample"):
        symmetrize(prompted, IMAGES, "canonical")(x, prompts)


@METHODS
def test_a_mask_by_keyword_moves_if_it_has_a_type_and_is_refused_otherwise(method):
    net, x = cnn(), torch.randn(3, 2, 6, 6)

    def model(x, mask):
        return net(x) * mask[:, None]

    exact, mask = (
        symmetrize(model, Symmetry("C4", ("image", "image"), "image"), method),
        x[:, 0] > 0,
    )
    same(exact(turn(x), mask=turn(mask)), turn(exact(x, mask)))
    assert exact(x[:0], mask[:0]).shape == (0, 3, 6, 6)
    with pytest.raises(ValueError, match="tuple or dict of input types"):
        symmetrize(model, IMAGES, method)(x, mask=mask)


def test_an_output_without_a_batch_axis_and_an_input_that_is_overwritten():
    net, x = cnn(), torch.randn(3, 2, 6, 6)
    exact = symmetrize(
        lambda x: net(x.relu_()).sum(0)[:, 0, 1], Symmetry("C4", "image", "invariant")
    )
    same(exact(turn(x)), exact(x))
    assert (x < 0).any()


@METHODS
@pytest.mark.parametrize("limit", [None, 12])
def test_it_trains_the_models_own_parameters_and_is_exact_meanwhile(method, limit):
    model, x = cnn(), torch.randn(4, 2, 6, 6)
    exact = symmetrize(model, IMAGES, method, batch_size=limit).train()
    assert list(map(id, exact.parameters())) == list(map(id, model.parameters()))
    optimizer, losses = torch.optim.Adam(exact.parameters(), 0.03), []
    for _ in range(20):
        optimizer.zero_grad()
        losses.append((exact(x) - x[:, :1]).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 4
    same(exact(turn(x)), turn(exact(x)))


@METHODS
def test_it_saves_loads_and_changes_precision(method):
    exact, fresh = (symmetrize(cnn(), IMAGES, method) for _ in range(2))
    wanted = exact(x := torch.randn(2, 2, 6, 6))
    fresh.load_state_dict(exact.state_dict())
    for other in (fresh, copy.deepcopy(exact), pickle.loads(pickle.dumps(exact))):
        assert other(x).equal(wanted)
    same(exact.double()(x.double()), wanted.double())
    assert exact.bfloat16()(x.bfloat16()).dtype == torch.bfloat16


@METHODS
def test_the_models_passes_are_compiled(method):
    graphs = []
    exact, x = symmetrize(cnn(), IMAGES, method), torch.randn(2, 2, 6, 6)
    compiled = torch.compile(exact, backend=lambda graph, _: graphs.append(graph.code) or graph)
    same(compiled(x), exact(x))
    same(compiled(turn(x)), turn(exact(x)))
    assert len(graphs) == 1 and "conv2d" in graphs[0]
    torch.compiler.reset()


def test_angles_off_the_grid_warn():
    exact, x = symmetrize(cnn(), Symmetry("C8", "image", "image")), torch.randn(2, 2, 9, 9)
    with pytest.warns(UserWarning, match="only C4 is exact"):
        same(exact(turn(x)), turn(exact(x)))


class Angles:
    def act(self, element, x):
        return (x + element.matrix[1, 0].atan2(element.matrix[0, 0])) % (2 * math.pi)


@pytest.mark.parametrize(
    ("group", "outputs", "model", "reason"),
    [
        ("C4", None, lambda x: x, "Expected a type for output"),
        ("C4", {"a": "image"}, lambda x: {"a": x, "b": x}, r"a type for output\[b\]"),
        ("C4", "image", lambda x: x.argmax(1), "torch.int64"),
        ("C4", "image", lambda x: (x, torch.distributions.Normal(x, 1)), "no tensor"),
        ("C4", "image", lambda x: (x, x.sum().item()), r"output\[1\], which is no tensor"),
        ("C4", Boxes("xyxy", unordered=True), lambda x: x, "rows differ"),
        ("C4", Angles(), lambda x: x.flatten(1).sigmoid(), "cosine and the sine"),
        ("C4", "vectors", lambda x: x.flatten(1), "not 72"),
        (Shifts([-1], True), Points("pixels"), lambda x: x[:, 0, 0, :2], "on a circle"),
        ("SO(2)", "image", lambda x: x, "On a grid, use C4"),
        ("shifts", "image", lambda x: x, "neither a list of elements nor frames"),
        ("Lorentz", "invariant", lambda x: x, "neither a list of elements nor frames"),
    ],
)
def test_what_cannot_be_averaged_is_refused(group, outputs, model, reason):
    with pytest.raises(ValueError, match=reason):
        symmetrize(model, Symmetry(group, None, outputs))(torch.randn(2, 2, 6, 6))


def test_bad_options_and_an_unclear_second_input_are_refused():
    for options in ({"method": "frames"}, {"method": "mean"}, {"batch_size": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            symmetrize(cnn(), IMAGES, **options)
    with pytest.raises(ValueError, match="tuple or dict of input types"):
        symmetrize(torch.add, IMAGES)(*torch.randn(2, 2, 2, 6, 6))


@pytest.mark.parametrize(
    ("symmetry", "shape", "method"),
    [
        (Symmetry("D4", "image", Field(Vectors())), (2, 2, 4, 4), "average"),
        (Symmetry("D4", "image", Field(Vectors())), (2, 2, 4, 4), "canonical"),
        (Symmetry("E(2)", "points", "vectors"), (2, 2, 2), "frames"),
    ],
)
def test_it_moves_to_another_device(symmetry, shape, method):
    """The lazy device computes real values on the CPU, and raises when devices are mixed."""
    with contextlib.suppress(RuntimeError):  # It starts only once in a process.
        ts_backend.init()
    exact, x = symmetrize(nn.Linear(shape[-1], shape[-1]), symmetry, method), torch.randn(shape)
    wanted = exact(x)
    with torch.jit.optimized_execution(False):
        got = exact.to("lazy")(x.to("lazy"))
        assert got.device.type == "lazy"
        same(got.cpu(), wanted)


def test_validation_in_inference_mode_does_not_spoil_training():
    exact = symmetrize(nn.Linear(2, 2).double(), Symmetry("C3", "vectors", "vectors"))
    with torch.inference_mode():
        exact(x := torch.randn(4, 2).double())
    exact(x.clone()).square().sum().backward()
    assert exact.model.weight.grad.any()
