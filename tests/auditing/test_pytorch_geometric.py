"""PyTorch Geometric's objects as they are used. Each sound model has a twin that must fail."""

import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data, HeteroData, TemporalData
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, HeteroConv, SAGEConv, aggr, global_mean_pool
from torch_geometric.transforms import AddSelfLoops, ToSparseTensor, ToUndirected
from torch_geometric.utils import scatter

import torchlie
from tests.auditing.models import Function, Wired
from torchlie.models.batches import as_batch
from torchlie.models.pytrees import find_tensors
from torchlie.models.sparse import with_matrices

pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse", "ignore:There exist node types", "ignore:Unable to accurately infer"
)

SHUFFLES = torchlie.Symmetry("permutations", outputs="invariant")
# The second and the third graph have as many nodes of either side, but not each.
SIZES = (7, 9), (9, 6), (6, 9), (8, 11), (10, 5)


def links(sources, targets, count=23):
    chosen = torch.randperm(sources * targets)[:count]
    return torch.stack([chosen // targets, chosen % targets])


def plain(**options):
    return [
        Data(torch.randn(n, 4), links(n, n), torch.randn(23, 2), y=torch.randn(1)).update(
            {key: make(n) for key, make in options.items()}
        )
        for n, _ in SIZES
    ]


def typed():
    graphs = [HeteroData() for _ in SIZES]
    for graph, (n, m) in zip(graphs, SIZES, strict=True):
        graph["drug"].x, graph["site"].x = torch.randn(n, 4), torch.randn(m, 4)
        graph["drug", "binds", "site"].edge_index = links(n, m)
        graph["drug", "binds", "site"].edge_attr = torch.randn(23, 2)
        graph["site", "near", "site"].edge_index = links(m, m, 17)
    return graphs


class Bipartite(Data):
    def __inc__(self, key, value, *args, **kwargs):
        if key == "edge_index":
            return torch.tensor([[len(self.x_s)], [len(self.x_t)]])
        return super().__inc__(key, value, *args, **kwargs)


class WithReverse(Data):
    def __inc__(self, key, value, *args, **kwargs):
        return self.num_edges if key == "reverse" else super().__inc__(key, value, *args, **kwargs)


def bipartite():
    return [
        Bipartite(x_s=torch.randn(n, 4), x_t=torch.randn(m, 4), edge_index=links(n, m))
        for n, m in SIZES
    ]


def with_reverse():
    return [WithReverse(**one.sort().to_dict(), reverse=torch.randperm(23)) for one in plain()]


def collated(graphs, **options):
    return Batch.from_data_list(graphs, **options)


def with_new_edges(graphs):
    """As many as before, but in another order, and with an attribute that was not collated."""
    batch = collated(graphs)
    order = torch.randperm(batch.num_edges)
    batch.edge_index, batch.edge_attr = batch.edge_index[:, order], batch.edge_attr[order]
    return batch


def messages(self, data):
    source, target = data["edge_index"]
    sent = self.middle(data["x"])[source] * data["edge_attr"][:, :1]
    return scatter(sent, target, dim_size=len(data["x"]))


def by_count(self, data):
    source, target = data.edge_index
    return data.x + scatter(self.middle(data.x)[source], target, dim_size=data.num_nodes)


def across_types(self, features, edges):
    return self.hetero(features | {"site": self.middle(features["site"])}, edges)["site"]


def across_sides(self, sources, targets, edges):
    return self.sage((sources, self.middle(targets)), edges)


def for_edges(self, data):
    source, target = data.edge_index
    return self.middle(data.x)[source] * data.x[target] + data.edge_attr[:, :1]


def sparse(graphs):
    return [ToSparseTensor(layout=torch.sparse_csr)(one) for one in graphs]


def hetero(self, data):
    return across_types(self, data.x_dict, data.edge_index_dict)


def sides(self, data):
    return across_sides(self, data.x_s, data.x_t, data.edge_index)


def adjacent(self, data):
    return self.gcn(self.middle(data.x), data.adj_t)


CASES = {
    "num_nodes": (lambda: DataLoader(plain(num_nodes=int), batch_size=3), by_count),
    "self-loops": (
        lambda: AddSelfLoops("edge_attr")(collated(plain(num_nodes=int))),
        by_count,
    ),
    "new edges": (lambda: with_new_edges(plain()), messages),
    "faces": (
        lambda: collated(plain(face=lambda n: torch.randint(n, (3, 5)))).to_dict(),
        messages,
    ),
    "follow_batch": (
        lambda: collated(plain(), follow_batch=["x", "edge_attr"]),
        lambda self, data: global_mean_pool(self.middle(data.x), data.x_batch),
    ),
    "a root": (
        lambda: collated(plain(root_index=lambda n: torch.randint(n, (1,)))),
        lambda self, data: self.middle(data.x)[data.root_index],
    ),
    "sorted by target": (
        lambda: collated([one.sort(sort_by_row=False) for one in plain()]),
        lambda self, data: self.sorting(self.middle(data.x), data.edge_index),
    ),
    "an output for sorted edges": (lambda: collated([one.sort() for one in plain()]), for_edges),
    "numbers of edges": (
        lambda: collated(with_reverse()),
        lambda self, data: for_edges(self, data) * data.edge_attr[data.reverse, 1:],
    ),
    "as many channels as nodes in one batch": (
        lambda: DataLoader([Data(torch.randn(n, 6)) for n in (5, 6, 7)]),
        lambda self, data: self.middle(data.x),
    ),
    "adj_t": (lambda: collated(sparse(plain())), adjacent),
    "hetero": (lambda: collated(typed()), hetero),
    "hetero loader": (lambda: DataLoader(typed()[1:], batch_size=2), hetero),
    "hetero adj_t": (
        lambda: sparse(typed())[0],
        lambda self, data: across_types(self, data.x_dict, data.adj_t_dict),
    ),
    "bipartite": (lambda: collated(bipartite()), sides),
    "one bipartite": (lambda: Data(**bipartite()[0].to_dict()), sides),
}


def network(wiring, middle):
    relations = {
        ("drug", "binds", "site"): SAGEConv(4, 3),
        ("site", "near", "site"): SAGEConv(4, 3),
    }
    return Wired(
        wiring,
        middle=middle,
        gcn=GCNConv(4, 3),
        sage=SAGEConv(4, 3),
        sorting=SAGEConv(4, 3, aggr=aggr.SortAggregation(1)),
        hetero=HeteroConv(relations),
    )


def assert_told_apart(wiring, data, types=None, **options):
    symmetry = torchlie.Symmetry("permutations", types, "invariant")
    sound, twin = network(wiring, nn.Tanh()), network(wiring, Function(lambda x: x.cumsum(0)))
    assert torchlie.check(sound, data, symmetry, **options).holds
    torchlie.assert_equivariant(sound, data, "permutations", input_types=types, **options)
    assert torchlie.check(twin, data, symmetry, **options).holds is False
    report = torchlie.audit(twin, data, "permutations", input_types=types, **options)
    assert [(one.layer, one.kind) for one in report.faults()] == [("middle", "order")]


@pytest.mark.parametrize("case", CASES)
def test_a_sound_model_passes_and_its_twin_fails(case):
    make, wiring = CASES[case]
    assert_told_apart(wiring, make(), batch_size=3)


def test_the_arguments_of_a_layer_as_a_tuple():
    graph, pair, matrix = typed()[0], bipartite()[0], sparse(plain())[0]
    types = ("invariant", None)
    assert_told_apart(
        across_types, (graph.x_dict, graph.edge_index_dict), ({"drug": "invariant"}, None)
    )
    assert_told_apart(
        lambda self, x, edges: across_sides(self, *x, edges),
        ((pair.x_s, pair.x_t), pair.edge_index),
        (types, None),
    )
    assert_told_apart(
        lambda self, x, adjacency: self.gcn(self.middle(x), adjacency),
        (matrix.x, matrix.adj_t),
        types,
    )


def assert_same(got, wanted):
    got, wanted = ({p: x.to_dense() for p, x, _ in find_tensors(one)} for one in (got, wanted))
    assert got.keys() == wanted.keys()
    assert [path for path in got if not torch.equal(got[path], wanted[path])] == []


@pytest.mark.parametrize("is_stale", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: plain(num_nodes=int, face=lambda n: torch.randint(n, (3, 5))),
        lambda: sparse(plain()),
        lambda: sparse(typed()),
        typed,
        bipartite,
        with_reverse,
    ],
)
def test_batches_are_cut_and_joined_as_their_graphs_would_be_collated(make, is_stale):
    graphs, followed = make(), ["x", "x_s", "x_t", "edge_attr"]
    whole, *parts = (
        collated(graphs[part], follow_batch=followed)
        for part in (slice(5), slice(1), slice(1, 3), slice(3, 5))
    )
    if is_stale:
        whole._slice_dict = {}
    batch = as_batch(whole)
    cut = [batch.take(part) for part in (slice(1), slice(1, 3), slice(3, 5))]
    for got, wanted in zip((*cut, cut[0].join(cut[1:])), (*parts, whole), strict=True):
        assert_same(with_matrices(got.item), wanted)
        assert (len(got), got.item.num_graphs) == (wanted.num_graphs,) * 2
        if "num_nodes" in wanted:
            assert got.item.num_nodes == wanted.num_nodes


def test_a_recurrence_over_sorted_neighbours_minds_their_numbers():
    graph = plain()[0].sort(sort_by_row=False)
    model = SAGEConv(4, 3, aggr=aggr.LSTMAggregation(4, 4))
    other = graph.subgraph(order := torch.randperm(7)).sort(sort_by_row=False)
    wanted = model(graph.x, graph.edge_index)[order]
    assert not torch.allclose(model(other.x, other.edge_index), wanted, atol=1e-3)
    options = {"forward": lambda model, data: model(data.x, data.edge_index)}
    assert torchlie.check(model, graph, SHUFFLES, **options).holds is False
    assert {one.kind for one in torchlie.audit(model, graph, **options).faults()} == {"order"}


@pytest.mark.parametrize("types", [None, {"drug": {"pos": "points"}, "site": {"pos": "points"}}])
def test_nodes_of_every_type_turn_together(types):
    graphs = typed()
    for store in (store for graph in graphs for store in graph.node_stores):
        store.pos = torch.randn(store.num_nodes, 3)

    def wiring(self, data):
        source, target = data["binds"].edge_index
        return self.length(data["drug"].pos[source] - data["site"].pos[target])

    symmetry, loader = torchlie.Symmetry("E(3)", types, "invariant"), DataLoader(graphs, 3)
    for power, holds in ((2, True), (1, False)):
        model = Wired(wiring, length=Function(lambda v, power=power: v.norm(power, 1, True)))
        assert torchlie.check(model, loader, symmetry).holds is holds
        faults = torchlie.audit(model, loader, "E(3)", input_types=types).faults()
        assert [one.layer for one in faults] == ([] if holds else ["length"])


def test_reversed_edges_are_sorted_in_an_order_of_their_own():
    def wiring(self, data):
        site, drug = data["rev_binds"].edge_index
        return self.middle(data["site"].x)[site] * data["drug"].x[drug]

    batch = collated([ToUndirected()(one).sort() for one in typed()])
    assert torchlie.check(network(wiring, nn.Tanh()), batch, SHUFFLES).holds
    twin = network(wiring, Function(lambda x: x.cumsum(0)))
    assert torchlie.check(twin, batch, SHUFFLES).holds is False


def test_a_graph_may_lack_a_type_of_nodes():
    graphs = typed()
    graphs[0] = graphs[0].subgraph({"drug": torch.zeros(7, dtype=torch.bool)})
    batch = as_batch(whole := collated(graphs))
    assert_same(batch.take(slice(1)).join([batch.take(slice(1, 5))]).item, whole)
    assert_told_apart(hetero, whole)
    with pytest.raises(ValueError, match=r"some nodes in input\[drug\]\[x\]"):
        torchlie.check(network(hetero, nn.Tanh()), whole, SHUFFLES, batch_size=1)


def test_what_cannot_be_permuted_is_refused():
    source, target = links(6, 6)
    refused = {
        "a row for each node.*TemporalData": TemporalData(
            source, target, torch.arange(23), torch.randn(23, 4)
        ),
        r"which nodes input\[edge_index\] names": Data(torch.randn(6, 4), links(6, 30)),
        r"input\[extra\] to be dense": Data(torch.randn(6, 4), extra=torch.eye(6).to_sparse()),
    }
    for words, data in refused.items():
        with pytest.raises(ValueError, match=words):
            torchlie.check(lambda data: data.x, data, SHUFFLES)
