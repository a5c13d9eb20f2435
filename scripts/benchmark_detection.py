"""How often `detect` is right, with no option but the group.

.venv/bin/python -m scripts.benchmark_detection default [--runs 3000] [--record FILE]
.venv/bin/python -m scripts.benchmark_detection [exact auto products stress none half] [--runs 100]

`default` makes the call with no options on noisy orbits of every group. It adds each result to
FILE, and a run that was stopped goes on from there.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import torchlie
from tests import cases, orbits


def one_call(seed: int, run: int, named: bool) -> dict:
    """What the default call says of one cloud, or the call with its true group."""
    group, case, points, truth, noise = cases.recorded_orbit(seed, run)
    start = time.process_time()
    fit = torchlie.detect(points, group if named else "auto")
    right = fit.verdict != "none" and case.matches(fit, truth, auto=True)
    return {
        "key": [seed, run, named],
        "group": group,
        "cloud": f"{points.shape} with noise {noise:.2f}",
        "answer": f"{fit.group} {fit.representation}",
        "outcome": "right" if right else fit.verdict,
        "p_value": fit.p_value,
        "seconds": time.process_time() - start,
    }


def default_call(runs: int, compared: int, seed: int, record: Path | None) -> None:
    """On `runs` clouds, of which the first `compared` are also searched with their true group."""
    lines = record.read_text().splitlines() if record and record.exists() else []
    done = {tuple(row["key"]): row for row in map(json.loads, lines)}
    keys = [(seed, run, False) for run in range(runs)]
    named = [(seed, run, True) for run in range(min(compared, runs))]
    for key in (key for key in keys + named if key not in done):
        done[key] = one_call(*key)
        if record:
            with record.open("a") as file:
                print(json.dumps(done[key]), file=file)
    found = {run for _, run, _ in named if done[seed, run, True]["outcome"] == "right"}
    print('| Group | Clouds | Right | Wrong "orbit" | Wrong "approximate" | "none" ', end="")
    print("| Right, of those right when named | Seconds |\n" + "|---" * 8 + "|")
    for group in (*cases.EVERY_GROUP, "All"):
        rows = [done[key] for key in keys if group in (done[key]["group"], "All")]
        counts = Counter(row["outcome"] for row in rows)
        both = [row["outcome"] == "right" for row in rows if row["key"][1] in found]
        cells = [group, len(rows), *(counts[o] for o in ("right", "orbit", "approximate", "none"))]
        seconds = sum(row["seconds"] for row in rows) / max(len(rows), 1)
        print(f"| {' | '.join(map(str, cells))} | {sum(both)}/{len(both)} | {seconds:.2f} |")
    believed = [done[key]["p_value"] for key in keys if done[key]["outcome"] != "none"]
    print(f"\nThe largest p-value of an answer is {max(believed, default=0):.2g}.")


def success(table: Iterable[cases.Case], runs: int, seed: int, auto: bool, verbose: bool) -> None:
    print("| Cloud | Right | Called an orbit | Wrong and believed | Largest distance |")
    print("|---|---|---|---|---|")
    for case in table:
        right = called = misled = 0
        worst = 0.0
        for run in range(runs):
            points, truth = case.make(np.random.default_rng([seed, run]))
            fit = torchlie.detect(points, "auto" if auto else case.group)
            matches = case.matches(fit, truth, auto)
            good = matches and fit.verdict != "none"
            right += good
            called += fit.verdict == "orbit"
            misled += not matches and fit.verdict != "none"
            worst = max(worst, fit.hausdorff if good else 0.0)
            if verbose and not (good and fit.verdict == "orbit"):
                print(f"  run {run}: {np.array(truth).tolist()} {fit}".replace("\n", " "))
        row = f"{right}/{runs} | {called} | {misled} | {worst:.2g}"
        print(f"| {case.name} | {row} |", flush=True)


def rejection(runs: int, seed: int, only: str, verbose: bool) -> None:
    print("| Cloud | none | approximate | orbit |\n|---|---|---|---|")
    for name, make in orbits.NO_ORBIT.items():
        if only not in name:
            continue
        verdicts: Counter[str] = Counter()
        for run in range(runs):
            rng = np.random.default_rng([seed, run])
            group = ("auto", "SO(2)", "T^2", "SU(2)")[run % 4]
            points = make(rng, int(rng.choice([100, 300, 1000])), int(rng.integers(3, 11)))
            fit = torchlie.detect(points, group)
            verdicts[fit.verdict] += 1
            if verbose and fit.verdict != "none":
                print(f"  run {run}: {points.shape} {group} {fit}".replace("\n", " "))
        counts = " | ".join(str(verdicts[verdict]) for verdict in ("none", "approximate", "orbit"))
        print(f"| {name} | {counts} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["default"])
    parser.add_argument("--runs", type=int, help="3000 in all for default, or else 100 of each")
    parser.add_argument("--compared", type=int, default=1000, help="so many also get their group")
    parser.add_argument("--record", type=Path, help="where default keeps its results")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="clouds whose name contains this")
    parser.add_argument("--verbose", action="store_true", help="print each miss")
    options = parser.parse_args()
    tables = {
        "exact": cases.EXACT,
        "auto": cases.EXACT,
        "products": cases.PRODUCTS,
        "stress": cases.STRESSED,
        "half": cases.HALVES,
    }
    for part in options.parts:
        print(f"\n{part}\n")
        runs = options.runs or (3000 if part == "default" else 100)
        if part == "default":
            default_call(runs, options.compared, options.seed, options.record)
        elif part == "none":
            rejection(runs, options.seed, options.only, options.verbose)
        else:
            chosen = [case for case in tables[part] if options.only in case.name]
            success(chosen, runs, options.seed, part == "auto", options.verbose)


if __name__ == "__main__":
    main()
