"""Batches of graphs, and permutations. Each verdict has a direct check beside it."""

import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GATConv, GCNConv, global_mean_pool

import torchlie
from tests.auditing.models import Function, Wired, chain
from tests.auditing.solids import (
    MIRROR,
    POTENTIAL_TYPES,
    SHIFT,
    Potential,
    at_fault,
    clouds,
    gap,
    graphs,
    passes,
    rotation,
    singles,
)
from torchlie.models.batches import as_batch


def moved(data, matrix, shift=SHIFT):
    return data | {"pos": data["pos"].detach() @ matrix.T + shift}


def force_gap(model, data, matrix):
    return gap(model(moved(data, matrix))["forces"], model(dict(data))["forces"] @ matrix.T)


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_forces_by_autograd_with_energies(group):
    model = Potential()
    assert force_gap(model, graphs(), rotation() @ MIRROR) < 1e-4
    with torch.inference_mode():
        report = passes(model, graphs(), group, **POTENTIAL_TYPES)
    energy, forces = report[""], report["[forces]"]
    assert (energy.invariant, forces.invariant, report.inputs) == (True, False, 4)
    assert (energy.irreps, forces.irreps) == (("1x0e", "1x1o") if group == "E(3)" else ("", ""))


def test_forces_from_backward_are_not_blamed_for_an_earlier_fault():
    def wiring(self, data):
        positions, (source, target) = data["pos"].requires_grad_(), data["edge_index"]
        self.offsets(positions[source] - positions[target]).norm(dim=1).sum().backward()
        return -positions.grad

    passes(Wired(wiring, offsets=nn.Identity()), graphs(), "E(3)", output_types="vectors")
    report = torchlie.audit(Wired(wiring, offsets=nn.Tanh()), graphs(), output_types="vectors")
    assert at_fault(report) == [("offsets", "pointwise")]


FORMS = {
    "batch": lambda: Batch.from_data_list(singles()),
    "loader": lambda: DataLoader(singles(), batch_size=2),
    "dicts": lambda: [graphs(), graphs((3, 8), seed=1)],
    "one graph": lambda: graphs([9]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, POTENTIAL_TYPES | {"batch_size": 3}])
def test_every_form_of_graphs(form, options):
    passes(Potential(), FORMS[form](), "E(3)", **options)
    faulty = Potential(edge=nn.Linear(3, 3))
    assert force_gap(faulty, graphs(), rotation()) > 0.01
    assert at_fault(torchlie.audit(faulty, FORMS[form](), "E(3)", **options)) == [
        ("offsets", "dense")
    ]


def test_a_label_called_pos_does_not_make_images_a_graph():
    batch = {"image": torch.randn(6, 1, 5, 5), "pos": torch.randn(6, 2)}
    assert torchlie.audit(nn.Tanh(), batch, angles=4, orbits=False).input_shape == (1, 5, 5)
    types = {"image": "image", "pos": "vectors"}
    passes(Function(lambda data: data["image"].tanh()), batch, "C4", input_types=types)


def test_the_callers_graphs_stay_as_they_are():
    batch = Batch.from_data_list(singles())
    before = batch.clone()
    torchlie.audit(Potential(), batch, "E(3)")
    assert not batch.pos.requires_grad and torch.equal(batch.pos, before.pos)


def test_graphs_are_cut_and_joined_as_pytorch_geometric_does():
    whole, first, rest = (
        Batch.from_data_list(singles()[part]) for part in (slice(5), slice(2), slice(2, 5))
    )
    batch = as_batch(whole.to_dict())
    parts = batch.take(slice(2)), batch.take(slice(2, 5))
    for got, wanted in zip((*parts, parts[0].join(parts[1:])), (first, rest, whole), strict=True):
        assert all(torch.equal(got.item[key], value) for key, value in wanted.to_dict().items())


class Crystal(Potential):
    def edges(self, data):
        source, target, offsets = super().edges(data)
        cells = data["cell"].view(-1, 3, 3)[data["batch"][source]]
        return source, target, offsets + torch.einsum("ei,eij->ej", data["images"], cells)


@pytest.mark.parametrize("shape", [(4, 3, 3), (12, 3)])
def test_a_periodic_cell_turns_with_the_positions(shape):
    data, model, matrix = graphs(), Crystal(), rotation()
    data["cell"] = (2 * torch.eye(3) + torch.rand(4, 3, 3)).view(shape)
    data["images"] = torch.randint(-1, 2, (data["edge_index"].shape[1], 3)).float()
    turned = moved(data, matrix) | {"cell": data["cell"] @ matrix.T}
    assert gap(model(turned)["energy"], model(data)["energy"]) < 1e-4
    passes(model, data, "E(3)", input_types={"pos": "points", "cell": "vectors"}, batch_size=3)
    passes(model, data, "E(3)")
    passes(model, data, "permutations")
    with pytest.raises(AssertionError, match=r"input\[cell\].*periodic cell"):
        passes(model, data, "E(3)", input_types={"pos": "points"})


class Resorting(Potential):
    """Lists its edges by the first coordinate, as a search through cells of space does."""

    def edges(self, data):
        source, target = data["edge_index"]
        order = data["pos"][source, 0].argsort(stable=True)
        return super().edges(data | {"edge_index": torch.stack([source[order], target[order]])})


def test_edges_reordered_inside_the_model():
    assert force_gap(Resorting(), graphs(), rotation()) < 1e-4
    assert "compared as sets" in passes(Resorting(), graphs(), "E(3)", **POTENTIAL_TYPES).finding
    for layer in (nn.Linear(3, 3), nn.Tanh()):
        report = torchlie.audit(Resorting(edge=layer), graphs(), "E(3)", **POTENTIAL_TYPES)
        assert [fault.layer for fault in report.faults()] == ["offsets"]


def test_an_output_whose_rows_are_reordered_is_no_pass():
    model = Function(lambda data: Resorting().edges(data)[2].norm(dim=-1, keepdim=True))
    assert "another order" in torchlie.audit(model, graphs(), "SO(3)").why_not()


def test_graphs_in_the_plane():
    data = graphs() | {"pos": graphs()["pos"][:, :2]}
    for group in ("E(2)", "SO(2)"):
        passes(Potential(), data, group, **POTENTIAL_TYPES)
    report = torchlie.audit(Potential(edge=nn.Tanh()), data, "SE(2)")
    assert (at_fault(report), report["offsets"].symmetry) == ([("offsets", "pointwise")], "D4")


def test_a_tuple_of_types_positions_and_batch():
    def wiring(self, z, positions, batch):
        return self.pool(self.height(positions - global_mean_pool(positions, batch)[batch]), batch)

    data = graphs()
    batch, types = (data["z"], data["pos"], data["batch"]), (None, "points", None)
    model = Wired(wiring, height=Function(lambda v: v.norm(2, -1, True)))
    model.pool = Function(global_mean_pool)
    for group in ("E(3)", "permutations"):
        assert passes(model, batch, group, input_types=types, output_types="invariant").inputs == 4


class Transposed(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, features):
        return self.layer(features.mT).mT


class Indexed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Parameter(torch.randn(7, 8))

    def forward(self, features):
        return features + self.table


def set_network(middle=None, later=None):
    return chain(
        embed=nn.Linear(3, 8),
        middle=middle or Transposed(nn.Conv1d(8, 8, 1)),
        attend=nn.TransformerEncoderLayer(8, 2, 16, batch_first=True),
        later=later or nn.Tanh(),
        pool=Function(lambda features: features.amax(1)),
    )


def test_a_network_of_sets_follows_permutations():
    model = set_network().eval()
    assert gap(model(clouds()[:, torch.randperm(7)]), model(clouds())) < 1e-4
    report = passes(model, clouds(), "permutations", output_types="invariant")
    assert (report["embed"].invariant, report["pool"].invariant) == (False, True)
    assert {layer.symmetry for layer in report} == {"permutations"}


@pytest.mark.parametrize(
    "layer",
    [
        Indexed,
        lambda: Function(lambda features: features.cumsum(1)),
        lambda: Function(lambda features: features.roll(1, 1)),
        lambda: Function(lambda features: features - features[:, :1]),
        lambda: Transposed(nn.Conv1d(8, 8, 3, padding=1, padding_mode="circular")),
    ],
)
def test_a_layer_that_minds_the_order(layer):
    order, faulty = torch.tensor([3, 0, 5, 1, 6, 4, 2]), layer()
    features = torch.randn(6, 7, 8)
    assert gap(faulty(features[:, order]), faulty(features)[:, order]) > 0.01
    report = torchlie.audit(set_network(faulty, Indexed()), clouds(), "permutations")
    assert [(name.split(".")[0], kind) for name, kind in at_fault(report)] == [
        ("middle", "order"),
        ("later", "order"),
    ]


@pytest.mark.parametrize("width", [4, 21, 512])
def test_a_permutation_is_never_absorbed_by_the_channels(width):
    model = chain(flat=nn.Flatten(), dense=nn.Linear(21, width, bias=False))
    nn.init.orthogonal_(model.dense.weight)
    assert at_fault(torchlie.audit(model, clouds(), "permutations")) == [("dense", "order")]


def test_an_odd_permutation_is_tested():
    for points in (3, 4):
        model = Function(lambda p: torch.cat([p, torch.ones_like(p)], -1)[..., : p.shape[1]].det())
        report = torchlie.audit(model, clouds(points=points), "permutations")
        assert report.first_break() is not None


def test_a_graph_network_without_positions():
    def wiring(self, data):
        features = self.first(data.x, data.edge_index).relu()
        return global_mean_pool(self.second(self.middle(features), data.edge_index), data.batch)

    parts = [Data(torch.randn(n, 5), torch.randint(n, (2, 2 * n))) for n in (6, 9, 5, 7)]
    model = Wired(wiring, first=GCNConv(5, 8), middle=nn.Identity(), second=GATConv(8, 4, 2))
    passes(model, Batch.from_data_list(parts), "permutations")
    model.middle = Function(lambda x: x + torch.arange(len(x))[:, None] / 10)
    assert at_fault(torchlie.audit(model, Batch.from_data_list(parts))) == [("middle", "order")]


def test_pairs_move_with_both_their_points():
    model = Function(lambda features, links: links.float() @ features)
    links = torch.rand(6, 7, 7) < 0.5
    passes(model, (clouds(), links), "permutations", input_types=("invariant", None))
    with pytest.raises(ValueError, match="pairs of points or as many channels"):
        passes(model, (clouds(), torch.rand(6, 7, 7)), "permutations", input_types=("points", None))
