"""`discover` on trained MLPs in random frames and units, beside LieGG's method.

    .venv/bin/python -m scripts.benchmark_discovery [--first-seed 3000] [--models 100] [--cache DIR]

The thresholds were chosen on seeds below 70 and from 2000 to 2099. `--cache` keeps the models.
"""

import argparse
import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import torchlie
from tests.learned import FAMILIES, Trained, trained

# In degrees: an algebra within the first is right, and a generator beyond the second is false.
RIGHT, FALSE = 5, 15


class Score(NamedTuple):
    dimension: bool
    algebra: bool
    false: bool
    angle: float


def liegg(case: Trained, *, standardise: bool, dimension: int | None = None) -> Tensor:
    """The lowest singular vectors of the polarisation matrix (Moskalev et al., NeurIPS 2022).

    The method has neither translations nor a dimension. Here the points get a last coordinate of
    1, and the dimension is given, or else is at the largest ratio of singular values above 3.
    """
    x, dim = case.inputs.clone().requires_grad_(), case.inputs.shape[-1]
    gradients = torch.autograd.grad(case.model(x).sum(), x)[0].double().view(len(x), -1, dim)
    points = pad(x.detach().double().view(len(x), -1, dim), (0, 1), value=1.0)
    frame = torch.eye(dim + 1).double()
    if standardise:
        spread, mean = torch.std_mean(points[..., :dim], (0, 1))
        frame[:dim, :dim], frame[:dim, dim] = spread.diag(), mean
    polarisation = (gradients @ frame[:dim, :dim]).mT @ (points @ frame.inverse().T)
    _, values, vectors = torch.linalg.svd(polarisation.flatten(1), full_matrices=False)
    if dimension is None:
        ratios = (values[:-1] / values[1:]).flip(0)
        dimension = int(ratios.argmax()) + 1 if ratios.max() > 3 else 0
    lowest = vectors.flip(0)[:dimension].view(dimension, dim, dim + 1)
    return frame @ pad(lowest, (0, 0, 0, 1)) @ frame.inverse()


def score(case: Trained, generators: Tensor | None) -> Score:
    """None stands for "cannot tell", which is neither right nor false."""
    if generators is None:
        return Score(False, False, False, 0)
    count, true = len(generators), len(case.algebra)
    angle = float(case.angles(generators).max()) if count and true else 0
    right = count == true
    return Score(right, right and angle <= RIGHT, count > true or angle > FALSE, angle)


def load(seed: int, cache: Path | None) -> Trained:
    path = cache / f"{seed}.pt" if cache else None
    if path and path.exists():
        return torch.load(path, weights_only=False)
    case = trained(FAMILIES[seed % len(FAMILIES)], seed)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(case, path)
    return case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--cache", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    scores, times, named, fits = defaultdict(list), defaultdict(list), 0, []
    for seed in range(options.first_seed, options.first_seed + options.models):
        case, family = load(seed, options.cache), FAMILIES[seed % len(FAMILIES)]
        start = time.process_time()
        found = torchlie.discover(case.model, case.inputs)
        middle = time.process_time()
        answers = {"LieGG": liegg(case, standardise=False)}
        times["discover"].append(middle - start)
        times["LieGG"].append(time.process_time() - middle)
        answers["LieGG, standardised"] = liegg(case, standardise=True)
        told = liegg(case, standardise=True, dimension=len(case.algebra))
        answers["LieGG, standardised, told the dimension"] = told
        own = score(case, None if found.reason else found.generators)
        scores["discover"].append(own)
        scores[f"discover: {family}"].append(own)
        for method, generators in answers.items():
            scores[method].append(score(case, generators))
        named += own.dimension and found.name == case.name
        fits.append(case.fit)
        if not own.algebra or found.name != case.name:
            print(f"seed {seed}, {family}, fit {case.fit:.2f}: {found.headline}", flush=True)

    print("| Method | Models | Dimension | And within 5° | False generator | Largest angle |")
    for method, all_ in sorted(scores.items()):
        right, within, false, _ = map(sum, zip(*all_, strict=True))
        angle = max((one.angle for one in all_ if one.dimension), default=float("nan"))
        print(f"| {method} | {len(all_)} | {right} | {within} | {false} | {angle:.1f}° |")
    print(f"Named rightly: {named}. Fits: median {statistics.median(fits):.2f}, to {max(fits):.2f}")
    for method, seconds in times.items():
        print(f"{method}: median {statistics.median(seconds):.3f} s, at most {max(seconds):.3f} s")


if __name__ == "__main__":
    main()
