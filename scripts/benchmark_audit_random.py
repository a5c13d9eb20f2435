"""The audit against a direct check of f(g·x), on random networks of sound and faulty layers.

python scripts/benchmark_audit_random.py [--networks 2000] [--first-seed 100000] [--solid]
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.auditing import random_networks, random_solids


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--networks", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--verbose", action="store_true", help="print each miss in full")
    parser.add_argument("--solid", action="store_true", help="points, graphs and volumes")
    options = parser.parse_args()
    outcome = (random_solids if options.solid else random_networks).outcome

    tally: Counter[str] = Counter()
    for seed in tqdm(
        range(options.first_seed, options.first_seed + options.networks), disable=None
    ):
        result, report = outcome(seed)
        tally[result] += 1
        if result == "right layer" and not options.solid:
            result = random_networks.cause_outcome(seed, report)
            tally[f"right layer, {result}"] += 1
        if result not in ("sound, passes", "right layer", "planted cause", "cause unknown"):
            tqdm.write(f"seed {seed}: {result}" + f"\n{report}" * options.verbose)
    print("| Outcome | Networks |\n|---|---|")
    for result, count in tally.most_common():
        print(f"| {result} | {count} |")


if __name__ == "__main__":
    main()
