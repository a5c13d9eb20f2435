"""Point sets, graphs, small models of them, and direct checks that owe nothing to the audit."""

import torch
from scipy.spatial.transform import Rotation
from torch import nn

import torchlie
from tests.auditing.models import Function, chain


def clouds(count=6, points=7, dim=3, seed=0):
    return torch.randn(count, points, dim, generator=torch.Generator().manual_seed(seed))


def graphs(sizes=(5, 7, 4, 6), seed=0):
    """A dict with every pair of a graph's nodes as an edge."""
    generator = torch.Generator().manual_seed(seed)
    batch = torch.repeat_interleave(torch.tensor(sizes))
    pairs = (batch[:, None] == batch) & ~torch.eye(len(batch), dtype=torch.bool)
    return {
        "pos": torch.randn(len(batch), 3, generator=generator),
        "z": torch.randint(1, 9, (len(batch),), generator=generator),
        "batch": batch,
        "edge_index": pairs.nonzero().T,
    }


def rotation(seed=1):
    return torch.tensor(Rotation.random(random_state=seed).as_matrix(), dtype=torch.float32)


def about(axis, radians=1.0):
    vector = radians * torch.tensor(axis, dtype=torch.float64) / torch.tensor(axis).double().norm()
    return torch.tensor(Rotation.from_rotvec(vector.numpy()).as_matrix(), dtype=torch.float32)


MIRROR = torch.diag(torch.tensor([1.0, -1, 1]))
SHIFT = torch.tensor([0.4, 1.1, -0.7])


def gap(got, wanted):
    """The relative difference; below 1e-4 it is rounding."""
    return float(((got - wanted).norm() / wanted.norm()).detach())


def vector_gap(model, points, matrix):
    return gap(model(points @ matrix.T), model(points) @ matrix.T)


def at_fault(report, group=None):
    return [(fault.layer, fault.kind) for fault in report.faults(group)]


def passes(model, inputs, group, **options):
    return torchlie.assert_equivariant(model, inputs, group, **options)


class Lift(nn.Module):
    """Points (B, N, d) to vectors (B, N, channels, d), which no translation changes."""

    def __init__(self, channels=4):
        super().__init__()
        self.widths = nn.Parameter(torch.linspace(0.1, 1, channels))

    def forward(self, points):
        offsets = points[:, :, None] - points[:, None]
        weights = torch.exp(-offsets.square().sum(-1, keepdim=True) * self.widths)
        return torch.einsum("bijc,bijd->bicd", weights, offsets)


class Mix(nn.Module):
    """Mixes whole vectors, and scales each by a function of its length."""

    def __init__(self, channels=4):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(channels, channels) / channels**0.5)

    def forward(self, vectors):
        mixed = self.weight @ vectors
        return mixed * (0.5 + torch.tanh(mixed.norm(dim=-1, keepdim=True)))


def vector_network(middle=None, later=None):
    """With the layers `middle` and `later` between sound ones."""
    return chain(
        lift=Lift(),
        first=Mix(),
        middle=middle or Mix(),
        second=Mix(),
        later=later or Mix(),
        last=Mix(),
    )


def with_cross_product():
    return Function(lambda v: v + torch.linalg.cross(v, v.roll(1, -2)))


class Potential(nn.Module):
    """Energies of graphs from their edges' lengths, and forces by autograd."""

    def __init__(self, edge=None, node=None):
        super().__init__()
        self.embed = nn.Embedding(9, 8)
        self.offsets = edge or Function(lambda offsets: 0.5 * offsets)
        self.radial = nn.Sequential(nn.Linear(1, 8), nn.SiLU())
        self.node = node or nn.Linear(8, 8)
        self.head = nn.Linear(8, 1)

    def edges(self, data):
        source, target = data["edge_index"]
        return source, target, data["pos"][source] - data["pos"][target]

    def forward(self, data):
        positions = data["pos"].requires_grad_()
        source, target, offsets = self.edges(data)
        features = self.embed(data["z"])
        lengths = self.offsets(offsets).norm(dim=-1, keepdim=True)
        features = features.index_add(0, target, features[source] * self.radial(lengths))
        energies = self.head(torch.tanh(self.node(features) / 4))[:, 0]
        energy = energies.new_zeros(int(data["batch"].max()) + 1).index_add(
            0, data["batch"], energies
        )
        (gradient,) = torch.autograd.grad(energy.sum(), positions, create_graph=True)
        return {"energy": energy, "forces": -gradient}


POTENTIAL_TYPES = {
    "input_types": {"pos": "points"},
    "output_types": {"energy": "invariant", "forces": "vectors"},
}


def radius_graph(positions, r, batch, **_):
    near = (positions[:, None] - positions).norm(dim=-1) < r
    return (near & (batch[:, None] == batch)).fill_diagonal_(False).nonzero().T


def triplets(edge_index, num_nodes):
    """Every path k → j → i with k ≠ i, in the form that DimeNet takes."""
    j, i = edge_index
    arriving = i.bincount(minlength=num_nodes)
    ji = torch.repeat_interleave(arriving[j])
    among = torch.arange(len(ji)) - (arriving[j].cumsum(0) - arriving[j])[ji]
    kj = i.argsort(stable=True)[(arriving.cumsum(0) - arriving)[j[ji]] + among]
    ji, kj = (edges[i[ji] != j[kj]] for edges in (ji, kj))
    return i, j, i[ji], j[ji], j[kj], kj, ji


def plant_in_dimenet(model):
    """Its first block's messages also get each edge's extent along the axes. Returns the layer.

    All that DimeNet's own layers are given is invariant, so the fault needs the positions.
    """
    block, seen = model.interaction_blocks[0], {}
    model.register_forward_pre_hook(lambda _, inputs: seen.update(inputs=inputs))

    def with_extent(messages):
        _, positions, batch = seen["inputs"]
        source, target = radius_graph(positions, model.cutoff, batch)
        return messages + (positions[source] - positions[target]).abs().sum(-1, keepdim=True)

    block.lin_ji = chain(layer=block.lin_ji, fault=Function(with_extent))
    return "interaction_blocks.0.lin_ji.fault"


def singles(sizes=(5, 7, 4, 6, 5)):
    """PyTorch Geometric's graphs. It is slow to import."""
    from torch_geometric.data import Data

    parts = (graphs([size], seed) for seed, size in enumerate(sizes))
    return [Data(pos=one["pos"], z=one["z"], edge_index=one["edge_index"]) for one in parts]
