"""False passes and false alarms on random networks in every domain, against a truth in float64.

python scripts/benchmark_check.py [--models 3000] [--seed 500000] [--audit]
"""

import argparse
import sys
import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path

import torch

import torchlie

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.checking.planted import Case

VERDICTS = {True: "passed", False: "failed", None: "cannot tell"}


def by_check(case: Case) -> tuple[bool | None, str, str]:
    """The verdict, its reason, and the number of forward passes."""
    calls: list[object] = []
    hook = case.model.register_forward_hook(lambda *_: calls.append(None))
    result = torchlie.check(case.model, case.data, case.symmetry, seed=case.seed)
    hook.remove()
    return result.holds, result.reason, f"{len(calls):2} passes"


def by_audit(case: Case) -> tuple[bool | None, str, str]:
    """The verdict that `assert_equivariant` would give, its first line, and how blame went."""
    planar = case.domain.name in ("C4", "D4", "hflip")
    with warnings.catch_warnings(action="ignore"):
        report = torchlie.audit(
            case.model, case.data, case.symmetry, angles=4 if planar else None, orbits=False
        )
    reason = report.why_not()
    holds = False if report.faults() or report.check.holds is False else None if reason else True
    return holds, reason.partition("\n")[0], case.blame(report.faults())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--models", type=int, default=3000, help="sound ones, and as many broken")
    parser.add_argument("--seed", type=int, default=500_000, help="the first")
    parser.add_argument("--audit", action="store_true", help="score audits, and their blame")
    options = parser.parse_args()
    judge = by_audit if options.audit else by_check
    table: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    details: dict[str, Counter[str]] = defaultdict(Counter)
    seeds, found = {"sound": count(options.seed), "broken": count(options.seed)}, Counter[str]()
    with suppress(KeyboardInterrupt):  # the table is then of those so far
        while found[wanted := min(seeds, key=found.__getitem__)] < options.models:
            case = Case(next(seeds[wanted]), planted=wanted == "broken")
            holds, reason, detail = judge(case)
            found[case.truth] += 1
            precision = "bfloat16" if case.dtype == torch.bfloat16 else "float32, float64"
            table[case.truth, precision][VERDICTS[holds]] += 1
            details[case.truth if options.audit else case.domain.name][detail] += 1
            is_right = holds is (case.truth == "sound") and "wrong" not in detail
            if case.truth != "faint" and not is_right:
                print(f"{case.truth}, {VERDICTS[holds]}, {detail}: {case} {reason}", flush=True)

    print(f"\n| Truth | Precision | {' | '.join(VERDICTS.values())} |")
    for key, counts in sorted(table.items()):
        print(f"| {' | '.join([*key, *(str(counts[one]) for one in VERDICTS.values())])} |")
    for name, counts in sorted(details.items()):
        print(f"{name}: {dict(sorted(counts.items()))}")


if __name__ == "__main__":
    main()
