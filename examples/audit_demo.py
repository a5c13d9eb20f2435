"""Train a digit classifier that should follow quarter turns, find its fault, and repair it.

python examples/audit_demo.py [--quick]
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from networks import PlainNorm, SteerableCNN, accuracy, load_digits, train
from torch import Tensor, nn

import torchlie

# Two strides of 2 fit this size, so they are no second fault.
SIZE = 21


def scores(model: nn.Module, images: Tensor, labels: Tensor) -> str:
    upright, *turned = (accuracy(model, images.rot90(k, (2, 3)), labels) for k in range(4))
    return f"{upright:.1%} of upright digits, and {sum(turned) / 3:.1%} of turned ones"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="hardly train")
    count, epochs, steps = (400, 1, 10) if parser.parse_args().quick else (4000, 6, 500)

    torch.manual_seed(0)
    images, labels = load_digits(28)
    images = F.interpolate(images, SIZE, mode="area")
    held_out = images[-count // 4 :], labels[-count // 4 :]

    print("1. Train a C4 network of e2cnn on upright digits. One of its norms is a plain one.\n")
    model = SteerableCNN("C4", fields=(4, 8, 12), strides=(2, 2, 1))
    model.block2.norm = PlainNorm(model.block2.out_type)
    train(model, images[:count], labels[:count], epochs, progress="Training")
    print(f"It gets {(before := scores(model, *held_out))}.")

    print("\n2. Find the fault.\n")
    symmetry = torchlie.Symmetry("C4", inputs="image", outputs="invariant")
    report = torchlie.audit(model, held_out[0][:32], symmetry)
    print(report)
    (path := Path("outputs/audit_demo.html")).parent.mkdir(exist_ok=True)
    report.save(path)

    print(f"\n3. Repair it, with {steps} steps of training that use no labels.\n")
    fix = torchlie.repair(model, images[:count], symmetry, steps, method="layers")
    print(fix)

    print(f"\nBefore: {before}.\nAfter:  {scores(fix.model, *held_out)}.")
    print(f"The audit's page is {path}.")


if __name__ == "__main__":
    main()
