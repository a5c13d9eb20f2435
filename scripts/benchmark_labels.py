"""Detection with labels: chance, dependent points, and faint orbits beside PCA and DREiMac.

python -m scripts.benchmark_labels [--quick] [part ...]

DREiMac is compared if it is installed.
"""

import argparse
import calendar
import math
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

import torchlie
from tests.detection.labelled.clouds import DRIFTS, frame, waves

Rng = np.random.Generator


def fits_of(clouds: Any, labels: Any, period: Any) -> Any:
    return torchlie.detect_batch(clouds, labels=labels, period=period, progress=False)


def shuffles(rng: Rng, runs: int) -> Iterator[str]:
    """Clouds that hold an orbit under heavy-tailed noise, with their rows shuffled."""
    cases = {
        "7 tokens × 768": (np.arange(7), 7, 768),
        "12 tokens × 768": (np.arange(12), 12, 768),
        "59 tokens × 128": (np.arange(59), 59, 128),
        "113 tokens × 128": (np.arange(113), 113, 128),
        "300 angles × 3": (rng.random(300), 1, 3),
        "100 on half a circle × 20": (rng.random(100) / 2, 1, 20),
        "12 labels, 10 times each × 20": (np.arange(120) % 12, 12, 20),
        "100 numbers, no period × 20": (np.arange(100), None, 20),
        "150 on a torus × 20": (rng.random((150, 2)), 1, 20),
        "150 rotations × 20": (Rotation.random(150, rng).as_matrix(), None, 20),
    }
    yield "| Labels × width | p ≤ 0.5 | p ≤ 0.05 | p ≤ 0.01 | Largest gap to uniform |"
    for name, (labels, period, width) in cases.items():
        count, values = len(labels), []
        for _ in range(10):
            noise = rng.standard_t(5, (count, 1)) * rng.normal(size=(count, width))
            cloud = waves(rng, np.arange(count) / count, [1], width) + noise / np.arange(
                1, width + 1
            )
            clouds = np.stack([rng.permutation(cloud) for _ in range(runs)])
            values += [fit.p_value for fit in fits_of(clouds, labels, period)]
        shares = " | ".join(f"{np.mean(np.array(values) <= p):.1%}" for p in (0.5, 0.05, 0.01))
        yield f"| {name} | {shares} | {stats.kstest(values, 'uniform').statistic:.3f} |"


def dependence(rng: Rng, runs: int) -> Iterator[str]:
    """Series of 120 steps with no cycle, in 3, 10 and 40 dimensions: the share found cyclic."""
    steps = np.arange(120)
    times = {
        "0.6 turns": (steps, 200),
        "1 turn": (steps, 120),
        "2 turns": (steps, 60),
        "10 turns": (steps, 12),
        "No period": (steps, None),
        "Time modulo 12": (steps % 12, 12),
        "Wandering angle": (np.cumsum(0.3 * rng.normal(size=120)) % math.tau, math.tau),
        "Only 12 steps, 1 turn": (steps[:12], 12),
    }
    yield f"| Series | {' | '.join(times)} |"
    for name, make in DRIFTS.items():
        cells = []
        for labels, period in times.values():
            clouds = [
                make(rng, len(labels), width) for width in (3, 10, 40) for _ in range(runs // 3)
            ]
            found = [fit.verdict != "none" for fit in fits_of(clouds, labels, period)]
            cells.append(f"{np.mean(found):.0%}")
        yield f"| {name.capitalize()} | {' | '.join(cells)} |"


def few(rng: Rng, runs: int) -> Iterator[str]:
    """One turn on few labels, in 3, 30 and 300 dimensions: the share found cyclic."""

    def cycle(rng: Rng, count: int, width: int) -> np.ndarray:
        return waves(rng, np.arange(count) / count, [1], width, 0.5 / width**0.5)

    counts = (5, 7, 12, 24)
    yield f"| Series | {' | '.join(f'{count} labels' for count in counts)} |"
    for name, make in (DRIFTS | {"a true cycle, with a fifth of noise": cycle}).items():
        cells = []
        for count in counts:
            clouds = [make(rng, count, width) for width in (3, 30, 300) for _ in range(runs // 3)]
            found = [fit.verdict != "none" for fit in fits_of(clouds, np.arange(count), count)]
            cells.append(f"{np.mean(found):.0%}")
        yield f"| {name.capitalize()} | {' | '.join(cells)} |"


def degrees_off(found: np.ndarray, true: np.ndarray) -> float:
    """The mean error after the best turn and mirror. Unrelated angles give nearly 90°."""
    turned = (np.exp(1j * (found + sign * true)) for sign in (1, -1))
    return min(np.degrees(abs(np.angle(one / one.mean()))).mean() for one in turned)


def by_labels(points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Each fifth of the points is placed by a fit that did not see it."""
    found, fold = np.zeros(len(points)), np.arange(len(points)) % 5
    for out in (fold == part for part in range(5)):
        fit = torchlie.detect(points[~out], labels=angles[~out], period=math.tau)
        found[out] = fit.coordinates(points[out])[:, 0]
    return found


def by_pca(points: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.arctan2(*np.linalg.svd(points - points.mean(0), full_matrices=False)[0][:, :2].T)


def by_dreimac(points: np.ndarray, _: np.ndarray) -> np.ndarray:
    from dreimac import CircularCoords

    found = CircularCoords(points, n_landmarks=min(len(points), 300))
    return np.asarray(found.get_coordinates(standard_range=False))


METHODS = {"With labels": by_labels, "PCA": by_pca}
METHODS |= {"DREiMac": by_dreimac} if find_spec("dreimac") else {}


def faint(rng: Rng, runs: int) -> Iterator[str]:
    """200 points of a circle in 50 dimensions, under three Gaussian directions and some noise."""
    yield f"| The circle's share | Found | `explained` | {' | '.join(METHODS)} |"
    for share in (0.8, 0.3, 0.03, 0.01):
        spread, rows = math.sqrt((1 / share - 1 - 50 * 0.05**2) / 3), []
        for _ in range(max(runs // 10, 1)):
            angles = math.tau * rng.random(200)
            parts = np.c_[np.cos(angles), np.sin(angles), spread * rng.normal(size=(200, 3))]
            points = parts @ frame(rng, 5, 50) + 0.05 * rng.normal(size=(200, 50))
            fit = torchlie.detect(points, labels=angles, period=math.tau)
            errors = [degrees_off(method(points, angles), angles) for method in METHODS.values()]
            rows.append([1 in fit.harmonics, fit.explained, *errors])
        found, explained, *means = np.mean(rows, 0)
        errors_shown = " | ".join(f"{error:.0f}°" for error in means)
        yield f"| {share:.0%} | {found:.0%} | {explained:.1%} | {errors_shown} |"


def gpt2(*_: Any) -> Iterator[str]:
    """GPT-2's token embeddings, with no period given."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
    table = AutoModel.from_pretrained("openai-community/gpt2").wte.weight.detach().numpy()
    words = {
        "Weekdays": calendar.day_name,
        "Months": calendar.month_name[1:],
        "0 to 359": range(360),
    }
    yield f"| Tokens | Shares by period | `p_value` | `explained` | {' | '.join(METHODS)} |"
    for name, labels in words.items():
        points = table[[tokenizer.encode(f" {label}")[0] for label in labels]]
        fit = torchlie.detect(points, labels=range(len(points)))
        shares = ", ".join(f"{fit.period / k:.3g}: {v:.1%}" for k, v in fit.harmonics.items())
        angles = math.tau * np.arange(len(points)) / fit.period
        errors = (degrees_off(method(points, angles), angles) for method in METHODS.values())
        shown = " | ".join(f"{error:.0f}°" for error in errors)
        yield f"| {name} | {shares} | {fit.p_value:.0g} | {fit.explained:.0%} | {shown} |"


def main() -> None:
    parts = {part.__name__: part for part in (shuffles, dependence, few, faint, gpt2)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=2024)
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}\n")
        rng = np.random.default_rng(options.seed)
        for line in parts[name](rng, 6 if options.quick else 100):
            print(line, flush=True)


if __name__ == "__main__":
    main()
