"""The cost of audits in three dimensions, in forward passes of models that others wrote.

python scripts/benchmark_solid.py [--only NAME] [--repeats 3] [--faults]
python scripts/benchmark_solid.py --memory

MACE is included where it can be imported.
"""

import argparse
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

sys.path.insert(0, str(Path(__file__).parents[1]))
import torchlie
from scripts.benchmark_audit import in_passes
from tests.auditing.cubes import Round
from tests.auditing.models import Function
from tests.auditing.solids import plant_in_dimenet, radius_graph, triplets

# All of G2 that has five atoms or more.
_MOLECULES = 100


class Case(NamedTuple):
    """`plant` puts a fault into the model, and returns the name of the layer to blame."""

    model: nn.Module
    inputs: Any
    types: dict[str, Any]
    plant: Callable[[], str]


def follow_with(model: nn.Module, name: str, fault: nn.Module) -> str:
    parent, _, child = name.rpartition(".")
    layer = model.get_submodule(name)
    model.get_submodule(parent).add_module(child, Followed(layer, fault))
    return f"{name}.fault"


class Followed(nn.Module):
    def __init__(self, layer: nn.Module, fault: nn.Module) -> None:
        super().__init__()
        self.layer, self.fault = layer, fault

    def forward(self, *inputs: Any) -> Any:
        return self.fault(self.layer(*inputs))


def molecules() -> dict[str, torch.Tensor]:
    from examples.audit_potential import molecules

    return molecules(_MOLECULES)


def e3nn_potential() -> Case:
    from examples.audit_potential import TYPES, Potential

    model = Potential(16, 2, 2)
    plant = partial(follow_with, model, "network.layers.0.second", nn.Tanh())
    return Case(model, molecules(), TYPES, plant)


def egnn() -> Case:
    from egnn_pytorch import EGNN_Network

    model = EGNN_Network(depth=3, dim=32, num_tokens=21, num_nearest_neighbors=8, norm_coors=True)
    inputs = torch.randint(21, (16, 256)), torch.randn(16, 256, 3)
    plant = partial(follow_with, model, "layers.1.1.coors_norm", nn.ReLU())
    return Case(model, inputs, {"input_types": (None, "points")}, plant)


def _on_atoms(model: nn.Module, module: Any) -> Case:
    """With neighbour lists in plain torch, where PyTorch Geometric wants compiled extras."""
    module.radius_graph, module.triplets = radius_graph, triplets

    def plant() -> str:
        model.stretch = Function(lambda positions: positions * torch.tensor([1, 1, 0.9]))
        model.register_forward_pre_hook(lambda _, x: (x[0], model.stretch(x[1]), x[2]))
        return "stretch"

    data, types = molecules(), {"input_types": (None, "points", None)}
    return Case(model, (data["z"], data["pos"], data["batch"]), types, plant)


def schnet() -> Case:
    from torch_geometric.nn.models import SchNet, schnet

    return _on_atoms(SchNet(), schnet)


def dimenet() -> Case:
    from torch_geometric.nn.models import DimeNet, dimenet

    model = DimeNet(32, 1, 2, 4, 3, 3, output_initializer="glorot_orthogonal")
    return _on_atoms(model, dimenet)._replace(plant=partial(plant_in_dimenet, model))


def mace() -> Case:
    import numpy as np
    from e3nn import o3
    from mace import modules

    block = modules.interaction_classes["RealAgnosticResidualInteractionBlock"]
    model = modules.MACE(
        r_max=3.0,
        num_bessel=8,
        num_polynomial_cutoff=5,
        max_ell=2,
        interaction_cls=block,
        interaction_cls_first=block,
        num_interactions=2,
        num_elements=18,
        hidden_irreps=o3.Irreps("32x0e+32x1o"),
        MLP_irreps=o3.Irreps("16x0e"),
        atomic_energies=np.linspace(-1, -9, 18),
        avg_num_neighbors=6,
        atomic_numbers=list(range(18)),
        correlation=3,
        gate=nn.functional.silu,
    )
    data = molecules()
    edges, sizes = data["edge_index"].shape[1], data["batch"].bincount()
    inputs = {
        "positions": data["pos"],
        "node_attrs": nn.functional.one_hot(data["z"], 18).float(),
        "edge_index": data["edge_index"],
        "batch": data["batch"],
        "ptr": nn.functional.pad(sizes.cumsum(0), (1, 0)),
        "shifts": torch.zeros(edges, 3),
        "unit_shifts": torch.zeros(edges, 3),
        "cell": torch.zeros(3 * len(sizes), 3),
    }
    types = {
        "input_types": {"positions": "points", "shifts": "vectors", "cell": "vectors"},
        "output_types": {"energy": "invariant", "forces": "vectors"},
    }
    return Case(model, inputs, types, partial(follow_with, model, "products.0.linear", nn.Tanh()))


def row(case: Case, repeats: int, faults: bool) -> str:
    model, inputs, types, plant = case

    def forward() -> None:
        with torch.set_grad_enabled("output_types" in types):  # forces need a graph
            model(*inputs) if isinstance(inputs, tuple) else model(dict(inputs))

    model.eval()
    for _ in range(3):  # TorchScript optimises in its first calls
        forward()
    groups = "E(3)", "permutations"
    audits = (partial(torchlie.assert_equivariant, model, inputs, g, **types) for g in groups)
    cells = [f"{in_passes(audit, forward, repeats):.1f}" for audit in audits]
    if faults:
        planted, blamed = plant(), []

        def audit() -> None:
            blamed.extend(f.layer for f in torchlie.audit(model, inputs, "E(3)", **types).faults())

        cells.append(f"{in_passes(audit, forward, 1):.0f}")
        cells.append("yes" if set(blamed) == {planted} else f"no: {blamed}")
    return " | ".join(cells)


def memory() -> None:
    model = nn.Sequential(
        Round(1, 32), nn.ReLU(), Round(32, 32, stride=2), nn.ReLU(), Round(32, 32)
    )
    print(torchlie.audit(model, torch.randn(8, 1, 64, 64, 64), "full octahedral").finding)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def main() -> None:
    cases = {"e3nn": e3nn_potential, "EGNN": egnn, "SchNet": schnet, "DimeNet": dimenet}
    cases |= {"MACE": mace} if find_spec("mace") else {}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=cases, nargs="+")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--faults", action="store_true", help="audit again with a planted fault")
    parser.add_argument("--memory", action="store_true", help="audit 64³ voxels, 32 channels")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.memory:
        return memory()
    titles = ["Model", "E(3)", "Permutations", *["With a fault", "Blamed rightly"] * options.faults]
    print(f"| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for name in options.only or cases:
        torch.manual_seed(0)
        print(f"| {name} | {row(cases[name](), options.repeats, options.faults)} |", flush=True)
    return None


if __name__ == "__main__":
    main()
