"""Detection at scale: wide batches, growth with the points, 32 planes, and a file of many clouds.

    .venv/bin/python -m scripts.benchmark_scale [wide growth planes clouds] [--device cuda]

Each part runs in a process of its own. Memory is the peak of the host's anonymous pages, which
leaves out those of a mapped file, and is read from /proc, so on Linux only.
"""

import argparse
import multiprocessing
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchlie
from tests import cases, loops, orbits
from tests.detection.labelled.clouds import waves

Make = Callable[[np.random.Generator, int], tuple[np.ndarray, dict[str, Any]]]
CIRCLE = cases.torus(1, 8, 256, 8)
CLOCK = time.perf_counter


def measured(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds taken, and the peak memory in GB."""
    peak, done = resident(), threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, resident())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    result, seconds = timed(call)
    done.set()
    watcher.join()
    return result, seconds, peak


def resident() -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) * 1024 / 1e9


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = CLOCK()
    return call(), CLOCK() - start


def wide(device: str, count: int = 128) -> None:
    """Each time is the least of two, taken in turn with the Gram product's."""
    rng = np.random.default_rng(0)
    turns, falling = rng.random(256), np.arange(1, 769) ** -0.5
    labelled = {"labels": turns, "period": 1}

    def orbit() -> np.ndarray:
        return orbits.embedded(CIRCLE.make(rng)[0], rng, 768, 0.005)

    def noise() -> np.ndarray:
        return rng.normal(size=(256, 768))

    def other(kind: str) -> np.ndarray:
        return loops.NO_LOOP[kind](rng, 256, 768)

    rows = [
        ("Orbits", orbit, {"group": "SO(2)"}),
        ('Orbits, "auto"', orbit, {}),
        ("Gaussian noise", noise, {"group": "SO(2)"}),
        ('Gaussian noise, "auto"', noise, {}),
        ("Gaussian, with variances 1/k", lambda: noise() * falling, {"group": "SO(2)"}),
        ("Heavy tails", partial(other, "heavy tails"), {"group": "SO(2)"}),
        ('Heavy tails, "auto"', partial(other, "heavy tails"), {}),
        ("Clusters", partial(other, "clusters"), {"group": "SO(2)"}),
        ('Clusters, "auto"', partial(other, "clusters"), {}),
        ('Clusters that touch, "auto"', partial(other, "touching clusters"), {}),
        ("Orbits, with labels", lambda: waves(rng, turns, [1, 3], 768, 0.01), labelled),
        ("Gaussian noise, with labels", noise, labelled),
    ]
    print("| Clouds of 256 × 768 | Each | In Gram products | Verdicts |\n|---|---|---|---|")
    for name, make, options in rows:
        batch = torch.tensor(np.stack([make() for _ in range(count)]), dtype=torch.float32)
        batch, ours, grams = batch.to(device), [], []
        for _ in range(2):
            fits, seconds = timed(partial(torchlie.detect_batch, batch, progress=False, **options))
            ours.append(seconds)
            grams.append(timed(lambda batch=batch: float((batch @ batch.mT)[-1, 0, 0]))[1])
        verdicts = ", ".join(f"{n} {v}" for v, n in Counter(f.verdict for f in fits).items())
        figures = f"{1000 * min(ours) / count:.0f} ms | {min(ours) / min(grams):.1f}"
        print(f"| {name} | {figures} | {verdicts} |", flush=True)


def of_case(make: Callable[[int], cases.Case]) -> Make:
    return lambda rng, count: (make(count).make(rng)[0], {"group": make(count).group})


def hourly(size: float, period: int | None) -> Make:
    def make(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict[str, Any]]:
        hours = np.arange(count)
        points = size * waves(rng, hours / 24, [1, 2], 32) + 0.3 * rng.normal(size=(count, 32))
        return points, {"labels": hours, "period": period}

    return make


# With the larger number of points. Labels on noise are the ones that need the shuffles.
GROWTH: dict[str, tuple[Make, int]] = {
    "SO(2) in R⁸": (of_case(lambda count: cases.torus(1, 8, count, 8)), 1_000_000),
    "SU(2) (3, 5)": (of_case(lambda count: cases.spin((3, 5), count)), 1_000_000),
    "A noisy loop of tuned cells": (lambda rng, n: (loops.tuned_cells(rng, n)[0], {}), 50_000),
    "Labels in R³², period given": (hourly(1, 24), 50_000),
    "Labels in R³², period searched for": (hourly(1, None), 50_000),
    "Labels on noise, period given": (hourly(0, 24), 50_000),
    "Labels on noise, period searched for": (hourly(0, None), 50_000),
}


def growth(device: str) -> None:
    """Each size in a fresh process, since freed memory is not all given back."""
    print("| Input | Points | Time | Over a tenth's | Memory | Over a tenth's | Verdict |")
    print("|---" * 7 + "|")
    for name, (_, count) in GROWTH.items():
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            sizes = ((name, size, device) for size in (count // 10, count))
            small, (seconds, memory, verdict) = (pool.apply(one_size, size) for size in sizes)
        figures = f"{seconds:.1f} s | {seconds / small[0]:.1f} | {1000 * memory:.0f} MB"
        print(
            f"| {name} | {count:,} | {figures} | {memory / small[1]:.1f} | {verdict} |", flush=True
        )


def one_size(name: str, count: int, device: str) -> tuple[float, float, str]:
    """Seconds, the memory beyond what the input and a first call hold, and the verdict."""
    make = GROWTH[name][0]
    for size in (500, count):
        points, options = make(np.random.default_rng(0), size)
        cloud, before = torch.tensor(points).to(device), resident()
        fit, seconds, peak = measured(partial(torchlie.detect, cloud, **options))
    return seconds, max(peak - before, 1e-3), fit.verdict


def many_planes(device: str) -> None:
    for bound in (32, 64):
        case = cases.torus(1, 64, 2000, bound)
        points, truth = case.make(np.random.default_rng(0))
        call = partial(torchlie.detect, torch.tensor(points).to(device), case.group)
        call()
        fit, seconds, memory = measured(call)
        print(f"{case.name}: {seconds:.2f} s, {memory:.2f} GB, right: {case.matches(fit, truth)}")


def many_clouds(device: str, count: int) -> None:
    case, rng, truths = CIRCLE, np.random.default_rng(0), []
    noise = 0.005 * rng.standard_normal((4096, 768), dtype=np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clouds.npy"
        file = np.lib.format.open_memmap(path, "w+", np.float16, (count, 256, 768))
        for row in range(count):
            points, truth = case.make(rng)
            lift = rng.standard_normal((8, 768), dtype=np.float32) / 768**0.5
            file[row] = (
                points.astype(np.float32) @ lift + noise[rng.choice(4096, 256, replace=False)]
            )
            truths.append(truth)
        file.flush()
        clouds: Any = np.load(path, mmap_mode="r")
        if device != "cpu":
            clouds = torch.tensor(clouds).to(device)
        fits, seconds, memory = measured(lambda: torchlie.detect_batch(clouds, "SO(2)"))
    right = sum(
        case.matches(f, t) and f.verdict == "orbit" for f, t in zip(fits, truths, strict=True)
    )
    print(
        f"{count} clouds of 256 × 768 in float16: {seconds:.0f} s, {memory:.2f} GB, {right} right"
    )


def main() -> None:
    global CLOCK
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["wide", "growth", "planes", "clouds"])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--clouds", type=int, default=10_000)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine, on one thread")
    options = parser.parse_args()
    CLOCK = time.process_time if options.cpu_time else time.perf_counter
    clouds = partial(many_clouds, count=options.clouds)
    parts = {"wide": wide, "growth": growth, "planes": many_planes, "clouds": clouds}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"Expected parts among {', '.join(parts)}, got {unknown.pop()!r}.")
    if len(options.parts) == 1:
        return parts[options.parts[0]](options.device)
    flags = [f"--device={options.device}", f"--clouds={options.clouds}"]
    flags += ["--cpu-time"] * options.cpu_time
    for part in options.parts:
        subprocess.run([sys.executable, "-m", __spec__.name, part, *flags], check=True)


if __name__ == "__main__":
    main()
