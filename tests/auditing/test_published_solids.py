"""e3nn's declarations, and models in three dimensions that others wrote."""

import e3nn
import pytest
import torch
from e3nn import nn as e3
from e3nn import o3
from e3nn.nn.models.gate_points_2101 import Network
from e3nn.nn.models.v2106.gate_points_networks import SimpleNetwork
from egnn_pytorch import EGNN, EGNN_Network
from torch import nn
from torch_geometric.nn.models import DimeNet, SchNet, dimenet, schnet

import torchlie
from examples import audit_potential
from tests.auditing.models import Function, Wired, chain
from tests.auditing.solids import (
    at_fault,
    clouds,
    gap,
    graphs,
    passes,
    plant_in_dimenet,
    radius_graph,
    rotation,
    triplets,
)
from torchlie.symmetry.groups.solid import Rotation
from torchlie.symmetry.types.e3nn import read_irreps

# Untrained, these models have layers that give the same for every input.
pytestmark = pytest.mark.filterwarnings("ignore:Constant layers")


@pytest.fixture(autouse=True)
def _uncompiled(request):
    """Compiling takes e3nn most of the time, so only the tests that ask for it do."""
    before = e3nn.get_optimization_defaults()
    if "compiled" not in request.node.name:
        e3nn.set_optimization_defaults(jit_mode="eager", optimize_einsums=False)
    yield
    e3nn.set_optimization_defaults(**before)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("spelling", ["2x0e+0o+1o+2x1e+2e+3o+4e+5o+6e", "90x1o+8x2e"])
def test_irreps_turn_as_in_e3nn(spelling, inverted):
    element, irreps = Rotation((1, -2, 0.5), 77, inverted), o3.Irreps(spelling)
    ours = read_irreps(irreps).representation(element).to_dense()
    assert torch.allclose(ours, irreps.D_from_matrix(element.matrix), atol=1e-5)


def harmonics(order=(0, 1, 2)):
    return Function(lambda p: o3.spherical_harmonics([0, 1, 2], p[..., order], False))


def test_a_compiled_layer_of_e3nn_takes_the_type_that_it_declares():
    layer = o3.Linear("3x0e+3x1o+2x2e", "2x2e+3x0e+2x1o")
    report = passes(layer, layer.irreps_in.randn(32, -1), "O(3)")
    assert [(one.name, one.irreps) for one in report] == [("", "3x0e+2x1o+2x2e")]
    assert report.skipped == {}


def test_only_the_irreps_that_the_inputs_excite_are_counted():
    model = chain(harmonics=harmonics(), widen=o3.Linear("0e+1o+2e", "4x0e+4x1o+4x1e"))
    assert torchlie.audit(model, clouds(), "O(3)")["widen"].irreps == "1x0e+1x1o"


@pytest.mark.parametrize("spell", [str, o3.Irreps])
def test_irreps_as_types(spell):
    product = o3.FullTensorProduct("1o", "1o")
    model = Function(lambda a, b: product(a, b) * 1)
    inputs, types = (torch.randn(16, 3), torch.randn(16, 3)), (spell("1o"), spell("1x1o"))
    passes(model, inputs, "O(3)", input_types=types, output_types=spell("0e + 1e + 2e"))
    with pytest.raises(AssertionError, match="not obeyed"):
        passes(model, inputs, "O(3)", input_types=types, output_types=spell("0e + 1o + 2e"))


def test_components_in_the_order_y_z_x_disobey_the_declared_type():
    model = chain(harmonics=harmonics((1, 2, 0)), mix=o3.Linear("0e+1o+2e", "1o"))
    assert gap(model(clouds() @ rotation().T), model(clouds()) @ rotation().T) > 0.1
    [fault] = torchlie.audit(model, clouds(), "O(3)").faults()
    assert (fault.kind, fault.between) == ("field type", ("harmonics", "mix"))
    assert "is not obeyed" in fault.cause


def test_a_nonlinearity_on_a_coarse_spherical_grid_is_approximate():
    irreps = o3.Irreps("0e+1o+2e")
    model = chain(
        harmonics=harmonics(),
        act=e3.S2Activation(irreps, torch.tanh, 8),
        mix=o3.Linear(irreps, irreps),
    )
    turn = irreps.D_from_matrix(rotation())
    direct = gap(model[:2](clouds() @ rotation().T), model[:2](clouds()) @ turn.T)
    [fault] = torchlie.audit(model, clouds(), "SO(3)").faults()
    assert (fault.layer, fault.kind) == ("act", "approximate")
    assert direct / 2 < max(fault.breaks.values()) < 2 * direct


def test_such_a_nonlinearity_written_by_hand():
    grid = o3.spherical_harmonics([0, 1, 2], torch.randn(150, 3), True, "component")
    act = Function(lambda x: torch.tanh(0.1 * x @ grid.T) @ torch.linalg.pinv(grid).T)
    model = chain(harmonics=Function(lambda p: harmonics()(p / p.norm(2, -1, True))), act=act)
    assert at_fault(torchlie.audit(model, clouds(), "SO(3)")) == [("act", "pointwise")]


def gated():
    return Network(
        None, "4x0e+2x0o+3x1o+2x1e+2x2e", "0e+1o", None, "0e+1o+2e", 2, 3.0, 4, 1, 8, 4, 5
    )


def after(layer, fault):
    return chain(layer=layer, fault=fault)


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_e3nns_gated_network(group):
    model, data = gated(), {key: graphs()[key] for key in ("pos", "batch")}
    report = passes(model, data, group)
    if group == "E(3)":
        assert report["layers.1.second"].irreps == "4x0e+2x1e+3x1o+2x2e"
    fault = nn.Tanh() if group == "E(3)" else Function(lambda x: x.cumsum(0))
    model.layers[0].second = after(model.layers[0].second, fault)
    assert [one.layer for one in torchlie.audit(model, data, group).faults()] == [
        "layers.0.second.fault"
    ]


def test_e3nns_simple_network_with_vectors_as_input_and_two_faults():
    model = SimpleNetwork("2x0e+1o", "0e+1o", 3.0, 4, 5, mul=1, layers=2, lmax=1)
    # More than 25 nodes, where `torch.cdist` leaves self-edges that come and go.
    data = graphs((9, 8, 7, 8))
    data = {"pos": data["pos"], "batch": data["batch"], "x": torch.randn(32, 5)}
    types = {"input_types": {"pos": "points", "x": model.irreps_in}, "output_types": "0e+1o"}
    passes(model, data, "E(3)", **types)
    for block in model.mp.layers[:2]:
        block.second = after(block.second, nn.LayerNorm(block.second.irreps_out.dim))
    assert at_fault(torchlie.audit(model, data, "E(3)", **types)) == [
        (f"mp.layers.{index}.second.fault", "normalisation") for index in (0, 1)
    ]


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
@pytest.mark.parametrize("neighbours", [0, 5])
def test_egnn(group, neighbours):
    model = EGNN_Network(
        depth=2, dim=8, num_tokens=9, num_nearest_neighbors=neighbours, norm_coors=True
    )
    mask = torch.arange(7) < torch.tensor([7, 5, 4, 6, 7, 5])[:, None]
    inputs = (torch.randint(9, (6, 7)), clouds() * mask[..., None], None, None, mask)
    types = {"input_types": (None, "points"), "output_types": ("invariant", "points")}
    passes(model, inputs, group, **types)
    fault = nn.Tanh() if group == "E(3)" else Function(lambda x: x.cumsum(1))
    model.layers[0][1].coors_norm = fault
    report = torchlie.audit(model, inputs, group, **types)
    assert [one.layer for one in report.faults()] == ["layers.0.1.coors_norm"]


def test_one_layer_of_egnn():
    inputs = (torch.randn(6, 7, 16), clouds())
    passes(EGNN(dim=16), inputs, "E(3)", input_types=("invariant", "points"))


@pytest.fixture
def molecules(monkeypatch):
    """With neighbour lists in plain torch, where PyTorch Geometric wants compiled extras."""
    for module in (schnet, dimenet):
        monkeypatch.setattr(module, "radius_graph", radius_graph)
    monkeypatch.setattr(dimenet, "triplets", triplets)
    return tuple(graphs()[key] for key in ("z", "pos", "batch"))


TYPES = {"input_types": (None, "points", None), "output_types": "invariant"}


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_schnet(molecules, group):
    def along_the_axes(positions, batch):
        source, target = edges = radius_graph(positions, 3.0, batch)
        return edges, (positions[source] - positions[target]).abs().sum(-1)

    model = SchNet(8, 8, 2, 6, cutoff=3.0)
    passes(model, molecules, group, **TYPES)
    if group == "E(3)":
        model.interaction_graph, faulty = Function(along_the_axes), "interaction_graph"
    else:
        model.lin1, faulty = after(model.lin1, Function(lambda x: x.cumsum(0))), "lin1.fault"
    report = torchlie.audit(model, molecules, group, **TYPES)
    assert [fault.layer for fault in report.faults()] == [faulty]


def test_dimenet(molecules):
    model = DimeNet(8, 1, 1, 2, 2, 2, cutoff=3.0, output_initializer="glorot_orthogonal")
    for group in ("E(3)", "permutations"):
        passes(model, molecules, group, **TYPES)

    def wiring(self, z, positions, batch):
        return self.net(z, self.squash(positions), batch)

    squashed = Wired(wiring, squash=Function(lambda p: p * torch.tensor([1, 1, 0.9])), net=model)
    report = torchlie.audit(squashed, molecules, "SO(3)", **TYPES)
    assert (at_fault(report), report[""].symmetry) == ([("squash", "axis")], "SO(2) about z")


@pytest.mark.parametrize("group", ["E(3)", "permutations"])
def test_a_fault_inside_dimenet(molecules, group):
    model = DimeNet(8, 2, 1, 2, 2, 2, cutoff=3.0, output_initializer="glorot_orthogonal")
    if group == "E(3)":
        faulty = plant_in_dimenet(model)
    else:
        block, faulty = model.output_blocks[1], "output_blocks.1.lins.0.fault"
        block.lins[0] = after(block.lins[0], Function(lambda x: x.cumsum(0)))
    report = torchlie.audit(model, molecules, group, **TYPES)
    assert [fault.layer for fault in report.faults()] == [faulty]


def test_the_example_on_real_molecules(tmp_path, capsys):
    audit_potential.main(["--quick", "--output", str(tmp_path)])
    sound, _, faulty = capsys.readouterr().out.partition("With a LayerNorm")
    assert "equivariant to E(3)" in sound and "equivariant to permutations" in sound
    assert "At fault: `network.layers.0.second.1`" in faulty
    assert (tmp_path / "audit_potential.html").stat().st_size
