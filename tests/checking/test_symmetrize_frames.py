"""`symmetrize` by frames, against rigid motions that are written out in plain torch."""

import pytest
import torch
from ase.collections import g2
from e3nn import o3
from torch import nn
from torch_geometric.data import Batch, Data

from torchlie import Symmetry, symmetrize
from torchlie.symmetry import Points, Scalars, Tensors, Vectors


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def mlp(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs)).double()


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def motions(count, dim=3, name="E"):
    """A matrix and a shift for each sample. Every other one is a mirror, if the group has any."""
    turns = torch.linalg.qr(randn(count, dim, dim)).Q
    signs = torch.ones(count) if "S" in name else (-1.0) ** torch.arange(count)
    turns[:, 0] *= (signs * turns.det())[:, None]
    return turns, 30 * randn(count, 1, dim) if "E" in name else 0


def same(got, wanted, limit=1e-9):
    assert wanted.abs().max() > 1e-4
    torch.testing.assert_close(got, wanted, atol=limit, rtol=limit)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["SO", "O", "SE", "E"])
def test_every_type_follows_every_group(name, dim):
    net, x = mlp(5 * dim, 1 + 2 * dim + dim**2), randn(6, 5, dim)

    def model(x):
        *flat, stress = net(x.flatten(1)).split([1, dim, dim, dim**2], 1)
        return *(one[:, None] for one in flat), stress.view(-1, dim, dim)

    outputs = "invariant", "points", "vectors", Tensors()
    exact = symmetrize(model, Symmetry(f"{name}({dim})", "points", outputs))
    (turns, shifts), (energy, place, force, stress) = motions(6, dim, name), exact(x)
    wanted = energy, place @ turns.mT + shifts, force @ turns.mT, turns @ stress @ turns.mT
    for pair in zip(exact(x @ turns.mT + shifts), wanted, strict=True):
        same(*pair)
    # No more is imposed than was asked for.
    assert torch.allclose(exact(x + 1)[0], energy) == ("E" in name)
    assert torch.allclose(exact(torch.cat([-x[..., :1], x[..., 1:]], 2))[0], energy) != (
        "S" in name
    )


def test_turns_about_one_axis_leave_the_height_its_meaning():
    net, x = mlp(12, 3), randn(5, 4, 3)
    symmetry = Symmetry("SO(2) about (0.6, 0, 0.8)", "points", "vectors")
    exact = symmetrize(lambda x: net(x.flatten(1)), symmetry)
    spin = torch.linalg.cross(torch.eye(3).double(), x.new_tensor([[0.6, 0, 0.8]]))
    turn, tilt = (1.3 * spin).matrix_exp(), motions(1, name="SO")[0][0]
    same(exact(x @ turn.T), exact(x) @ turn.T)
    assert not torch.allclose(exact(x @ tilt.T), exact(x) @ tilt.T, atol=1e-3)


def test_a_sound_model_keeps_its_outputs():
    x = randn(4, 6, 3)
    exact = symmetrize(lambda x: x - x.mean(1, True), Symmetry("E(3)", "points", "vectors"))
    same(exact(x), x - x.mean(1, True))


@pytest.mark.parametrize("name", ["CH4", "C6H6", "NH3", "CO2", "HCN", "H2O", "C2H6", "N"])
@pytest.mark.parametrize("group", ["SE", "E"])
def test_molecules_whose_axes_tie_stay_exact_in_float32(name, group):
    x = torch.from_numpy(g2[name].positions).expand(16, -1, -1)
    net, (turns, shifts) = mlp(x[0].numel(), 4).float(), motions(16, name=group)
    symmetry = Symmetry(f"{group}(3)", "points", Scalars(1) + Vectors())
    exact = symmetrize(lambda x: net(x.flatten(1))[:, None], symmetry)
    before, moved = exact(x.float()), (x @ turns.mT + shifts).float().requires_grad_()
    wanted = torch.cat([before[..., :1], before[..., 1:] @ turns.mT.float()], 2)
    same(after := exact(moved), wanted, 2e-5)
    assert torch.autograd.grad(after.sum(), moved)[0].abs().max() < 100


def test_a_model_of_sets_stays_one_where_axes_tie():
    net, x = mlp(3, 2), torch.from_numpy(g2["C6H6"].positions)[None]
    exact = symmetrize(lambda x: net(x).sum(1), Symmetry("E(3)", "points", "invariant"))
    same(exact(x[:, torch.randperm(12)]), exact(x), 1e-5)


def test_a_sample_with_nan_spoils_no_other():
    net, x = mlp(12, 2), randn(3, 4, 3)
    exact = symmetrize(lambda x: net(x.flatten(1)), Symmetry("E(3)", "points", "invariant"))
    x[2, 0, 0] = torch.nan
    same(exact(x)[:2], exact(x[:2]))
    assert exact(x)[2].isnan().all()


def test_a_tensor_on_a_line_warns():
    net, x = mlp(9, 9), torch.from_numpy(g2["CO2"].positions)[None]
    with pytest.warns(UserWarning, match="on one line"):
        symmetrize(lambda x: net(x.flatten(1)), Symmetry("E(3)", "points", Tensors()))(x)


def test_velocities_settle_the_frame_of_two_bodies():
    net, x, (turns, shifts) = mlp(12, 9), randn(4, 2, 6), motions(4)
    symmetry = Symmetry("E(3)", Points() + Vectors(), Tensors())
    exact = symmetrize(lambda x: net(x.flatten(1)).view(-1, 3, 3), symmetry)
    moved = torch.cat([x[..., :3] @ turns.mT + shifts, x[..., 3:] @ turns.mT], 2)
    same(exact(moved), turns @ exact(x) @ turns.mT)


def test_irreps_follow_e3nns_matrices():
    irreps, net, x = o3.Irreps("1x0o+1x1e+1x2e"), mlp(12, 9), randn(2, 4, 3)
    exact = symmetrize(lambda x: net(x.flatten(1)), Symmetry("O(3)", "points", irreps))
    matrix = motions(2)[0][1]
    same(exact(x @ matrix.T), exact(x) @ irreps.D_from_matrix(matrix).T, 1e-5)


@pytest.mark.parametrize("kind", ["vectors", Points() + Tensors(voigt=True)], ids=str)
def test_derivatives_go_through_the_frame(kind):
    net = mlp(12, 3 if kind == "vectors" else 9)
    exact = symmetrize(lambda x: net(x.flatten(1)), Symmetry("E(3)", "points", kind))
    # A tetrahedron, whose axes tie, and a cloud whose axes are those of the coordinates.
    tied = torch.tensor([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) + 2e-3 * randn(4, 3)
    x = torch.stack([tied, tied.round() * torch.tensor([3, 2, 1])]).requires_grad_()
    assert torch.autograd.gradcheck(exact, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(exact, x, fast_mode=True)


def test_padding_has_no_say_in_the_frame():
    net, x, (turns, shifts) = mlp(18, 2), randn(4, 6, 3), motions(4)
    mask = torch.arange(6) < torch.tensor([6, 4, 5, 3])[:, None]
    symmetry = Symmetry("E(3)", ("points", None), "invariant")
    exact = symmetrize(lambda x, mask: net(x.flatten(1)), symmetry)
    before, after = (one.where(mask[..., None], 9) for one in (x, x @ turns.mT + shifts))
    same(exact(after, mask), exact(before, mask))


def test_each_graph_has_a_frame_of_its_own():
    net, (turns, shifts) = mlp(3, 4), motions(3)

    def model(data):
        values = net(data.pos)
        return randn(3).zero_().index_add(0, data.batch, values[:, 0]), values[:, 1:]

    exact = symmetrize(model, Symmetry("E(3)", "points", ("invariant", "vectors")))
    clouds = [randn(size, 3) for size in (4, 7, 5)]
    moved = [x @ turn.T + shift for x, turn, shift in zip(clouds, turns, shifts, strict=True)]
    before, after = (Batch.from_data_list([Data(pos=x) for x in xs]) for xs in (clouds, moved))
    same(exact(after)[0], exact(before)[0])
    same(exact(after)[1], (turns[before.batch] @ exact(before)[1][..., None])[..., 0])


def test_positions_without_a_batch_axis_are_one_set():
    net, x, ((_, turn), (_, shift)) = mlp(15, 3), randn(5, 3), motions(2)
    exact = symmetrize(lambda x: net(x.flatten()), Symmetry("E(3)", "points", "vectors"))
    same(exact(x @ turn.T + shift), turn @ exact(x))


def test_a_vector_does_not_depend_on_the_rest_of_its_batch():
    x, (turns, _) = randn(5, 3), motions(5)
    exact = symmetrize(mlp(3, 3), Symmetry("O(3)", "points", "vectors"))
    same(exact(x[:2]), exact(x)[:2])
    same(exact((turns @ x[..., None])[..., 0]), (turns @ exact(x)[..., None])[..., 0])


def test_it_compiles_and_trains():
    net, x = nn.Sequential(nn.Flatten(), mlp(12, 3)), randn(3, 4, 3)
    exact = symmetrize(net, Symmetry("E(3)", "points", "vectors"))
    wanted = torch.autograd.grad(exact(x).square().sum(), net[1][0].weight)[0]
    torch.compile(exact, backend="eager")(x).square().sum().backward()
    same(net[1][0].weight.grad, wanted)
    torch.compiler.reset()
