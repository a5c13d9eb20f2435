"""What an audit costs, in forward passes over the same inputs, and its peak memory.

    python scripts/benchmark_audit.py [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

import torchlie

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples import networks

# Forward passes are timed for about this long, before each call and after it.
FORWARD_SECONDS = 0.5
# A call is timed again while less than this has been spent on it.
CALL_SECONDS = 10


def digits(count: int = 32) -> Tensor:
    return networks.load_digits(33)[0][:count]


def pretrained(name: str) -> tuple[nn.Module, Tensor]:
    from examples.audit_pretrained import load_model, photographs

    return load_model(name), photographs(8)


CASES: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "c8": lambda: (networks.SteerableCNN("C8", (8, 16, 16)), digits()),
    "c8-small": lambda: (networks.SteerableCNN("C8"), digits()),
    "c8-small-320": lambda: (networks.SteerableCNN("C8"), digits(320)),
    "c4-plain": lambda: (networks.plain_c4_cnn((8, 16, 16), kernel=5), digits()),
    "cnn": lambda: (networks.ordinary_cnn((32, 64, 128)), digits()),
    "cnn-small": lambda: (networks.ordinary_cnn(), digits()),
    "cnn-202": lambda: (networks.ordinary_cnn(), torch.rand(4, 1, 202, 202)),
    "cnn-640": lambda: (networks.ordinary_cnn(), torch.rand(4, 1, 640, 640)),
    "resnet-50": lambda: pretrained("microsoft/resnet-50"),
    "dinov2-small": lambda: pretrained("facebook/dinov2-small"),
}


def clock() -> float:
    """On one thread, processor time, which other programs do not disturb."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def in_passes(call: Callable[[], Any], forward: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of `call` over that of `forward`. They take turns, and so share any load."""

    def seconds(function: Callable[[], Any], times: int) -> float:
        start = clock()
        for _ in range(times):
            function()
        return (clock() - start) / times

    times = max(1, round(FORWARD_SECONDS / seconds(forward, 1)))
    forwards = [seconds(forward, times)]
    calls: list[float] = []
    while len(calls) < repeats and sum(calls) < CALL_SECONDS:
        calls.append(seconds(call, 1))
        forwards.append(seconds(forward, times))
    return median(2 * one / sum(forwards[at : at + 2]) for at, one in enumerate(calls))


def measure(name: str) -> None:
    torch.manual_seed(0)
    model, images = CASES[name]()
    # Imports are paid once in a process, so they are kept out of the ratio.
    torchlie.audit(nn.Conv2d(1, 2, 3), torch.rand(4, 1, 9, 9))
    model.eval()
    passed = False

    @torch.no_grad()
    def forward() -> None:
        for batch in images.split(64):  # as the audit does
            model(batch)

    def test() -> None:
        nonlocal passed
        with suppress(AssertionError):
            torchlie.assert_equivariant(model, images, "C4", progress=False)
            passed = True

    tested = in_passes(test, forward)
    audited = in_passes(partial(torchlie.audit, model, images, progress=False), forward)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    cells = f"{'passes' if passed else 'fails'} | {tested:.1f} | {audited:.0f} | {gigabytes:.2f} GB"
    print(f"| {name} | {len(images)} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if options.here:
        measure(options.cases[0])
        return
    print("| Case | Inputs | C4 | `assert_equivariant` | `audit` | Peak memory |")
    print("|---|---|---|---|---|---|", flush=True)
    for name in options.cases or CASES:
        subprocess.run([sys.executable, __file__, "--here", name], check=True)


if __name__ == "__main__":
    main()
