"""Loops, cycles and noisy tori without labels, and false loops on clouds that have none.

.venv/bin/python -m scripts.benchmark_loops [found false parts growth] [--real FOLDER] [--peers]

FOLDER holds .npz files with `points` (N, D) or (clouds, N, D) and `angle` (N,). In a file without
`angle`, each array is a token embedding whose row i is token i. --peers needs DREiMac installed.
Times are the process's CPU times: set OMP_NUM_THREADS=1 to compare them.
"""

import argparse
import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchlie
from tests import cases, loops

# An arc may be reported as one: as a part of an orbit, with at most this coverage.
ARC_COVERAGE = 0.85
PART_NOISE = 0.02


def principal_angle(points: np.ndarray) -> np.ndarray:
    scores = np.linalg.svd(points - points.mean(0), full_matrices=False)[0]
    return np.arctan2(scores[:, 1], scores[:, 0])


def dreimac_angle(points: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """From its most persistent class, and whether that passes its own test of being long enough."""
    from dreimac import CircularCoords

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about having more columns than rows
        coordinates = CircularCoords(points, n_landmarks=min(300, len(points)))
        for passes in (True, False):
            with contextlib.suppress(Exception):  # It raises a bare one for a short class.
                return coordinates.get_coordinates(standard_range=passes), passes
    return None, False


def timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def measure(points: np.ndarray, truth: np.ndarray, error: Callable, peers: bool) -> dict:
    """Angle errors in degrees with the rows shuffled; NaN where a method gives no angle."""
    order = np.random.default_rng(0).permutation(len(points))
    points, truth = points[order], truth[order]
    fit, seconds = timed(torchlie.detect, points)
    row = {"fit": fit, "seconds": seconds, "torchlie": np.nan}
    if fit.verdict != "none" and fit.group == ("SO(2)" if truth.ndim == 1 else "T^2"):
        row["torchlie"] = error(fit.coordinates(points).numpy(), truth)
    if peers and truth.ndim == 1:
        row["PCA"] = error(principal_angle(points.astype(float)), truth)
        (angles, row["passes"]), row["peer's seconds"] = timed(dreimac_angle, points.astype(float))
        row["DREiMac"] = np.nan if angles is None else error(angles, truth)
    return row


def token_error(found: np.ndarray, tokens: np.ndarray) -> float:
    return loops.multiplier_error(found, tokens, len(tokens))


def found(runs: int, seed: int, peers: bool) -> None:
    kinds = {name: (make, loops.angle_error) for name, make in loops.LOOPS.items()}
    kinds["Fourier tokens"] = loops.fourier_tokens, token_error
    kinds["grid cells"] = loops.grid_cells, loops.torus_error
    print("| Clouds | Method | Answered | Within 15° | Median error |\n|---|---|---|---|---|")
    for name, (make, error) in kinds.items():
        made = (make(np.random.default_rng([seed, run])) for run in range(runs))
        rows = [measure(*cloud, error, peers) for cloud in made]
        for method in (key for key in ("torchlie", "PCA", "DREiMac") if key in rows[0]):
            errors = np.array([row[method] for row in rows])
            given = errors[~np.isnan(errors)]
            median = f"{np.median(given):.1f}°" if len(given) else ""
            counts = f"{len(given)}/{runs} | {(given < 15).sum()}"
            print(f"| {name} | {method} | {counts} | {median} |", flush=True)


def outcome_of(kind: str, fit: torchlie.Fit) -> str:
    if fit.verdict == "none":
        return "none"
    # An arc is a part of an orbit, and a bent sheet is near a sphere or a part of one.
    is_arc = kind == "arcs" and fit.group == "SO(2)" and fit.coverage <= ARC_COVERAGE
    is_sphere = kind == "bent sheets" and fit.group == "SO(3)" and fit.orbit_dim == 2
    return "true" if is_arc or is_sphere else "false"


def false(runs: int, seed: int, group: str, only: list[str], verbose: bool) -> None:
    kinds, start = only or list(loops.NO_LOOP), time.process_time()
    names = [(kind, run) for kind in kinds for run in range(runs)]
    clouds = [loops.no_loop(k, np.random.default_rng([seed, run, len(k)])) for k, run in names]
    counts: Counter[tuple[str, str]] = Counter()
    for shape in sorted({cloud.shape for cloud in clouds}):  # These share a batch.
        rows = [row for row, cloud in enumerate(clouds) if cloud.shape == shape]
        fits = torchlie.detect_batch([clouds[row] for row in rows], group, progress=False)
        for row, fit in zip(rows, fits, strict=True):
            outcome = outcome_of(kind := names[row][0], fit)
            counts[kind, outcome] += 1
            if verbose and outcome == "false":
                print(f"  {names[row]}: {shape} {fit}".replace("\n", " "))
        if verbose:
            print(f"  {counts.total()} clouds in {time.process_time() - start:.0f} s", flush=True)
    print("| Clouds | none | Reported as an arc or a sphere | False |\n|---|---|---|---|")
    for kind in kinds:
        cells = " | ".join(str(counts[kind, outcome]) for outcome in ("none", "true", "false"))
        print(f"| {kind} | {cells} |")


def parts(runs: int, seed: int) -> None:
    """Noisy halves of orbits, with the group named and with "auto"."""
    print("| Clouds | Right, named | Right, auto | Wrong | Yet ambiguous | orbit | Coverage |")
    print("|---" * 7 + "|")
    for case in cases.HALVES:
        rngs = [np.random.default_rng([seed, run]) for run in range(runs)]
        made = [case.make(rng) for rng in rngs]
        clouds = [
            p + PART_NOISE * r.normal(size=p.shape) for (p, _), r in zip(made, rngs, strict=True)
        ]
        right, believed, wrong = [], [], []
        for group in (case.group, "auto"):
            fits = zip(torchlie.detect_batch(clouds, group, progress=False), made, strict=True)
            kept = [(fit, truth) for fit, (_, truth) in fits if fit.verdict != "none"]
            missed = [fit for fit, truth in kept if not case.matches(fit, truth, group == "auto")]
            right.append(len(kept) - len(missed))
            wrong += missed
            believed += [fit for fit, _ in kept]
        called = sum(fit.verdict == "orbit" for fit in believed)
        doubted = sum(fit.ambiguous for fit in wrong)
        shares = [fit.coverage for fit in believed] or [np.nan]
        cells = f"{right[0]}/{runs} | {right[1]}/{runs} | {len(wrong)} | {doubted} | {called}"
        print(f"| {case.name} | {cells} | {min(shares):.2f} to {max(shares):.2f} |", flush=True)


def growth(seed: int) -> None:
    """Ten times the points. Memory is the most that torch holds at once, without the input."""
    print("| Clouds | Points | Seconds | Ratio | Megabytes | Ratio | Errors |\n" + "|---" * 7 + "|")
    torchlie.detect(loops.clock_genes(np.random.default_rng(0))[0])  # Imports are not timed.
    for name, make, size, error in (
        ("turntable", loops.turntable, 72, loops.angle_error),
        ("seasons", loops.seasons, 365, loops.angle_error),
        ("tuned cells", loops.tuned_cells, 3000, loops.angle_error),
        ("grid cells", loops.grid_cells, 4000, loops.torus_error),
    ):
        seconds, memory, errors = [], [], []
        for count in (size, 10 * size):
            points, truth = make(np.random.default_rng(seed), count)
            row = measure(points, truth, error, peers=False)
            seconds.append(row["seconds"])
            errors.append(degrees(row["torchlie"]) or "none")
            memory.append(peak_bytes(partial(torchlie.detect, points)) / 1e6)
        cells = [f"{a:.3g}, {b:.3g} | {b / a:.1f}" for a, b in (seconds, memory)]
        cells = [name, f"{size}, {10 * size}", *cells, ", ".join(errors)]
        print("| " + " | ".join(cells) + " |", flush=True)


def peak_bytes(function: Callable) -> int:
    with torch.profiler.profile(profile_memory=True) as profile:
        function()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()


def recordings(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, Callable]]:
    for path in sorted(folder.glob("*.npz")):
        arrays = np.load(path)
        if "angle" not in arrays:
            for name, points in arrays.items():
                yield f"{path.stem} {name}", points, np.arange(len(points)), token_error
            continue
        clouds = arrays["points"].reshape(-1, *arrays["points"].shape[-2:])
        for index, points in enumerate(clouds):
            name = path.stem + (f" {index}" if len(clouds) > 1 else "")
            yield name, points, arrays["angle"], loops.angle_error


def real(folder: Path, peers: bool) -> None:
    """DREiMac's error is in brackets where it gives an angle only with standard_range=False."""
    # Imports, and what DREiMac compiles only once, are not timed.
    measure(*loops.clock_genes(np.random.default_rng(0)), loops.angle_error, peers)
    names = "Data, Verdict, Explained, p, Order, torchlie, Seconds"
    names += ", PCA, DREiMac, Its seconds, Ratio" * peers
    print(f"| {names.replace(', ', ' | ')} |\n" + "|---" * (names.count(",") + 1) + "|")
    times = []
    for name, points, truth, error in recordings(folder):
        row = measure(points, truth, error, peers)
        fit, ours = row["fit"], row["seconds"]
        cells = [name, fit.verdict, f"{fit.explained:.2f}", f"{fit.p_value:.0e}", fit.order or ""]
        cells += [degrees(row["torchlie"]), f"{ours:.2f}"]
        if peers:
            theirs, angle = row["peer's seconds"], degrees(row["DREiMac"])
            cells += [degrees(row["PCA"]), angle if row["passes"] else f"({angle})"]
            cells += [f"{theirs:.2f}", f"{ours / theirs:.2f}"]
            times.append((ours, theirs))
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if times:
        (ours, theirs), worst = np.sum(times, 0), max(ours / theirs for ours, theirs in times)
        print(f"\nIn all {ours:.1f} s against {theirs:.1f} s, or {ours / theirs:.2f} of the time.")
        print(f"The largest ratio is {worst:.2f}.")


def degrees(error: float) -> str:
    return "" if np.isnan(error) else f"{error:.1f}°"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, found and false")
    parser.add_argument("--runs", type=int, help="for each kind: 20 with a loop, 250 without")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--group", default="auto", help="to search for in the clouds with no loop")
    parser.add_argument("--only", nargs="+", default=[], help="these kinds of them")
    parser.add_argument("--real", type=Path, help="a folder of recordings, in place of those")
    parser.add_argument("--peers", action="store_true", help="also run PCA and DREiMac")
    parser.add_argument("--verbose", action="store_true", help="print each false loop")
    options = parser.parse_args()
    asked = options.parts or ([] if options.real else ["found", "false"])
    if options.real:
        real(options.real, options.peers)
    if "found" in asked:
        found(options.runs or 20, options.seed, options.peers)
    if "false" in asked:
        false(options.runs or 250, options.seed, options.group, options.only, options.verbose)
    if "parts" in asked:
        parts(options.runs or 10, options.seed)
    if "growth" in asked:
        growth(options.seed)


if __name__ == "__main__":
    main()
