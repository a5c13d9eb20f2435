"""Peak memory and time of detect_batch with out=, as the number of small clouds grows.

Run: python -m scripts.benchmark_screening [COUNT ...]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import torchlie

MONTHS = np.arange(12)


class Clouds:
    """Made on demand, 12 points in 3 dimensions. One in ten is a circle, and the rest are noise."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, row: int) -> np.ndarray:
        noise = np.random.default_rng(row).normal(size=(12, 3))
        circle = np.cos(MONTHS[:, None] * np.pi / 6 + np.arange(3))
        return noise if row % 10 else circle + 0.02 * noise


def main(counts: list[int]) -> None:
    print("clouds   found  peak MB  folder MB  CPU s  to resume")
    for count in counts:  # in rising order, since the peak is that of the process
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for _ in range(2):
                start = time.process_time()
                fits = torchlie.detect_batch(Clouds(count), labels=MONTHS, period=12, out=folder)
                seconds.append(time.process_time() - start)
            found = sum(fit.verdict != "none" for fit in fits[::10])
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 2**20
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        print(f"{count:6} {found:7} {peak:8.0f} {size:10.0f} {seconds[0]:6.1f} {seconds[1]:10.1f}")


if __name__ == "__main__":
    main(sorted(map(int, sys.argv[1:])) or [10_000, 100_000])
