"""Compare torchlie's verdicts and times on a GPU with those on the CPU, in a minute or two.

    python scripts/check_device.py [--device cuda] [--tf32] [--deterministic]

It needs only torchlie, and exits with 1 if a verdict differs or a call fails.
"""

import argparse
import copy
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchlie

Check = Callable[[torch.device], object]


class Lift(nn.Module):
    """A convolution with four turned copies of each filter."""

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.weight, self.stride = nn.Parameter(torch.randn(8, 3, 3, 3)), stride

    def forward(self, images: Tensor) -> Tensor:
        copies = torch.cat([self.weight.rot90(turns, (2, 3)) for turns in range(4)])
        return F.conv2d(images, copies, None, self.stride, 1)


def torus(weights: list[list[int]], count: int, width: int) -> Tensor:
    """Points on an orbit of a torus, in a random frame."""
    phases = 2 * torch.pi * torch.rand(count, len(weights)) @ torch.tensor(weights).float()
    return torch.cat([phases.cos(), phases.sin()], 1) @ torch.randn(2 * len(weights[0]), width)


def conjugates(count: int) -> Tensor:
    """A symmetric matrix under random rotations: an orbit of SO(3) in five dimensions."""
    frames, triangles = torch.linalg.qr(torch.randn(count, 3, 3))
    frames = frames * triangles.diagonal(dim1=1, dim2=2).sign()[:, None]
    return (frames * torch.tensor([1.0, 0.3, -1.3]) @ frames.mT).flatten(1)


def checks(clouds: int) -> Iterator[tuple[str, Check]]:
    def audit(model: nn.Module, images: Tensor, group: str, device: torch.device) -> object:
        report = torchlie.audit(copy.deepcopy(model).to(device), images.to(device), group)
        return [fault.layer for fault in report.faults()], not report.why_not()

    def loss(model: nn.Module, images: Tensor, device: torch.device) -> object:
        value = torchlie.nn.EquivarianceLoss(angles=[90])(copy.deepcopy(model).to(device), images)
        value.backward()
        return value.item() < 1e-3

    def detect(points: Tensor, device: torch.device, **options: object) -> object:
        fits = torchlie.detect_batch(points.to(device), progress=False, **options)
        fits[0].project(points[0].to(device))
        return sorted({f"{fit.verdict} {fit.group} {fit.representation}" for fit in fits})

    images = torch.randn(16, 3, 64, 64)
    sound, strided = (nn.Sequential(Lift(stride), nn.ReLU()) for stride in (1, 2))
    yield "audit, sound", partial(audit, sound, images, "C4")
    yield "audit, a stride", partial(audit, strided, images, "C4")
    yield "audit, shifts", partial(audit, strided, images, "shifts")
    yield "loss, sound", partial(loss, sound, images)
    yield "loss, a stride", partial(loss, strided, images)
    yield "detect T^2", partial(detect, torus([[1, 0, 1], [0, 1, 1]], 400, 6)[None])
    yield "detect SO(3)", partial(detect, conjugates(400)[None], group="SO(3)")
    wide = torch.stack([torus([[1, 3]], 256, 768) for _ in range(clouds)])
    yield f"{clouds} clouds of 256 × 768", partial(detect, wide, group="SO(2)")
    phases = torch.arange(60.0)[:, None] * torch.tensor([1, 5]) * torch.pi / 30
    tokens = torch.cat([phases.cos(), phases.sin()], 1) @ torch.randn(clouds, 4, 128)
    yield "labels", partial(detect, tokens, labels=torch.arange(60), period=60)


def timed(check: Check, device: torch.device) -> tuple[object, float]:
    """The second of two runs, since the first loads kernels. Its verdict waits for the device."""
    check(device)
    start = time.perf_counter()
    return check(device), time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default=torch.accelerator.current_accelerator())
    parser.add_argument("--tf32", action="store_true", help="allow TF32 in matrix products")
    parser.add_argument("--deterministic", action="store_true")
    parser.add_argument("--clouds", type=int, default=64, help="in each batch")
    options = parser.parse_args()
    if options.device is None:
        parser.error("torch sees no GPU. Name one with --device.")
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(options.deterministic)
    torch.set_float32_matmul_precision("high" if options.tf32 else "highest")
    torch.manual_seed(0)

    device, failures = torch.device(options.device), 0
    print(f"torch {torch.__version__}, torchlie {torchlie.__version__}\n")
    print(f"| Check | CPU | {device} | CPU's time over it | Verdict |\n|---|---|---|---|---|")
    for name, check in checks(options.clouds):
        wanted, reference = timed(check, torch.device("cpu"))
        try:
            found, seconds = timed(check, device)
        except Exception as error:
            found, seconds = repr(error), float("nan")
        failures += found != wanted
        verdict = f"same: {found}" if found == wanted else f"DIFFERS: {found}, not {wanted}"
        times = f"{reference:.2f} s | {seconds:.2f} s | {reference / seconds:.1f}"
        print(f"| {name} | {times} | {verdict} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
