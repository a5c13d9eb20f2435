"""Trained models before and after each way of `repair`: docs/results/repair.md.

    python -m scripts.benchmark_repair [stride norm ...] [--seed 0]

Scores and errors are measured here, on test inputs, with transformations in plain torch.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from ase.calculators.emt import EMT
from ase.collections import g2
from torch import Tensor, nn

import torchlie
from examples.networks import PlainNorm, SteerableCNN, load_digits, train
from torchlie import Symmetry
from torchlie.symmetry import Field, Matrices, MatrixGroup, Swap

Move = Callable[[Tensor], Tensor]


@dataclass
class Case:
    """`moves` has, for each transformation, what it does to inputs and what it does to outputs."""

    model: nn.Module
    symmetry: Symmetry
    data: Tensor
    inputs: Tensor
    targets: Tensor
    score: Callable[[Tensor, Tensor], Tensor]
    moves: Sequence[tuple[Move, Move]]
    methods: Sequence[str] = ("average", "canonical")
    steps: int = 500


def stay(x: Tensor) -> Tensor:
    return x


def flip(x: Tensor) -> Tensor:
    return x.flip(-1)


TURNS = [partial(torch.rot90, k=k, dims=(-2, -1)) for k in (1, 2, 3)]


def accuracy(scores: Tensor, labels: Tensor) -> Tensor:
    return (scores.argmax(1) == labels).float().mean()


def explained(values: Tensor, targets: Tensor) -> Tensor:
    return 1 - (values - targets).square().sum() / (targets - targets.mean(0)).square().sum()


def fitted(model: nn.Module, x: Tensor, y: Tensor, loss: Callable, steps: int) -> nn.Module:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
    for rows in torch.randint(len(x), (steps, 32)):
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def classifier(fault: str) -> Case:
    """A C4 network on upright digits. Its strides fit 21 pixels, and the first does not fit 22."""
    images, labels = load_digits(28)
    images = F.interpolate(images, 22 if fault == "stride" else 21, mode="area")
    model = SteerableCNN("C4", (4, 8, 12), (2, 2, 1))
    if fault == "norm":
        model.block2.norm = PlainNorm(model.block2.out_type)
    train(model, images[:4000], labels[:4000], epochs=6).eval()
    test, moves = (images[4000:], labels[4000:]), [(turn, stay) for turn in TURNS]
    symmetry, methods = Symmetry("C4", "image", "invariant"), ("layers", "average", "canonical")
    return Case(model, symmetry, images[:4000], *test, accuracy, moves, methods)


class UNet(nn.Module):
    def __init__(self, outputs: int) -> None:
        super().__init__()

        def block(inputs: int, width: int) -> nn.Module:
            conv = nn.Conv2d(inputs, width, 3, padding=1)
            return nn.Sequential(conv, nn.BatchNorm2d(width), nn.ReLU())

        self.down = nn.ModuleList([block(1, 8), block(8, 16), block(16, 16)])
        self.up = nn.ModuleList([block(32, 8), block(16, 8)])
        self.head = nn.Conv2d(8, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.down[0](x)]
        for block in self.down[1:]:
            skips.append(block(F.max_pool2d(skips[-1], 2)))
        x = skips.pop()
        for block in self.up:
            x = block(torch.cat([F.interpolate(x, scale_factor=2), skips.pop()], 1))
        return self.head(x)


def unet() -> Case:
    """It finds the ink of upright digits in heavy noise. The score is Dice's."""
    ink = (load_digits(24)[0] > 0.5).float()
    noisy = ink + torch.randn_like(ink)
    model = fitted(UNet(1), noisy[:2000], ink[:2000], F.binary_cross_entropy_with_logits, 400)

    def dice(logits: Tensor, ink: Tensor) -> Tensor:
        return 2 * ((logits > 0) * ink).sum() / ((logits > 0).sum() + ink.sum())

    symmetry, moves = Symmetry("C4", "image", "image"), [(turn, turn) for turn in TURNS]
    return Case(model, symmetry, noisy[:2000], noisy[4500:], ink[4500:], dice, moves, steps=200)


def pose() -> Case:
    """Heatmaps of a stick figure's head and hands. In training, its left arm is the higher one.

    The score is the share of joints that are found to within 1.5 pixels.
    """
    count, size = 2500, 24
    neck = torch.tensor([11.5, 10]) + 2 * torch.rand(count, 1, 2) - 1
    lift = torch.rand(count, 2) * 1.4 - torch.tensor([1.2, 0.2])
    hands = 7 * torch.stack([lift.cos() * torch.tensor([1, -1]), lift.sin()], 2)
    ends = neck + torch.cat([torch.tensor([[0.0, 9], [0, -5]]).expand(count, 2, 2), hands], 1)
    pixels = torch.cartesian_prod(torch.arange(size), torch.arange(size)).flip(1).float()
    along = torch.linspace(0, 1, 8)[:, None, None]
    strokes = (neck[:, None] + along * (ends - neck)[:, None]).flatten(1, 2)
    images = (-torch.cdist(strokes, pixels).amin(1).square()).exp().view(count, 1, size, size)
    images += 0.2 * torch.randn_like(images)
    maps = (-torch.cdist(ends[:, 1:], pixels).square() / 4).exp().view(count, 3, size, size)

    def found(maps: Tensor, truth: Tensor) -> Tensor:
        got, wanted = (pixels[one.flatten(2).argmax(2)] for one in (maps, truth))
        return ((got - wanted).norm(dim=2) <= 1.5).float().mean()

    model = fitted(UNet(3), images[:2000], maps[:2000], F.mse_loss, 400)
    symmetry = Symmetry("hflip", "image", Field(Swap([(1, 2)])))
    moves = [(flip, lambda maps: maps[:, [0, 2, 1]].flip(-1))]
    return Case(model, symmetry, images[:2000], images[2000:], maps[2000:], found, moves, steps=200)


def mlp(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(128, outputs))


def policy() -> Case:
    """It imitates a controller that steers two wheels to a goal, which mostly lay to its left.

    A state is the goal's x and y, and the speeds of the wheels. The score is R².
    """
    states = torch.randn(5000, 4) + torch.tensor([0, 1.5, 0, 0])
    bearing, distance = states[:, 1].atan2(states[:, 0].abs()), states[:, :2].norm(dim=1)
    speed = distance.tanh() * bearing.cos() * states[:, 0].tanh()
    actions = torch.stack([speed - bearing, speed + bearing], 1) - 0.3 * states[:, 2:].tanh()
    state = torch.eye(4)[[0, 1, 3, 2]] * torch.tensor([1, -1, 1, 1])
    symmetry = Symmetry(
        MatrixGroup([state], name="mirror"), "vectors", Matrices([flip(torch.eye(2))])
    )
    model = fitted(mlp(4, 2), states[:4000], actions[:4000], F.mse_loss, 1000)
    moves = [(lambda x: x @ state.T, flip)]
    return Case(model, symmetry, states[:4000], states[4000:], actions[4000:], explained, moves)


def molecules() -> Case:
    """The energy that ASE's EMT gives to ethanol, rattled in one pose. The score is R²."""
    atoms, energies = g2["CH3CH2OH"], []
    atoms.calc, rest = EMT(), torch.from_numpy(atoms.positions.copy()).float()
    clouds = rest + 0.05 * torch.randn(3000, 9, 3)
    for cloud in clouds:
        atoms.positions = cloud.numpy()
        energies.append([atoms.get_potential_energy()])
    y = torch.tensor(energies).float()
    y = (y - y.mean()) / y.std()

    class Displacements(nn.Module):
        def forward(self, x: Tensor) -> Tensor:
            return (x - rest) / 0.05

    model = nn.Sequential(Displacements(), mlp(27, 1))
    fitted(model, clouds[:2500], y[:2500], F.mse_loss, 2000)
    motions = zip(
        torch.linalg.qr(torch.randn(3, 3, 3)).Q, (1, -1, 1), torch.randn(3, 3), strict=True
    )
    moves = [(lambda x, m=sign * turn, t=shift: x @ m + t, stay) for turn, sign, shift in motions]
    symmetry, test = Symmetry("E(3)", "points", "invariant"), (clouds[2500:], y[2500:])
    return Case(model, symmetry, clouds[:2500], *test, explained, moves, ["frames"], 3000)


def resnet(group: str) -> Case:
    """The score is the share of the top classes that the original gives to upright photographs."""
    from transformers import AutoModelForImageClassification

    from examples.audit_pretrained import photographs

    class Logits(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.net = AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")

        def forward(self, x: Tensor) -> Tensor:
            return self.net(x).logits

    model, images = Logits().eval(), photographs(36)
    with torch.no_grad():
        classes = model(images[4:]).argmax(1)
    moves = [(move, stay) for move in ([flip] if group == "hflip" else TURNS)]
    symmetry = Symmetry(group, "image", "invariant")
    return Case(model, symmetry, images[:4], images[4:], classes, accuracy, moves, steps=0)


@torch.no_grad()
def measure(case: Case, model: nn.Module) -> str:
    """The scores upright and transformed, the error, and the time relative to the original."""

    def run(x: Tensor) -> Tensor:
        return torch.cat([model(part) for part in x.split(100)])

    def seconds(one: nn.Module) -> float:
        start = time.process_time()
        one(case.inputs[: 32 if case.steps else 4])
        return time.process_time() - start

    upright, scores, errors = run(case.inputs), [], []
    for on_inputs, on_outputs in case.moves:
        got = run(on_inputs(case.inputs))
        scores.append(float(case.score(got, on_outputs(case.targets))))
        errors.append(
            float((got - on_outputs(upright)).norm() / (upright - upright.mean(0)).norm())
        )
    timed = statistics.median(
        seconds(model) / seconds(case.model) for _ in range(15 if case.steps else 3)
    )
    score = float(case.score(upright, case.targets))
    return f"{score:.3g} | {statistics.mean(scores):.3g} | {max(errors):.1g} | {timed:.1f}"


def report(name: str, case: Case) -> None:
    print(f"\n{name}\n| Way | Steps | Upright | Transformed | Error | Time | Cost | Agreement |")
    print(f"| As trained | | {measure(case, case.model)} | 1.0 | |", flush=True)
    for steps in sorted({0, case.steps}):
        for method in case.methods:
            fix = torchlie.repair(case.model, case.data, case.symmetry, steps, method=method)
            figures = f"{measure(case, fix.model)} | {fix.cost:.1f} | {fix.agreement:.2f}"
            print(f"| {method} | {steps} | {figures} |", flush=True)
        if len(case.methods) > 1:
            print(torchlie.repair(case.model, case.data, case.symmetry, steps), flush=True)


CASES: dict[str, Callable[[], Case]] = {
    "stride": partial(classifier, "stride"),
    "norm": partial(classifier, "norm"),
    "unet": unet,
    "pose": pose,
    "policy": policy,
    "molecules": molecules,
    "resnet-flips": partial(resnet, "hflip"),
    "resnet-turns": partial(resnet, "C4"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.cases:
        torch.manual_seed(options.seed)
        report(name, CASES[name]())


if __name__ == "__main__":
    main()
