import copy

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles
from torch import nn

import torchlie
from tests.learned import area, boosts, shifts, trained, turns, unit
from torchlie.symmetry import Field, Tensors


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp(dim, outputs=1):
    return nn.Sequential(nn.Linear(dim, 32), nn.Tanh(), nn.Linear(32, outputs))


def gain(dim):
    return sum(unit(dim, axis, axis) for axis in range(dim))


def sides(x):
    return (x - x.roll(1, 1)).norm(dim=2)


def minkowski(p):
    return p[..., 0] ** 2 - p[..., 1:].square().sum(-1)


def screw(x):
    return torch.stack([x[:, 0] * x[:, 2].cos() + x[:, 1] * x[:, 2].sin(), x[:, :2].norm(dim=1)], 1)


def pushed_out(x):
    arms = x - x.mean(1, keepdim=True)
    return x + arms * arms.norm(dim=2, keepdim=True)


def forces(x):
    squares = (x.requires_grad_()[:, :, None] - x[:, None]).square().sum(-1)
    return -torch.autograd.grad((squares + 1).rsqrt().sum(), x)[0]


def assert_spans(found, algebra):
    assert found.dimension == len(algebra) == len(found.generators), found
    columns = (one.flatten(1).T.numpy() for one in (found.generators, torch.stack(algebra)))
    assert subspace_angles(*columns).max() < 1e-3


SE3, LORENTZ = turns(3) + shifts(3), turns(4, (1, 2, 3)) + boosts()
SL2 = [unit(2, 0, 1), unit(2, 1, 0), unit(2, 0, 0) - unit(2, 1, 1)]
AXIS = torch.tensor([0.6, 0, 0.8])
# The function, the shape of an input, the output's type, the algebra, and its name.
EXACT = {
    "O(3)": (lambda x: x.norm(dim=1).sin(), (3,), "invariant", turns(3), "SO(3)"),
    "O(2)": (lambda x: x * x.norm(dim=1, keepdim=True), (2,), "vectors", turns(2), "SO(2)"),
    "E(3)": (pushed_out, (5, 3), "points", SE3, "SE(3)"),
    "SE(2)": (
        lambda x: area(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) + sides(x).sum(1),
        (3, 2), "invariant", turns(2) + shifts(2), "SE(2)",
    ),
    "Lorentz": (minkowski, (4,), "invariant", LORENTZ, "SO(1,3)"),
    "scale": (lambda x: x.relu() + x.roll(1, 1) / 2, (3,), "vectors", [gain(3)], "scale"),
    "SO(2) about (0.6, 0, 0.8)": (
        lambda x: x.norm(dim=1) + (x @ AXIS).sin(), (3,), "invariant",
        [0.8 * turns(3)[0] + 0.6 * turns(3)[2]], "SO(2)",
    ),
    "SL(2)": (lambda x: area(x[:, 0], x[:, 1]), (2, 2), "invariant", SL2, "SL(2)"),
    "Poincaré, with mirrors": (
        lambda p: minkowski(p[:, 0] - p[:, 1]), (2, 4), "invariant", LORENTZ + shifts(4), "Poincaré"
    ),
    "Sim(3), with mirrors": (
        lambda x: sides(x)[:, 0] / sides(x).sum(1), (3, 3), "invariant", [*SE3, gain(3)], "Sim(3)"
    ),
    "an unnamed group": (screw, (3,), "invariant", [turns(3)[0] - shifts(3)[2]], None),
}  # fmt: skip


@pytest.mark.parametrize("group", EXACT)
def test_an_exact_symmetry_is_found_named_and_passes_the_check(group):
    function, shape, output, algebra, name = EXACT[group]
    found = torchlie.discover(function, torch.randn(200, *shape), output)
    assert_spans(found, algebra)
    assert (found.name, str(found.symmetry.group), found.exact) == (name, group, True)
    assert found.errors[len(algebra) - 1] < 1e-4 and found.errors[len(algebra)] > 0.1
    assert torchlie.check(function, torch.randn(16, *shape), found.symmetry, seed=1).holds


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize("group", ["O(3)", "Lorentz", "SL(2)"])
def test_frames_and_units_change_nothing(group, gradients):
    function, shape, _, algebra, name = EXACT[group]
    dim = shape[-1]
    units = torch.logspace(-2, 2, dim)
    linear = units[:, None] * (torch.linalg.qr(torch.randn(dim, dim)).Q * (1 + torch.rand(dim)))
    origin = units * torch.randn(dim)

    def model(x):
        y = function((x - origin) @ linear.inverse().T)
        return y if gradients else y.numpy()

    inputs = torch.randn(300, *shape) @ linear.T + origin
    found = torchlie.discover(model, inputs)
    frame = torch.block_diag(linear, torch.ones(1, 1)).double()
    frame[:-1, -1] = origin
    back = frame.inverse() @ found.generators @ frame
    assert_spans(torchlie.Discovery(found.dimension, generators=back), algebra)
    assert found.name == name and found.exact
    assert torchlie.check(model, inputs[:32], found.symmetry, seed=1).holds
    assert not torchlie.check(lambda x: x[..., 0], inputs[:32], found.symmetry).holds


def test_differences_in_float64_are_refined_until_they_are_exact():
    form = torch.randn(3, 3).double() + 3 * torch.eye(3)
    inputs = torch.randn(200, 3).double()
    found = torchlie.discover(lambda x: (x @ form).square().sum(1).log1p().numpy(), inputs)
    assert (found.name, found.exact) == ("SO(3)", True)


def test_a_turn_about_a_distant_point_is_no_translation():
    found = torchlie.discover(lambda x: x.norm(dim=1), torch.randn(200, 2) + 30)
    assert (found.name, found.exact) == ("SO(2)", True)


@pytest.mark.parametrize("family", ["Lorentz", "one axis", "none"])
def test_a_learned_symmetry(family):
    case = trained(family, seed=0, steps=1200)
    found = torchlie.discover(case.model, case.inputs)
    assert (found.dimension, found.name, found.exact) == (len(case.algebra), case.name, False)
    if not case.algebra:
        assert found.symmetry is None and "No symmetry" in str(found)
        return
    assert case.angles(found.generators).max() < 5
    basis = found.generators
    brackets = (basis[:, None] @ basis - basis @ basis[:, None]).flatten(0, 1)
    whole = (case.frame.inverse() @ torch.cat([basis, brackets]) @ case.frame).flatten(1)
    assert torch.linalg.matrix_rank(whole, rtol=1e-7) == len(basis)


def test_a_column_that_is_all_but_ignored():
    net = mlp(2)
    found = torchlie.discover(
        lambda x: net(3 * x[:, :2]) + 1e-3 * x[:, 2:].sin(), torch.randn(400, 3)
    )
    assert found.dimension == 4 and found.generators[:, :2].abs().max() < 0.02


def test_the_exact_symmetry_comes_before_a_near_one():
    def model(x):
        return x.norm(dim=1) + 0.05 * x[:, 2].sin()

    inputs = torch.randn(300, 3)
    found = torchlie.discover(model, inputs)
    assert str(found.symmetry.group) == "SO(2) about z" and "nearly has SO(3)" in str(found)
    assert "dx = -y, dy = x" in str(found)
    loose = torchlie.discover(model, inputs, tolerance=0.15)
    assert (loose.name, loose.exact) == ("SO(3)", False)
    assert torchlie.check(model, inputs[:64], loose.symmetry, tolerance=0.15).holds


def test_a_model_that_clips_distant_points_is_not_exact():
    found = torchlie.discover(lambda x: sides(x.clamp(-20, 20)), torch.randn(64, 4, 3))
    assert (found.name, found.exact) == ("SE(3)", False) and "a translation by" in str(found)


def test_an_outlier_and_a_last_batch_of_one():
    inputs = torch.cat([100 * torch.randn(1, 3), torch.randn(200, 3)])
    found = torchlie.discover(lambda x: x.norm(dim=1).squeeze(), inputs, batch_size=100)
    assert (found.name, found.exact) == ("SO(3)", True)


def test_translations_alone_among_kinks():
    features = nn.Sequential(nn.Linear(3, 16), nn.ReLU())
    found = torchlie.discover(
        lambda x: features(x - x.mean(1, keepdim=True)).amax(1), torch.randn(100, 32, 3)
    )
    assert (found.name, found.dimension, found.exact) == ("translations", 3, True)


def test_inputs_near_a_line_give_no_false_generators():
    inputs = torch.randn(600, 1) * torch.tensor([1.0, 2, -1]) + 0.02 * torch.randn(600, 3)
    assert "near a subspace" in torchlie.discover(mlp(3), inputs).reason
    assert torchlie.discover(lambda x: x.norm(dim=1), inputs).name == "SO(3)"


def test_saturated_units_are_no_symmetry_under_scale():
    found = torchlie.discover(mlp(3), 50 * torch.randn(500, 3))
    assert found.symmetry is None and "saturated" in found.reason


def test_a_fault_on_one_input_is_not_exact():
    inputs = torch.randn(600, 3).clamp(-3, 3)
    inputs[401, 0] = 7
    found = torchlie.discover(lambda x: x.norm(dim=1) + 0.1 * (x[:, 0] > 6.9), inputs)
    assert (found.name, found.exact) == ("SO(3)", False) and "does not pass" in str(found)


@pytest.mark.parametrize(
    ("model", "output"),
    [
        (forces, "vectors"),
        (lambda x: (x - x.mean(1, keepdim=True).detach()).norm(dim=2)[:, :2], "invariant"),
        (lambda x: (x[:, :, None] - x[:, None]).square().sum(-1).sqrt().sum(2), "invariant"),
        (lambda x: sides(x)[:, :2].softmax(1), "invariant"),
    ],
    ids=["no graph", "detached", "NaN gradients", "outputs that sum to one"],
)
def test_gradients_that_mislead(model, output):
    assert_spans(torchlie.discover(model, torch.randn(64, 4, 3), output), SE3)


def test_graphs_with_an_energy_and_forces():
    geometric = pytest.importorskip("torch_geometric")

    def model(graphs):
        first, second = graphs.edge_index
        arms = graphs.pos[first] - graphs.pos[second]
        weights = arms.norm(dim=1, keepdim=True).cos()
        energy = torch.zeros(graphs.num_graphs, 1).index_add(0, graphs.batch[first], weights)
        return {
            "energy": energy,
            "f": torch.zeros_like(graphs.pos).index_add(0, first, weights * arms),
        }

    graphs = [
        geometric.data.Data(pos=torch.randn(n, 3), edge_index=torch.combinations(torch.arange(n)).T)
        for n in torch.randint(4, 8, (24,)).tolist()
    ]
    loader = geometric.loader.DataLoader(graphs, batch_size=10)
    found = torchlie.discover(model, loader, {"energy": "invariant", "f": "vectors"})
    assert str(found.symmetry.group) == "E(3)"
    assert torchlie.check(model, loader, found.symmetry).holds
    assert torchlie.discover(model, loader, {"energy": "invariant", "f": "points"}).name == "SO(3)"


def test_an_egnn_with_padding():
    layer = pytest.importorskip("egnn_pytorch").EGNN(dim=8, num_nearest_neighbors=3, init_eps=0.1)
    mask = torch.arange(8) < torch.randint(5, 9, (24, 1))
    found = torchlie.discover(
        lambda features, points, mask: layer(features, points, mask=mask),
        (torch.randn(24, 8, 8), torch.randn(24, 8, 3) * mask[..., None], mask),
        ("invariant", "points"),
        input_types=("invariant", "points", None),
    )
    assert (str(found.symmetry.group), found.exact) == ("E(3)", True)


@pytest.mark.parametrize(
    ("dim", "fold", "name"),
    [
        (3, lambda x: x.abs().sort().values, "full octahedral"),
        (2, lambda x: torch.stack([x[:, 0], x[:, 1].abs()], 1), "vflip"),
        (4, lambda x: torch.cat([x[:, :3], x[:, 3:].abs()], 1), "the mirror of x3"),
        (4, lambda x: x * x[:, :1].sign(), "the mirror of all coordinates"),
        (1, lambda x: x.abs(), "the mirror of x"),
        (4, lambda x: x, None),
    ],
)
def test_finite_groups_of_vectors(dim, fold, name):
    net = mlp(dim, 3)
    found = torchlie.discover(lambda x: net(3 * fold(x)).sin(), torch.randn(300, dim))
    assert (found.dimension, found.name, found.exact) == (0, name, name is not None)
    assert found.generators.shape == (0, dim + 1, dim + 1)


def test_more_mirrors_than_can_be_listed():
    found = torchlie.discover(lambda x: (2 * x).cos(), torch.randn(1000, 14))
    assert found.exact and len(found.symmetry.group.generators) == 10 and "of x13" in str(found)


@pytest.mark.parametrize(
    ("model", "inputs", "reason"),
    [
        (lambda x: x.norm(dim=1), lambda x: x[:20], "too few"),
        (lambda x: x.norm(dim=1), lambda x: x[:1], "too few"),
        (lambda x: x.norm(dim=1), lambda x: x[:9].repeat(40, 1), "too few"),
        (lambda x: x.norm(dim=1), lambda x: x[:, :2] @ torch.randn(2, 3), "dimension 2 in 3"),
        (lambda x: x.norm(dim=1), lambda x: x * torch.tensor([1, 0, 1]), "[1] are constant"),
        (lambda x: x.norm(dim=1), lambda x: x.repeat(1, 20), "up to 48"),
        (lambda x: x.sum(1), lambda x: (9 * x).long(), "integers"),
        (lambda x: x.softmax(1).sum(1), lambda x: x, "the same for all"),
        (lambda x: (50 * (x[:, 0] + x[:, 1:].sin().sum(1))).sigmoid(), lambda x: x, "saturated"),
        (lambda x: x.argmax(1), lambda x: x, "saturated"),
        (lambda x: x.norm(dim=1) + torch.rand(len(x)), lambda x: x, "random"),
        (lambda x: x.norm(dim=1) + (x[:, 0] > 0) / 2, lambda x: x, "no generators stand out"),
        (lambda x: x.log(), lambda x: x, "NaN"),
        (lambda x: 0 * x.sum((2, 3)), lambda x: x.view(-1, 3, 10, 10), "constant"),
    ],
)
def test_cannot_tell(model, inputs, reason):
    found = torchlie.discover(model, inputs(torch.randn(300, 3)))
    assert (found.dimension, found.name, found.symmetry) == (None, None, None)
    assert reason in found.reason and str(found).startswith("Cannot tell, because")


@pytest.mark.parametrize(
    ("shape", "moves", "words"),
    [
        ((9, 9), [], "No symmetry"),
        ((9, 9), [lambda x: x.flip(-1)], "hflip (the left-right mirror)"),
        ((9, 9), [lambda x: x.mT], "D1 (the mirror about 135°)"),
        ((9, 9), [lambda x, k=k: x.rot90(k, (2, 3)) for k in (1, 2, 3)], "is C4."),
        ((6, 9), [lambda x: x.flip(-2)], "vflip (the up-down mirror)"),
        ((4, 4, 4), [lambda x: x.flip(2)], "flips of axis -3."),
    ],
)
def test_images_and_volumes(shape, moves, words):
    # The first layer refuses an oblong input that was turned.
    net = nn.Sequential(nn.Linear(shape[-1], 2), nn.Flatten(), mlp(2 * int(np.prod(shape[:-1])), 3))
    inputs = torch.randn(6, 1, *shape)
    found = torchlie.discover(lambda x: net(x) + sum(net(move(x)) for move in moves), inputs)
    assert words in found.headline and found.dimension == 0
    assert found.errors.equal(found.errors.sort().values)


def test_outputs_that_move_with_a_grid():
    volumes, images = torch.randn(4, 1, 5, 5, 5), torch.randn(4, 7, 7, 2)
    assert torchlie.discover(nn.AvgPool3d(3, 1), volumes, "image").name == "full octahedral"
    last = Field(axis=-1)
    assert torchlie.discover(torch.sin, images, last, input_types=last).name == "D4"


def test_a_tolerance_admits_a_near_mirror():
    net, inputs = nn.Sequential(nn.Flatten(), mlp(25, 3)), torch.randn(8, 1, 5, 5)

    def model(x):
        return net(x) + 0.95 * net(x.flip(-1))

    assert torchlie.discover(model, inputs).symmetry is None
    found = torchlie.discover(model, inputs, tolerance=0.1)
    assert (found.name, found.exact) == ("hflip", False)


def test_the_model_and_the_random_state_are_left_alone():
    model = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), mlp(8))
    inputs, before = torch.randn(200, 3), copy.deepcopy(model.state_dict())
    state = torch.get_rng_state()
    with torch.inference_mode():
        first = torchlie.discover(model, inputs)
    assert first.errors.equal(torchlie.discover(model, inputs).errors)
    assert torch.get_rng_state().equal(state) and not inputs.requires_grad
    assert all(one.training for one in model.modules())
    assert all(one.grad is None for one in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("group", ["E(3)", "Lorentz", "scale", "SL(2)"])
def test_what_was_found_audits_models(group):
    function, shape, output, _, _ = EXACT[group]
    symmetry = torchlie.discover(function, torch.randn(100, *shape), output).symmetry
    inputs = torch.randn(16, *shape)
    assert torchlie.audit(function, inputs, symmetry).check.holds
    assert torchlie.audit(lambda x: function(x + x.sin()), inputs, symmetry).check.holds is False


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (sides, (4, 3)),
        (lambda x: x.cos().sum(1), (4,)),
        (lambda x: (x * x.roll(1, 2).flip(2)).sum((2, 3)), (1, 4, 4)),
    ],
    ids=["E(3)", "mirrors", "images"],
)
def test_what_was_found_makes_another_model_exact(function, shape):
    inputs = 2 * torch.randn(200 if len(shape) < 3 else 8, *shape)
    symmetry = torchlie.discover(function, inputs).symmetry
    broken = nn.Sequential(nn.Flatten(), mlp(inputs[0].numel()))
    assert torchlie.check(broken, inputs[:16], symmetry).holds is False
    assert torchlie.check(torchlie.symmetrize(broken, symmetry), inputs[:16], symmetry).holds


@pytest.mark.parametrize("shape", [(200, 3), (4, 1, 5, 5), (2, 3)])
def test_the_plot_shows_every_error(shape):
    pytest.importorskip("matplotlib")
    found = torchlie.discover(lambda x: x.flatten(1).norm(dim=1), torch.randn(shape))
    figure = found.plot()
    drawn = figure.axes[0].collections[0].get_offsets()[:, 1]
    assert np.allclose(drawn, found.errors, atol=1e-8) and figure._repr_png_()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": -1}, "`tolerance`"),
        ({"output_types": None}, "`output_types`"),
        ({"output_types": "vectors"}, "Vectors.* not 9"),
        ({"output_types": Tensors()}, "no other type"),
        ({"forward": lambda x: x * 1j}, "a real output"),
        ({"forward": lambda x: x.sum()}, "a row for each input"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        torchlie.discover(mlp(3, 9), torch.randn(100, 3), **options)
