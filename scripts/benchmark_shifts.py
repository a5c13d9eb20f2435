"""What an audit of shifts costs, whether its ranking is worth acting on, and how often it is right.

python -m scripts.benchmark_shifts cost [CASE ...]
python -m scripts.benchmark_shifts ranking [--count N]
python -m scripts.benchmark_shifts ranking resnet-50 [--count N]
python -m scripts.benchmark_shifts random [--count N] [--seed FIRST]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchlie
from examples import networks
from examples.audit_pretrained import photographs
from scripts.benchmark_audit import digits, in_passes
from tests.auditing.shifts import random_networks, ranking

# The ranking was chosen with these first photographs in view, so it is checked on others.
_SEEN = 4


def pretrained(name: str, count: int = 8) -> tuple[nn.Module, Tensor]:
    from examples.audit_shifts import load_model

    return load_model(name), photographs(count)


def strided(kind: type[nn.Module], *shape: int) -> tuple[nn.Module, Tensor]:
    widths = zip((1, 32, 64), (32, 64, 64), strict=True)
    layers = (part for pair in widths for part in (kind(*pair, 5, 2, 2), nn.ReLU()))
    return nn.Sequential(*layers), torch.randn(16, 1, *shape)


CASES: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "resnet-50": partial(pretrained, "microsoft/resnet-50"),
    "dinov2-small": partial(pretrained, "facebook/dinov2-small"),
    "resnet-50-few": partial(pretrained, "microsoft/resnet-50", 4),
    "dinov2-small-few": partial(pretrained, "facebook/dinov2-small", 4),
    "cnn": lambda: (networks.ordinary_cnn((32, 64, 128)), digits()),
    "cnn-small": lambda: (networks.ordinary_cnn(), digits()),
    "c8-small": lambda: (networks.SteerableCNN("C8"), digits()),
    "signals": partial(strided, nn.Conv1d, 16000),
    "volumes": partial(strided, nn.Conv3d, 40, 40, 40),
}


def cost(names: list[str]) -> None:
    # Imports are paid once in a process, so they are kept out of the ratio.
    torchlie.audit(nn.Conv2d(1, 2, 3), torch.rand(4, 1, 9, 9), "shifts")
    print("| Case | Inputs | Forward passes |\n|---|---|---|")
    for name in names or CASES:
        torch.manual_seed(0)
        model, inputs = CASES[name]()
        audit = partial(torchlie.audit, model.eval(), inputs, "shifts", progress=False)
        passes = in_passes(audit, torch.no_grad()(partial(model, inputs)))
        print(f"| {name} | {len(inputs)} | {passes:.1f} |", flush=True)


def rank_pretrained(count: int) -> None:
    model, images = pretrained("microsoft/resnet-50", _SEEN + count)
    images = images[_SEEN:]
    faults = torchlie.audit(model, images, "shifts", progress=False).faults()
    first, *_, last = ranking.ranked(faults)

    def error() -> float:
        return ranking.output_error(lambda given: model(given).logits, images)

    for fault in ranking.ranked(faults):
        print(f"{fault.added_error:.3f} {fault.layer}")
    print("| Blurred at | Added error | Error of the scores |\n|---|---|---|")
    print(f"| none | | {error():.3f} |")
    for fault in (first, last):
        with ranking.blurred(model.get_submodule(fault.layer), "reflect"):
            print(f"| {fault.layer} | {fault.added_error:.3f} | {error():.3f} |", flush=True)


def rank_random(seeds: range) -> None:
    images = photographs(6, 64)
    errors = torch.tensor([ranking.act_on_ranking(seed, images) for seed in seeds])
    first, last = (1 - errors[:, 1:] / errors[:, :1]).T
    print(
        f"The layer ranked first is the better place in {int((first > last).sum())} of "
        f"{len(seeds)} networks. Median fall of the error: {first.median():.0%} there, "
        f"{last.median():.0%} at the last."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=("cost", "ranking", "random"))
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--count", type=int, help="of networks, or of photographs for resnet-50")
    parser.add_argument("--seed", type=int, default=10_000, help="of the first network")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES if options.what == "cost" else ["resnet-50"]):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if options.what == "cost":
        cost(options.cases)
    elif options.what == "random":
        seeds = range(options.seed, options.seed + (options.count or 300))
        results = {seed: random_networks.compare(seed) for seed in seeds}
        for result, times in Counter(results.values()).most_common():
            print(f"{times:5} {result}: seeds {[s for s in seeds if results[s] == result][:8]}")
    elif options.cases:
        rank_pretrained(options.count or 4)
    else:
        rank_random(range(options.seed, options.seed + (options.count or 30)))


if __name__ == "__main__":
    main()
