"""What an audit costs beside the forward passes that it makes.

    python scripts/benchmark_audit.py [CASE ...]
    python scripts/benchmark_audit.py --passes [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own. The forward time is that
of the same number of images, in batches of the same size, without hooks. With `--passes`, it is
that of one pass over the inputs.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

import torchlie

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples import networks

# Forward passes are timed for about this long, before the audit and after it.
FORWARD_SECONDS = 2


def digits(count: int = 32) -> Tensor:
    return networks.load_digits(33)[0][:count]


def pretrained(name: str) -> tuple[nn.Module, Tensor]:
    from examples.audit_pretrained import load_model, photographs

    return load_model(name), photographs()


CASES: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "c8": lambda: (networks.SteerableCNN("C8", (8, 16, 16)), digits()),
    "c8-small": lambda: (networks.SteerableCNN("C8"), digits()),
    "c8-small-512": lambda: (networks.SteerableCNN("C8"), digits(512)),
    "c4-plain": lambda: (networks.plain_c4_cnn((8, 16, 16), kernel=5), digits()),
    "cnn": lambda: (networks.ordinary_cnn((32, 64, 128)), digits()),
    "cnn-small": lambda: (networks.ordinary_cnn(), digits()),
    "resnet-50": lambda: pretrained("microsoft/resnet-50"),
    "dinov2-small": lambda: pretrained("facebook/dinov2-small"),
}


def clock() -> float:
    """On one thread, processor time, which other programs do not disturb."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


@torch.no_grad()
def seconds_per_image(model: nn.Module, batch: Tensor) -> float:
    model(batch)
    start, passes = clock(), 0
    while clock() - start < FORWARD_SECONDS:
        model(batch)
        passes += 1
    return (clock() - start) / (passes * len(batch))


def in_passes(call: Callable[[], Any], forward: Callable[[], Any], repeats: int) -> float:
    """The median time of `call` over that of `forward`. They take turns, and so share any load."""

    def seconds(function: Callable[[], Any], times: int) -> float:
        start = clock()
        for _ in range(times):
            function()
        return (clock() - start) / times

    times = max(1, round(FORWARD_SECONDS / 4 / seconds(forward, 1)))
    forwards, calls = [seconds(forward, times)], []
    for _ in range(repeats):
        calls.append(seconds(call, 1))
        forwards.append(seconds(forward, times))
    return median(2 * one / sum(forwards[at : at + 2]) for at, one in enumerate(calls))


def passes(names: list[str], repeats: int) -> None:
    print('| Case | `assert_equivariant(…, "C4")` | `audit` |\n|---|---|---|')
    for name in names:
        torch.manual_seed(0)
        model, images = CASES[name]()
        forward = torch.no_grad()(partial(model.eval(), images))
        audit = partial(torchlie.audit, model, images, progress=False)
        test = partial(torchlie.assert_equivariant, model, images, "C4", progress=False)
        tested = "fails" if audit().why_not("C4") else f"{in_passes(test, forward, repeats):.1f}"
        print(f"| {name} | {tested} | {in_passes(audit, forward, repeats):.1f} |", flush=True)


def measure(name: str) -> None:
    torch.manual_seed(0)
    model, images = CASES[name]()
    model.eval()
    # Imports are paid once in a process, so they are kept out of the ratio.
    torchlie.audit(nn.Conv2d(1, 2, 3), torch.rand(4, 1, 9, 9))
    sizes: list[int] = []

    def count(_: nn.Module, inputs: tuple[Any, ...]) -> None:
        sizes.append(len(inputs[0]))

    before = seconds_per_image(model, images[:64])
    with model.register_forward_pre_hook(count):
        start = clock()
        report = torchlie.audit(model, images, progress=False)
        seconds = clock() - start
    forward = sum(sizes) * (before + seconds_per_image(model, images[:64])) / 2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(
        f"| {name} | {len(report.layers)} | {len(images)} | {sum(sizes)} | {forward:.2f} s "
        f"| {seconds:.2f} s | {seconds / forward:.2f} | {gigabytes:.2f} GB |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--passes", action="store_true", help="in passes over the inputs")
    parser.add_argument("--repeats", type=int, default=5, help="with --passes")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if options.passes:
        passes(options.cases or ["c8-small", "c8", "c4-plain", "cnn-small"], options.repeats)
        return
    if options.here:
        measure(options.cases[0])
        return
    print("| Case | Layers | Inputs | Images forwarded | Forward | Audit | Ratio | Peak memory |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    for name in options.cases or CASES:
        subprocess.run([sys.executable, __file__, "--here", name], check=True)


if __name__ == "__main__":
    main()
