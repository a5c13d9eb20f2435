"""False passes and false alarms on random networks in every domain, against a truth in float64.

python scripts/benchmark_check.py [--models 3000] [--seed 200000] [--assertion]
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


def by_check(case: Case) -> tuple[bool | None, str, int]:
    """The verdict, its reason, and the number of forward passes."""
    calls: list[object] = []
    hook = case.model.register_forward_hook(lambda *_: calls.append(None))
    result = torchlie.check(case.model, case.data, case.symmetry, seed=case.seed)
    hook.remove()
    return result.holds, result.reason, len(calls)


def by_assertion(case: Case) -> tuple[bool | None, str, int]:
    """The same, where not being able to tell is a failure, and passes are not counted."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torchlie.assert_equivariant(case.model, case.data, case.symmetry)
    except AssertionError as error:
        return False, str(error).splitlines()[0], 0
    return True, "", 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--models", type=int, default=3000, help="sound ones, and as many broken")
    parser.add_argument("--seed", type=int, default=200_000, help="the first")
    parser.add_argument("--assertion", action="store_true", help="score assert_equivariant")
    options = parser.parse_args()
    judge = by_assertion if options.assertion else by_check
    table: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    passes: dict[str, list[int]] = defaultdict(list)
    seeds, found = {"sound": count(options.seed), "broken": count(options.seed)}, Counter[str]()
    with suppress(KeyboardInterrupt):  # the table is then of those so far
        while found[wanted := min(seeds, key=found.__getitem__)] < options.models:
            case = Case(next(seeds[wanted]), planted=wanted == "broken")
            holds, reason, calls = judge(case)
            found[case.truth] += 1
            precision = "bfloat16" if case.dtype == torch.bfloat16 else "float32, float64"
            table[case.truth, precision][VERDICTS[holds]] += 1
            passes[case.domain.name].append(calls)
            if case.truth != "faint" and holds is not (case.truth == "sound"):
                print(f"{case.truth}, {VERDICTS[holds]}: {case} {reason}", flush=True)

    print(f"\n| Truth | Precision | {' | '.join(VERDICTS.values())} |")
    for key, counts in sorted(table.items()):
        print(f"| {' | '.join([*key, *(str(counts[one]) for one in VERDICTS.values())])} |")
    for name, calls in sorted(passes.items()) if judge is by_check else ():
        print(f"{name}: models by their passes, {dict(sorted(Counter(calls).items()))}")


if __name__ == "__main__":
    main()
