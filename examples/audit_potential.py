"""Audit an interatomic potential on real molecules, the G2 set that comes with ase.

python examples/audit_potential.py [--quick] [--output outputs]

The potential is one of e3nn's own networks, untrained, with forces by autograd. It is audited as it
is, and then with a LayerNorm on its features, which is a common slip.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from ase.collections import g2
from e3nn import o3
from e3nn.math import soft_one_hot_linspace
from e3nn.nn.models.v2106.gate_points_message_passing import MessagePassing
from torch import Tensor, nn

import torchlie

CUTOFF, RADIAL, ELEMENTS = 3.0, 6, 18
TYPES = {
    "input_types": {"pos": "points"},
    "output_types": {"energy": "invariant", "forces": "vectors"},
}


def molecules(count: int) -> dict[str, Tensor]:
    """One batch of G2's molecules of five atoms or more, with the pairs within the cutoff."""
    chosen = [atoms for atoms in g2 if len(atoms) >= 5][:count]
    positions = torch.cat([torch.tensor(atoms.positions) for atoms in chosen]).float()
    batch = torch.repeat_interleave(torch.tensor([len(atoms) for atoms in chosen]))
    near = (torch.cdist(positions, positions) < CUTOFF) & (batch[:, None] == batch)
    return {
        "pos": positions,
        "z": torch.cat([torch.tensor(atoms.numbers) for atoms in chosen]),
        "batch": batch,
        "edge_index": near.fill_diagonal_(False).nonzero().T,
    }


class Potential(nn.Module):
    def __init__(self, width: int, degree: int, depth: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(ELEMENTS, width)
        self.harmonics = o3.SphericalHarmonics(list(range(degree + 1)), normalize=True)
        hidden = o3.Irreps([(width, irrep) for _, irrep in self.harmonics.irreps_out])
        sequence = [f"{width}x0e", *[hidden] * depth, "0e"]
        self.network = MessagePassing(sequence, "0e", self.harmonics.irreps_out, [RADIAL, 16], 4)
        # e3nn starts each layer's messages at zero, where any network is equivariant.
        for name, weights in self.network.named_parameters():
            if ".alpha." in name:
                nn.init.normal_(weights)

    def forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        positions, (source, target) = data["pos"].requires_grad_(), data["edge_index"]
        offsets = positions[source] - positions[target]
        radial = soft_one_hot_linspace(offsets.norm(dim=1), 0, CUTOFF, RADIAL, "cosine", True)
        features, ones = self.embed(data["z"]), positions.new_ones(len(positions), 1)
        atomic = self.network(features, ones, source, target, self.harmonics(offsets), radial)
        energy = atomic.new_zeros(int(data["batch"].max()) + 1)
        energy = energy.index_add(0, data["batch"], atomic[:, 0])
        (gradient,) = torch.autograd.grad(energy.sum(), positions, create_graph=self.training)
        return {"energy": energy, "forces": -gradient}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="a tiny network on a few molecules")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for the page")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    data = molecules(6 if options.quick else 32)
    model = Potential(2, 1, 1) if options.quick else Potential(8, 2, 2)

    print(torchlie.assert_equivariant(model, data, "E(3)", **TYPES))
    print(torchlie.assert_equivariant(model, data, "permutations", **TYPES).finding)

    print("\nWith a LayerNorm after the first gate:")
    block = model.network.layers[0]
    block.second = nn.Sequential(block.second, nn.LayerNorm(block.second.irreps_out.dim))
    report = torchlie.audit(model, data, "E(3)", **TYPES)
    print(report.finding)
    options.output.mkdir(parents=True, exist_ok=True)
    print(f"Page: {report.save(options.output / 'audit_potential.html')}")


if __name__ == "__main__":
    main()
