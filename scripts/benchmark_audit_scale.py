"""How an audit's time and memory grow when its inputs are ten times as large.

python scripts/benchmark_audit_scale.py [CASE ...]

Each size runs in a forked process. Memory is its peak above what it held before the audit.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples import networks
from tests.auditing.models import Function, chain
from tests.auditing.solids import POTENTIAL_TYPES, Mix, Potential
from torchlie import audit

_NEIGHBOURS = 16


def images(count: int, size: int, group: str) -> Callable[[], Any]:
    model, inputs = networks.plain_c4_cnn((4, 4, 4)), torch.randn(count, 1, size, size)
    return partial(audit, model, inputs, group, orbits=False)


def points(count: int, group: str) -> Callable[[], Any]:
    def lift(clouds: torch.Tensor) -> torch.Tensor:
        offsets = (clouds - clouds.mean(1, keepdim=True))[:, :, None]
        return offsets * torch.cos(offsets.norm(dim=-1, keepdim=True) * torch.arange(4)[:, None])

    model = chain(lift=Function(lift), first=Mix(), second=Mix())
    return partial(audit, model, torch.randn(16, count, 3), group)


def graphs(count: int, nodes: int, group: str) -> Callable[[], Any]:
    """Each node is joined to the next few of its graph, so that the model is linear too."""
    batch = torch.arange(count).repeat_interleave(nodes)
    source = torch.arange(len(batch)).repeat_interleave(_NEIGHBOURS)
    steps = 1 + torch.arange(len(source)) % _NEIGHBOURS
    data = {
        "pos": torch.randn(len(batch), 3),
        "z": torch.randint(1, 9, (len(batch),)),
        "batch": batch,
        "edge_index": torch.stack([source, batch[source] * nodes + (source + steps) % nodes]),
    }
    return partial(audit, Potential(), data, group, **POTENTIAL_TYPES)


# Each takes the factor by which its inputs have grown.
CASES: dict[str, Callable[[int], Callable[[], Any]]] = {
    "images": lambda n: images(32 * n, 33, "C4"),
    "pixels": lambda n: images(16, round(32 * n**0.5) // 4 * 4 + 1, "C4"),
    "pixels-shifts": lambda n: images(16, round(64 * n**0.5), "shifts"),
    "points": lambda n: points(1024 * n, "E(3)"),
    "points-permutations": lambda n: points(1024 * n, "permutations"),
    "graphs": lambda n: graphs(128 * n, 24, "E(3)"),
    "graphs-permutations": lambda n: graphs(128 * n, 24, "permutations"),
    "nodes": lambda n: graphs(1, 3000 * n, "E(3)"),
    "nodes-permutations": lambda n: graphs(1, 3000 * n, "permutations"),
}


def measure(name: str, factor: int) -> tuple[float, float]:
    """Seconds and megabytes."""

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10

    torch.manual_seed(0)
    call = CASES[name](factor)
    held, start = peak(), time.process_time()
    call(progress=False)
    return time.process_time() - start, peak() - held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)  # a pool of threads does not survive a fork
    # Imports are paid once in a process, so they are kept out of the ratio.
    for warm in (images(4, 9, "C4"), graphs(2, 24, "E(3)")):
        warm()
    print("| Case | Time | At ten times | Ratio | Memory | At ten times | Ratio |")
    print("|---|---|---|---|---|---|---|")
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for name in names:
            (short, small), (long, large) = (pool.apply(measure, (name, n)) for n in (1, 10))
            times = f"{short:.2f} s | {long:.2f} s | {long / short:.1f}"
            sizes = f"{small:.0f} MB | {large:.0f} MB | {large / small:.1f}"
            print(f"| {name} | {times} | {sizes} |", flush=True)


if __name__ == "__main__":
    main()
