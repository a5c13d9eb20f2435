"""Searches for neighbours, their ties, and lists of neighbours among the inputs."""

import pytest
import torch
from scipy.spatial import cKDTree
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired
from tests.auditing.solids import at_fault, clouds, gap, graphs, passes, rotation
from torchlie.models.batches import as_batch


def distances(points, norm=2):
    return (points[..., None, :] - points[..., None, :, :]).norm(norm, dim=-1)


def nearest(points, norm=2):
    return distances(points, norm).topk(4, largest=False).indices


def in_a_tree(points):
    return torch.stack([torch.from_numpy(cKDTree(one).query(one, 4)[1]) for one in points.numpy()])


def pick(values, lists):
    return values[torch.arange(len(values))[:, None, None], lists]


class Edges(nn.Module):
    def __init__(self, pick=pick):
        super().__init__()
        self.pick, self.dense = pick, nn.Linear(1, 5)

    def forward(self, points, lists):
        offsets = self.pick(points, lists) - points[..., None, :]
        lengths = self.dense(offsets.norm(dim=-1, keepdim=True)).tanh().sum(-2)
        return lengths * offsets.sum(-2).norm(dim=-1, keepdim=True)


def searching(search, later=None):
    def wiring(self, points):
        lists = self.search(points)
        return self.later((self.first(points, lists) + self.second(points, lists)) / 20).mean(1)

    layers = {"first": Edges(), "second": Edges(), "later": later or nn.Tanh()}
    return Wired(wiring, search=Function(search), **layers)


def lattices(dim):
    grid = torch.cartesian_prod(*[torch.arange(7.0 - dim)] * dim)
    return torch.stack([grid[torch.randperm(len(grid))[:14]] for _ in range(6)])


ORDER = torch.randperm(14, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("search", [nearest, in_a_tree])
@pytest.mark.parametrize("dim", [2, 3])
def test_ties_under_permutations_blame_nothing(search, dim):
    model, points, generic = searching(search), lattices(dim), clouds(points=14, dim=dim)
    assert gap(model(generic[:, ORDER]), model(generic)) < 1e-4
    assert gap(model(points[:, ORDER]), model(points)) > 1e-3
    passes(model, generic, "permutations")
    report = torchlie.audit(model, points, "permutations")
    assert (report.faults(), report["first"].reason) == ([], "ties")


@pytest.mark.parametrize("seed", range(4))
def test_ties_in_one_input_blame_nothing(seed):
    torch.manual_seed(seed)
    points = clouds(points=30, seed=seed)
    points[0, :14] = lattices(3)[0] + 5
    assert torchlie.audit(searching(nearest), points, "permutations").faults() == []


def test_a_fault_behind_ties_is_found():
    model = searching(nearest, Function(lambda features: features.cumsum(1)))
    assert at_fault(torchlie.audit(model, lattices(2), "permutations")) == [("later", "order")]


def test_a_break_that_only_exact_coordinates_show_is_no_pass():
    def whole(points):
        return points.norm(dim=-1, keepdim=True) + (points == points.round()).sum(-1, keepdim=True)

    def wiring(self, points):
        return self.whole(points), self.edges(points, in_a_tree(points))

    model = Wired(wiring, whole=Function(whole), edges=Edges())
    # The ties are removed by moving the points, which hides this break as well.
    assert torchlie.audit(model, lattices(3), "SO(3)")["whole"].symmetry == "undetermined"


def first_within(points):
    return (distances(points) > 1.5).float().argsort(stable=True)[..., :4]


@pytest.mark.parametrize(
    ("search", "group"),
    [
        (lambda points: nearest(points, 1), "E(3)"),
        (lambda points: (points @ points.mT).topk(4).indices, "E(3)"),
        (lambda points: in_a_tree(points * torch.tensor([1, 1, 3])), "SO(3)"),
        (first_within, "permutations"),
    ],
)
def test_a_search_that_returns_indices_is_blamed_and_not_their_users(search, group):
    model, points = searching(search), clouds(points=14)
    moved = points[:, ORDER] if group == "permutations" else points @ rotation().T + 1
    assert gap(model(moved), model(points)) > 1e-3
    report = torchlie.audit(model, points, group)
    assert at_fault(report) == [("search", "neighbours")]
    assert not any(layer.at_fault for layer in report)


def test_a_mask_of_neighbours_likewise():
    model = Wired(lambda self, points: self.sum(self.near(points), distances(points)))
    model.near = Function(lambda points: distances(points, 1) < 2)
    model.sum = Function(lambda near, lengths: (near * lengths).sum(-1, keepdim=True))
    assert at_fault(torchlie.audit(model, clouds(), "E(3)")) == [("near", "neighbours")]


@pytest.mark.parametrize(
    ("group", "faulty"),
    [
        ("E(3)", lambda points, lists: pick(points, lists).tanh()),
        ("permutations", lambda points, lists: pick(points, lists).cumsum(1)),
    ],
)
def test_a_sound_search_is_not_blamed_for_its_user(group, faulty):
    model = searching(nearest)
    model.first.pick = faulty
    assert {f.layer for f in torchlie.audit(model, clouds(points=14), group).faults()} == {"first"}


def by_gather(points, lists):
    index = lists.clamp_min(0).flatten(1)[..., None].expand(-1, -1, 3)
    found = points.gather(1, index).unflatten(1, lists.shape[1:])
    return torch.where(lists[..., None] < 0, points[:, :, None], found)


def by_offsets(points, lists):
    return points.flatten(0, 1)[lists + 14 * torch.arange(len(points))[:, None, None]]


LISTS = {
    "nearest": (pick, nearest),
    "outside torch": (lambda p, i: torch.from_numpy(pick(p, i).numpy()), nearest),
    "repeated": (by_offsets, lambda _: torch.randint(9, (6, 14, 4))),
    "padded": (by_gather, lambda _: torch.randint(-1, 9, (6, 14, 4))),
    "one each": (pick, lambda _: torch.randint(14, (6, 14, 1))),
    "through the batch": (
        lambda points, lists: points.flatten(0, 1)[lists],
        lambda points: nearest(points) + 14 * torch.arange(6)[:, None, None],
    ),
}


@pytest.mark.parametrize("form", LISTS)
def test_lists_among_the_inputs_are_renumbered(form):
    (take, make), points = LISTS[form], clouds(points=14)
    inputs, types = (points, make(points)), ("points", None)
    passes(Edges(take), inputs, "permutations", input_types=types)
    faulty = Wired(lambda self, p, i: self.add(self.edges(p, i), i), edges=Edges(take))
    faulty.add = Function(lambda features, lists: features + lists[..., :1] % 14)
    assert at_fault(torchlie.audit(faulty, inputs, "permutations", input_types=types)) == [
        ("add", "order")
    ]


def test_labels_are_not_renumbered_though_there_are_as_many_as_points():
    def wiring(self, points, labels):
        scores = self.dense(points).gather(-1, labels.clamp_max(4))
        return self.embed(labels).sum(2) + self.table[labels[..., 0]] + scores

    model = Wired(wiring, embed=nn.Embedding(7, 3), dense=nn.Linear(3, 5))
    model.table = nn.Parameter(torch.randn(7, 3))
    inputs = clouds(), torch.randint(7, (6, 7, 3))
    passes(model, inputs, "permutations", input_types=("points", None))


def listed(key="neighbours"):
    data = graphs()
    apart = 1e3 * (data["batch"][:, None] != data["batch"])
    lists = (distances(data["pos"]) + apart).topk(3, largest=False).indices
    return {"pos": data["pos"], "batch": data["batch"], key: lists}


@pytest.mark.parametrize("key", ["neighbours", "neighbor_index"])
@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_lists_in_a_batch_of_graphs(key, group):
    model = Wired(lambda self, data: self.edges(data["pos"], data[key]))
    model.edges = Edges(lambda points, lists: points[lists])
    passes(model, listed(key), group, batch_size=3)


def test_lists_survive_cutting_and_joining_graphs():
    batch = as_batch(listed())
    first, rest = batch.take(slice(1)), batch.take(slice(1, 4))
    assert torch.equal(rest.item["neighbours"], listed()["neighbours"][5:] - 5)
    assert torch.equal(first.join([rest]).item["neighbours"], listed()["neighbours"])
