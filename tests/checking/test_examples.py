"""Stated symmetries, and other libraries' networks."""

import pytest
import torch

from tests.symmetry.examples import EXAMPLES
from torchlie import Symmetry, check


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_exact_model_passes_and_its_twin_fails(example, seed):
    torch.manual_seed(seed)
    symmetry, data, exact, slipped = example()
    assert check(exact, data, symmetry, seed=seed).holds
    assert check(slipped, data, symmetry, seed=seed).holds is False


@pytest.mark.filterwarnings("ignore")
def test_a_steerable_network():
    from e2cnn import gspaces, nn

    space = gspaces.Rot2dOnR2(8)
    scalar, hidden = (
        nn.FieldType(space, 2 * [one]) for one in (space.trivial_repr, space.regular_repr)
    )
    layers = nn.R2Conv(scalar, hidden, 5, padding=2), nn.ReLU(hidden), nn.R2Conv(hidden, hidden, 3)
    model, x = nn.SequentialModule(*layers), torch.randn(8, 2, 17, 17)
    assert check(model, x, Symmetry("C4", "image", hidden)).holds
    assert check(model, x, Symmetry("C8", "image", hidden), tolerance=0.3).holds
    assert check(model, x, Symmetry("C4", "image", "image")).holds is False


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensor_products_on_real_molecules(dtype):
    from ase.collections import g2
    from e3nn import o3
    from torch_geometric.data import Batch, Data

    harmonics = o3.Irreps.spherical_harmonics(3)
    product = o3.FullyConnectedTensorProduct(harmonics, harmonics, "2x0e+1x1o+1x2e").to(dtype)

    def model(data):
        source, target = data.edge_index
        edges = o3.spherical_harmonics(harmonics, data.pos[source] - data.pos[target], True)
        nodes = edges.new_zeros(len(data.pos), harmonics.dim).index_add(0, target, edges)
        return product(nodes, nodes)

    molecules = [g2[name] for name in ("H2O", "NH3", "CH4", "C6H6", "CH3OH", "C2H6")]
    data = Batch.from_data_list(
        [
            Data(
                pos=torch.tensor(one.positions, dtype=dtype),
                edge_index=(1 - torch.eye(len(one))).nonzero().T,
            )
            for one in molecules
        ]
    )
    assert check(model, data, Symmetry("E(3)", outputs="2x0e+1x1o+1x2e")).holds
    assert check(model, data, Symmetry("E(3)", outputs="2x0e+1x1e+1x2e")).holds is False
