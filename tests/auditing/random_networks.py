"""Random networks of sound and faulty layers, and a direct check of them that uses no torchlie.

Each block works on maps (B, C, H, W), and hands its result on in a random layout. Whether a block
is sound is never assumed: the check compares f(g·x) with ρ·g·f(x), on whole maps.
"""

import random
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

import torchlie


def _element(turns, flip):
    return lambda maps: (maps.flip(-1) if flip else maps).rot90(turns, (-2, -1))


GROUPS = {
    "C2": [(0, 0), (2, 0)],
    "C4": [(turns, 0) for turns in range(4)],
    "hflip": [(0, 0), (0, 1)],
    "vflip": [(0, 0), (2, 1)],
    "D4": [(turns, flip) for flip in (0, 1) for turns in range(4)],
}
GROUPS = {name: [_element(*one) for one in members] for name, members in GROUPS.items()}
# Errors between these are neither rounding nor plainly a break, and the network is drawn again.
SOUND, BROKEN = 2e-5, 2e-3


def _group_filter(group, inputs, fields, regular, size):
    """Weights from scalar or regular channels to regular fields, with the group's axis second."""
    probe = torch.arange(4).view(2, 2)
    results = [g(probe).tolist() for g in group]
    weight = torch.randn(fields, inputs // len(group) if regular else inputs, 1, size, size)
    weight = weight * torch.randn(*weight.shape[:2], len(group) if regular else 1, size, size)
    copies = []
    for g in group:
        order = torch.tensor([results.index(g(h(probe)).tolist()) for h in group]).argsort()
        copies.append(g(weight[:, :, order] if regular else weight).flatten(1, 2))
    return torch.stack(copies, 1).flatten(0, 1) / (inputs * size**2) ** 0.5


def _may_have(causes, step):
    """The step, marked with the causes that would be true of it."""
    step.causes = causes.split()
    return step


class Builder:
    """Draws steps on maps, and keeps track of what their channels are."""

    def __init__(self, group, channels, chance):
        self.group, self.channels, self.regular, self.chance = group, channels, False, chance

    def convolution(self):
        size, stride = self.chance.choice([1, 3, 3, 5]), self.chance.choice([1, 1, 1, 2])
        fields = self.chance.choice([1, 2, 3])
        weight = _group_filter(self.group, self.channels, fields, self.regular, size)
        self.channels, self.regular = len(weight), True
        causes = "stride" if stride > 1 else ""
        return _may_have(causes, lambda maps: F.conv2d(maps, weight, None, stride, size // 2))

    def group_pool(self):
        if not self.regular:
            return torch.tanh
        self.channels, self.regular = self.channels // len(self.group), False
        return lambda maps: maps.unflatten(1, (-1, len(self.group))).amax(2)

    def sound(self):
        """A step that is sound, at least on some sizes."""
        if self.chance.random() < 0.45:
            return self.chance.choice([self.convolution, self.convolution, self.group_pool])()
        return self.chance.choice(
            [
                F.leaky_relu,
                torch.tanh,
                lambda x: x + torch.tanh(F.avg_pool2d(x, 3, 1, 1)),
                lambda x: x * x.mean((2, 3), keepdim=True).sigmoid(),
                lambda x: x - x.mean((1, 2, 3), keepdim=True),
                _may_have("stride", lambda x: F.max_pool2d(x, 3, 2, 1)),
                _may_have("stride", lambda x: F.avg_pool2d(F.pad(x, (1, 1, 1, 1)), 2)),
                lambda x: F.interpolate(x, scale_factor=2, mode="bilinear"),
                lambda x: F.pad(x, (1, 1, 1, 1), mode="replicate"),
                lambda x: torch.einsum("bchw,bc->bchw", x, x.amax((2, 3)).cos()),
                lambda x: x.flatten(2).softmax(2).view_as(x) * x[0, 0].numel(),
            ]
        )

    def faulty(self):
        """A step that breaks some groups, on most channels."""
        count = self.channels
        gains, weight = torch.rand(count, 1, 1) + 0.5, torch.randn(count, count, 3, 3) / 3
        slight = self.chance.choice([1, 0.03])
        return self.chance.choice(
            [
                lambda x: x.flip(-1),
                lambda x: x.flip(-2),
                lambda x: x.mT,
                lambda x: x.rot90(1, (2, 3)),
                lambda x: x + slight * x.roll(1, -1),
                lambda x: x.roll(1, -2),
                _may_have("padding", lambda x: F.pad(x, (0, 1, 0, 1))),
                _may_have("crop", lambda x: F.pad(x, (1, 1, 1, 1))[..., 1:, 1:]),
                _may_have("offset", lambda x: x + slight * torch.linspace(0, 1, x.shape[-1])),
                lambda x: x * gains,
                _may_have("offset", lambda x: x + gains),
                _may_have("kernel mixing", lambda x: F.conv2d(x, weight, padding=1)),
                _may_have("mixing", lambda x: F.conv2d(x, weight[..., :1, :1])),
                _may_have("border", lambda x: torch.cat([0 * x[..., :1, :], x[..., 1:, :]], -2)),
                lambda x: x.cumsum(-1),
                _may_have(
                    "upsampling", lambda x: F.interpolate(x, [size + 3 for size in x.shape[2:]])
                ),
            ]
        )

    def head(self):
        """The last steps, and the type that the output is meant to have."""
        kind = self.chance.choice(["map", "mask", "mask", "scores", "features", "dense", "vector"])
        if kind == "map":
            return [], None if self.regular else "image"
        if kind == "features":
            return [lambda x: x.tanh().mean((2, 3), keepdim=True)], "invariant"
        pool, weight = self.group_pool(), torch.randn(5, self.channels * 4, 1, 1)
        if kind == "mask":
            self.channels = 1
            return [pool, lambda x: x.mean(1, keepdim=True)], "image"
        if kind == "vector":
            return [pool, _centre_of_mass(self.chance.choice([[0, 1], [0, 1], [1, 0]]))], "vectors"
        size = 2 if kind == "dense" else 1

        def scores(x):
            pooled = F.adaptive_avg_pool2d(x.tanh(), size).flatten(1)
            return F.linear(pooled, weight[:, : pooled.shape[1], 0, 0])[..., None, None]

        return [pool, _may_have("dense" if size > 1 else "", scores)], "invariant"


def _centre_of_mass(order):
    def centre(maps):
        mass = maps[:, 0].square()
        x, y = (torch.arange(size) - (size - 1) / 2 for size in mass.shape[:0:-1])
        found = torch.stack([(mass * x).mean((1, 2)), (mass * -y[:, None]).mean((1, 2))], 1)
        return found[:, order, None, None]

    return centre


def _tokens(maps):
    return maps.flatten(2).mT


# How a map is handed on, and how it is read back, given its shape.
LAYOUTS = {
    "map": (lambda x: x, lambda x, shape: x),
    "channels last": (lambda x: x.permute(0, 2, 3, 1), lambda x, shape: x.permute(0, 3, 1, 2)),
    "squeezed": (lambda x: x.squeeze(1), lambda x, shape: x.reshape(shape)),
    "flat": (lambda x: x.flatten(1), lambda x, shape: x.reshape(shape)),
    "rows": (lambda x: x.flatten(2), lambda x, shape: x.reshape(shape)),
    "tokens": (_tokens, lambda x, shape: x.mT.reshape(shape)),
    "flat tokens": (
        lambda x: _tokens(x).flatten(1),
        lambda x, shape: x.view(len(x), -1, shape[1]).mT.reshape(shape),
    ),
    "class token": (
        lambda x: torch.cat([_tokens(x).mean(1, keepdim=True), _tokens(x)], 1),
        lambda x, shape: x[:, 1:].mT.reshape(shape),
    ),
}


class Block(nn.Module):
    """Steps in plain code. It keeps its result as a map, for the direct check."""

    def __init__(self, steps, layout, before):
        super().__init__()
        self.steps, self.layout, self.before = steps, layout, [before]

    def forward(self, values):
        if (before := self.before[0]) is not None:
            values = LAYOUTS[before.layout][1](values, before.maps.shape)
        for step in self.steps:
            values = step(values)
        self.maps = values
        return LAYOUTS[self.layout][0](values)


@dataclass
class Network:
    model: nn.Sequential
    images: torch.Tensor
    group: str
    output_type: str | None


def _draw(chance):
    name, channels = chance.choice(list(GROUPS)), chance.choice([1, 1, 3])
    height = chance.randint(8, 21)
    width = height if chance.random() < 0.75 else chance.randint(8, 21)
    images = torch.randn(chance.choice([6, 8, 16]), channels, height, width)
    builder, blocks = Builder(GROUPS[name], channels, chance), []
    faults = chance.choice([0, 0.1, 0.25])

    def step():
        return builder.faulty() if chance.random() < faults else builder.sound()

    for _ in range(chance.randint(1, 4)):
        steps = [step() for _ in range(chance.choice([1, 1, 2, 3]))]
        layout = chance.choice(["map"] * 8 + list(LAYOUTS))
        blocks.append(Block(steps, layout, blocks[-1] if blocks else None))
    steps, kind = builder.head()
    steps += [builder.faulty()] * (kind == "image" and chance.random() < 2 * faults + 0.1)
    kind = kind if chance.random() < 0.5 else None
    moving = kind == "image" or (kind is None and len(steps) < 2)
    layout = chance.choice([*LAYOUTS, "squeezed"] if moving else ["flat"])
    blocks.append(Block(steps, layout, blocks[-1]))
    return Network(nn.Sequential(*blocks), images, name, kind)


def _error(before, after, representation=None):
    """The relative error under a given ρ, or under the orthogonal one that fits best."""
    if before.shape != after.shape:
        return 1.0
    before, after = (maps.double().movedim(1, -1).flatten(0, 2) for maps in (before, after))
    if representation is None:
        left, _, right = torch.linalg.svd(after.T @ before)
        representation = left @ right
    return float((before @ representation.T - after).norm() / (before - before.mean(0)).norm())


def direct_errors(network):
    """The largest error of each block, and then that of the output under its type."""

    def run(images):
        network.model(images)
        return [block.maps for block in network.model]

    upright, errors = run(network.images), []
    for g in GROUPS[network.group][1:]:
        turned = run(g(network.images))
        row = [_error(g(before), after) for before, after in zip(upright, turned, strict=True)]
        last, same = upright[-1], torch.eye(upright[-1].shape[1], dtype=torch.float64)
        if network.output_type == "vectors":
            axis = torch.tensor([-1.0, 0, 1], dtype=torch.float64)
            # The maps that hold x and y, turned, hold the inverse's rows.
            ramps = g(torch.stack([axis.expand(3, 3), -axis[:, None].expand(3, 3)]))
            same = torch.stack([ramps[:, 1, 2], ramps[:, 0, 1]])
        errors.append([*row, _error(g(last), turned[-1], same) if network.output_type else 0])
    return torch.tensor(errors).amax(0).tolist()


def draw(seed):
    """A network, and the block from which it stays broken: "" for its output's type, or None."""
    chance = random.Random(seed)
    torch.manual_seed(seed)
    while True:
        errors = direct_errors(network := _draw(chance))
        alive = all(
            block.maps.std(0).mean() > 1e-3 * block.maps.abs().mean() for block in network.model
        )
        # Behind a break, an error just under SOUND may be that break, faded and not undone.
        limits = [
            SOUND / 10 if max(errors[: i + 1]) > BROKEN else SOUND for i in range(len(errors))
        ]
        if alive and all(
            not low <= error <= BROKEN for low, error in zip(limits, errors, strict=True)
        ):
            names = [*map(str, range(len(network.model))), ""]
            # A break does harm only if no later block is sound again.
            *blocks, typed = (error > BROKEN for error in errors)
            sound = [place for place, broken in enumerate(blocks) if not broken]
            first = sound[-1] + 1 if sound else 0
            return network, names[first] if blocks[-1] or typed else None


def cause_outcome(seed, report):
    """Whether the first cause was planted in its block, for a report that has the right layer."""
    network, truth = draw(seed)
    kind = report.faults(network.group)[0].kind
    steps = network.model[int(truth)].steps if truth else []
    planted = [cause for step in steps for cause in getattr(step, "causes", ())]
    if kind == "unknown":
        return "cause unknown"
    return "planted cause" if kind in (planted if truth else ["output type"]) else "WRONG CAUSE"


def outcome(seed):
    """How the audit does on the network of this seed, and its report."""
    network, truth = draw(seed)
    report = torchlie.audit(
        network.model,
        network.images,
        network.group,
        angles=4,
        output_types=network.output_type,
        orbits=False,
    )
    broken = report.faults(network.group) and report.first_break(network.group)
    passes = not report.why_not(network.group)
    if truth is None:
        return (
            "sound, passes" if passes else "FALSE ALARM" if broken else "sound, cannot tell",
            report,
        )
    if passes:
        return "FALSE PASS", report
    if not broken:
        return "broken, cannot tell", report
    return "right layer" if broken.name == truth else "wrong layer", report
