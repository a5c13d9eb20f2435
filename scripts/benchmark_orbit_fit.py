"""Whether orbit_fit orders networks by their symmetry: ordinary < C4 < C8 < SO(2).

python scripts/benchmark_orbit_fit.py [--seeds 200 201 ...]
"""

import argparse
import sys
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

import torchlie

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples import networks

FAMILIES = ("ordinary", "C4", "C8", "SO(2)")
LAYERS = ("block3.relu", "head")
FIELDS = (4, 4, 4)


def build(family: str) -> nn.Module:
    if family == "ordinary":
        return networks.ordinary_cnn([4 * count for count in FIELDS])
    return networks.SteerableCNN(family, FIELDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(200, 210)))
    seeds = parser.parse_args().seeds
    images, labels = networks.load_digits(29)

    fits: defaultdict[tuple[str, str], list[list[float]]] = defaultdict(list)
    for seed in tqdm(seeds, disable=None):
        for state in ("untrained", "trained"):
            reports = []
            for family in FAMILIES:
                torch.manual_seed(seed)
                model = build(family)
                if state == "trained":
                    networks.train(model, images[:600], labels[:600])
                reports.append(torchlie.audit(model, images[-32:], orbits=False))
            for layer in LAYERS:
                fits[layer, state].append([report[layer].orbit_fit for report in reports])

    print(f"| Layer | Weights | {' | '.join(FAMILIES)} | Seeds in order |\n{'|---' * 7}|")
    for (layer, state), rows in sorted(fits.items()):
        ranges = (f"{min(some):.3f}–{max(some):.3f}" for some in zip(*rows, strict=True))
        ordered = sum(all(a < b for a, b in pairwise(row)) for row in rows)
        print(f"| {layer} | {state} | {' | '.join(ranges)} | {ordered} of {len(rows)} |")


if __name__ == "__main__":
    main()
