"""How often the audit names the symmetry right, on a zoo of networks.

    python scripts/benchmark_audit_zoo.py [--seeds 400 401 ...] [--verbose]

Each seed draws one network for each family: its depth, width, kernel, downsampling, inputs, and
whether it is trained. Networks of e2cnn are audited twice, the second time with their declarations
hidden. The thresholds of the verdict were set on seeds below 400.
"""

import argparse
import random
import sys
from collections import Counter, OrderedDict
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import torch
import torch.nn.functional as F
from skimage import data
from torch import Tensor, nn
from tqdm import tqdm

import torchlie
from torchlie.auditing.domains.grid.space import GridSpace
from torchlie.symmetry.groups import parse_transforms

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples import networks

FAMILIES = ("ordinary", "plain C4", "misfit", "C2", "C3", "C4", "C6", "C8", "C12", "D2", "SO(2)")
TRUTH = {"ordinary": "none", "plain C4": "C4", "misfit": "none"}
HELD_QUARTER_TURNS = {"none": (), "C3": (), "C2": (180,), "D2": (180,), "C6": (180,)}


@dataclass(frozen=True)
class Case:
    family: str
    seed: int
    depth: int
    fields: int
    kernel: int
    downsampling: str
    inputs: str
    trained: bool


def draw(family: str, seed: int) -> Case:
    choose = random.Random(f"{family} {seed}").choice
    downsampling = ["stride"] + ["none", "blur", "max"] * (family != "misfit")
    if family == "SO(2)":
        downsampling.remove("max")  # a maximum for each channel is not equivariant on vectors
    kernel = choose([3, 5, 5, 7])
    inputs = choose(["digits", "digits", "photographs", "noise"])
    shape = (choose([2, 3, 4, 5]), choose([2, 3, 4]), kernel, choose(downsampling))
    return Case(family, seed, *shape, inputs, trained=seed % 2 == 1)


def build(case: Case) -> nn.Module:
    strides = [2 if (i, case.downsampling) == (1, "stride") else 1 for i in range(case.depth)]
    counts = [case.fields] * case.depth
    model: nn.Module
    if case.family == "ordinary":
        model = networks.ordinary_cnn([4 * count for count in counts], strides, case.kernel)
    elif case.family == "plain C4":
        model = networks.plain_c4_cnn(counts, strides, case.kernel)
    else:
        group = "C8" if case.family == "misfit" else case.family
        model = networks.SteerableCNN(group, counts, strides, case.kernel)
    if case.downsampling not in ("blur", "max"):
        return model

    block = model.get_submodule("block1")
    if isinstance(block, nn.Sequential):
        block.add_module(
            "down", (nn.MaxPool2d if case.downsampling == "max" else nn.AvgPool2d)(3, 2, 1)
        )
        return model
    if case.downsampling == "max":
        down = networks.enn.PointwiseMaxPool(block.out_type, 3, 2, 1)
    else:
        down = networks.enn.PointwiseAvgPoolAntialiased(block.out_type, sigma=0.66, stride=2)
    model.block1 = networks.enn.SequentialModule(OrderedDict(block.named_children(), down=down))
    return model


def probe_images(kind: str, size: int) -> Tensor:
    if kind == "digits":
        return networks.load_digits(size)[0][-32:]
    if kind == "noise":
        return torch.rand(32, 1, size, size)
    photographs = [torch.from_numpy(load()) / 255 for load in (data.camera, data.brick)]
    corners = torch.randint(512 - 3 * size, (32, 2)).tolist()
    crops = [
        photographs[i % 2][top : top + 3 * size, left : left + 3 * size]
        for i, (top, left) in enumerate(corners)
    ]
    return F.avg_pool2d(torch.stack(crops)[:, None], 3)


def prepare(case: Case) -> tuple[nn.Module, Tensor]:
    torch.manual_seed(case.seed)
    size = 32 if case.family == "misfit" else 33
    model = build(case)
    if case.trained:
        images, labels = networks.load_digits(size)
        networks.train(model, images[:1000], labels[:1000])
    return model, probe_images(case.inputs, size)


def grade(case: Case, report: torchlie.AuditReport) -> tuple[bool, bool, bool]:
    """Whether the verdicts at quarter turns are right, whether the name is, and if it is too large.

    All are judged on the last feature map and on the output. Early layers may have more symmetry
    than their network, so of those it is only asked that what should hold does.
    """
    truth = TRUTH.get(case.family, case.family)
    held = HELD_QUARTER_TURNS.get(truth, (90, 180, 270))
    ends = [report[f"block{case.depth}.relu"], report["head"]]
    wanted = {angle: "holds" if angle in held else "broken" for angle in (90, 180, 270)}
    exact = all(wanted.items() <= layer.status.items() for layer in ends)
    exact &= all(layer.status[angle] == "holds" for layer in report.layers for angle in held)
    if case.family == "misfit":
        exact &= [fault.layer for fault in report.faults("C4")] == ["block2.conv"]
    tested = report.elements
    true = set(parse_transforms(truth, trivial=True).members(tested))
    named = [layer.symmetry for layer in ends if layer.symmetry != "undetermined"]
    larger = any(set(parse_transforms(name, trivial=True).members(tested)) - true for name in named)
    return exact, all(layer.symmetry == truth for layer in ends), larger


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(400, 406)))
    parser.add_argument("--verbose", action="store_true", help="print each miss in full")
    options = parser.parse_args()

    tally: dict[str, Counter[str]] = {family: Counter() for family in (*FAMILIES, "all")}
    for case in tqdm([draw(f, seed) for seed in options.seeds for f in FAMILIES], disable=None):
        model, images = prepare(case)
        reports = {"as built": torchlie.audit(model, images, orbits=False)}
        reports["hidden"] = reports["as built"]
        if isinstance(model, networks.SteerableCNN):
            with mock.patch.object(GridSpace, "declaration", return_value=None):
                reports["hidden"] = torchlie.audit(model, images, orbits=False)
        grades = {mode: grade(case, report) for mode, report in reports.items()}
        for row in (tally[case.family], tally["all"]):
            row.update({mode: named for mode, (_, named, _) in grades.items()})
            row.update(networks=1, exact=all(exact for exact, *_ in grades.values()))
            row.update(larger=any(larger for *_, larger in grades.values()))
        for mode, report in reports.items():
            if not all(grades[mode][:2]):
                names = report[f"block{case.depth}.relu"].symmetry, report["head"].symmetry
                tqdm.write(f"miss, {mode}: {case} named {names}" + f"\n{report}" * options.verbose)

    titles = "Networks | Right at quarter turns | Named right | Named right, undeclared | Too large"
    print(f"| Family | {titles} |\n|---|---|---|---|---|---|")
    for family, row in tally.items():
        cells = [row[key] for key in ("networks", "exact", "as built", "hidden", "larger")]
        print(f"| {family} | " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
