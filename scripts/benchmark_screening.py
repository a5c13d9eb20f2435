"""Screening many clouds: the layers of GPT-2, and memory with out=.

python -m scripts.benchmark_screening [--quick] [part ...]
"""

import argparse
import calendar
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchlie

MONTHS = np.arange(12)


def gpt2(quick: bool) -> Iterator[str]:
    """Each word's token embedding and its state after each block, all in one call."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
    model = AutoModel.from_pretrained("openai-community/gpt2").requires_grad_(False)
    model.h = model.h[: 2 if quick else None]
    words: dict[str, Any] = {
        "Weekdays": list(calendar.day_name),
        "Months": calendar.month_name[1:],
        "0 to 359": list(range(360)),
    }
    clouds, labels = [], []
    for own in words.values():
        tokens = torch.tensor([tokenizer.encode(f"It was {word}") for word in own])
        states = model(tokens, output_hidden_states=True).hidden_states[1:]
        clouds += [model.wte(tokens[:, -1]), *(state[:, -1] for state in states)]
        labels += [own] * (1 + len(states))

    layers = len(clouds) // len(words)
    for title, given in (("With labels", labels), ("Without", None)):
        start = time.process_time()
        fits = torchlie.detect_batch(clouds, labels=given, progress=False)
        yield f"{title}: {len(fits)} clouds in {time.process_time() - start:.1f} s"
        for place, name in enumerate(words):
            own = fits[place * layers : (place + 1) * layers]
            found = {layer: fit for layer, fit in enumerate(own) if fit.verdict != "none"}
            shown = (f"{n}: {f.explained:.0%}, period {f.period}" for n, f in found.items())
            yield f"  {name}, {len(found)} of {layers}: {'; '.join(shown) or own[0].reason}"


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


def memory(quick: bool) -> Iterator[str]:
    """Small clouds with out=. The peak is that of the process, so this part runs first."""
    yield "| Clouds | Circles found | Peak MB | Folder MB | CPU s | To resume |"
    for count in (100, 1000) if quick else (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for _ in range(2):
                start = time.process_time()
                fits = torchlie.detect_batch(Clouds(count), labels=MONTHS, period=12, out=folder)
                seconds.append(f"{time.process_time() - start:.1f}")
            found = sum(fit.verdict != "none" for fit in fits[::10])
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 2**20
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        yield f"| {count} | {found} | {peak:.0f} | {size:.0f} | {' | '.join(seconds)} |"


def main() -> None:
    parts = {part.__name__: part for part in (memory, gpt2)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}\n")
        for line in parts[name](options.quick):
            print(line, flush=True)


if __name__ == "__main__":
    main()
