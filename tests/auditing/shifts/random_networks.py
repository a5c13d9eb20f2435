"""Random networks on signals, images and volumes, and a direct check that uses no torchlie.

Whether a block follows a shift is never assumed. The check knows only how large its cells are, and
how far its border may reach.
"""

import math
import random
from fractions import Fraction
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired
from tests.auditing.shifts.direct import AVERAGE, CONV, MAX_POOL, Embedding, inputs

SIZES = {1: range(60, 140), 2: range(28, 45), 3: range(16, 21)}
TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
LARGEST_STEP = 12


class Block(NamedTuple):
    """`scale` is the size of its cells in those before it, and `reach` is in those before it."""

    module: nn.Module
    scale: Fraction | int = 1
    reach: int = 0


def _sound(rng, channels, grid):
    rank, kernel, dilation = len(grid), rng.choice([1, 3, 3, 5]), rng.choice([1, 1, 2])
    mode, reach = rng.choice(["zeros", "zeros", "reflect", "circular"]), kernel // 2 * dilation
    padding = reach * (rng.random() < 0.8)
    conv = CONV[rank](channels, channels, kernel, 1, padding, dilation, padding_mode=mode)
    last = Function(lambda x: x.movedim(1, -1))
    back = Function(lambda x: x.movedim(-1, 1))
    tokens = Function(lambda x: x.flatten(2).mT)
    untokens = Function(lambda x: x.mT.unflatten(2, grid))
    inner = CONV[rank](channels, channels, 3, padding=1)
    return [
        Block(conv, reach=reach),
        Block(nn.Sequential(conv, nn.LeakyReLU(0.3, True)), reach=reach),
        Block(Wired(lambda self, x: x + self.inner(x).tanh(), inner=inner), reach=1),
        Block(nn.Sequential(last, nn.Linear(channels, channels), nn.GELU(), back)),
        Block(nn.Sequential(tokens, nn.Linear(channels, channels), untokens)),
        Block(MAX_POOL[rank](3, 1, 1), reach=1),
        Block(Function(lambda x: F.pad(x, (2, 0))[..., :-2] - x), reach=2),
        Block(Function(lambda x: x[(..., *[slice(1, -2)] * rank)])),
    ]


def _resizing(rng, channels, grid):
    rank, stride = len(grid), rng.choice([2, 2, 3])
    weight = torch.randn(channels, channels, *[3] * rank) / 3
    convolve = getattr(F, f"conv{rank}d")
    return [
        Block(CONV[rank](channels, channels, 3, stride, rng.choice([0, 1])), stride, 2),
        Block(CONV[rank](channels, channels, stride, stride), stride),
        Block(MAX_POOL[rank](stride, ceil_mode=rng.random() < 0.5), stride, stride),
        Block(Function(lambda x: AVERAGE[rank](x, 3, stride, 1)), stride, 2),
        Block(Function(lambda x: convolve(x, weight, stride=stride)), stride),
        Block(Function(lambda x: x[(..., *[slice(1, None, stride)] * rank)]), stride),
        Block(nn.Upsample(scale_factor=2), Fraction(1, 2)),
        Block(TRANSPOSED[rank](channels, channels, 4, 2, 1), Fraction(1, 2), 1),
    ]


def _positional(rng, channels, grid):
    axis = rng.randrange(len(grid))
    ramp = torch.linspace(0, 1, grid[axis]).view(-1, *[1] * (len(grid) - 1 - axis))
    return [
        Block(Embedding(channels, *grid, scale=rng.choice([1, 0.01]))),
        Block(Function(lambda x: x + ramp)),
        Block(Function(lambda x: x * (1 + ramp))),
        Block(Function(lambda x: x.flip(2 + axis))),
        Block(nn.Linear(grid[-1], grid[-1])),
    ]


def _heads(rng, channels, grid):
    return [
        Block(Function(lambda x: x.flatten(2).mean(2)), 0),
        Block(nn.Sequential(nn.Flatten(), nn.Linear(channels * math.prod(grid), 3)), 0),
        Block(nn.GroupNorm(1, channels)),
    ]


@torch.no_grad()
def build(seed):
    """The blocks, and inputs for them."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    rank, channels = rng.choice([1, 1, 2, 2, 2, 3]), rng.choice([2, 3, 6])
    given = inputs(*rng.choices(SIZES[rank], k=rank), count=4, channels=channels, seed=seed)
    kinds = rng.choices([_sound, _resizing, _positional], [6, 3, 1], k=rng.randint(1, 4))
    blocks, maps = [], given
    for kind in kinds + [_heads] * (rng.random() < 0.3):
        block = rng.choice(kind(rng, channels, maps.shape[2:]))
        if min(maps.shape[2:]) < 6 or (block.scale == Fraction(1, 2) and maps[0, 0].numel() > 2000):
            break
        try:
            maps = block.module(maps)
        except RuntimeError:  # its window is larger than the map
            break
        blocks.append(block)
    return blocks or [Block(nn.Tanh())], given


def _agree(before, after, cells, margin):
    """None if the margin leaves nothing to compare."""
    for dim, moved in enumerate(cells, 2):
        if moved:
            if (length := before.shape[dim] - moved - 2 * margin) < 1:
                return None
            before, after = (
                before.narrow(dim, margin, length),
                after.narrow(dim, margin + moved, length),
            )
    return bool((before - after).abs().max() <= 2e-5 * before.abs().max())


@torch.no_grad()
def direct_step(function, given, cell, margin):
    """The smallest shift that is followed along each axis alone; 0 for none, None for no room."""
    before, rank = function(given), given.ndim - 2
    for pixels in range(1, min(LARGEST_STEP + 1, math.ceil(min(given.shape[2:]) / 2))):
        if cell and pixels % cell:
            continue
        cells = [
            [int(pixels / cell) * (a == b) if cell else 0 for b in range(rank)] for a in range(rank)
        ]
        found = [
            _agree(before, function(given.roll(pixels, 2 + a)), cells[a], margin)
            for a in range(rank)
        ]
        if False not in found:
            return pixels if all(found) else None
    return 0 if cell < min(LARGEST_STEP, min(given.shape[2:]) / 2) else None


@torch.no_grad()
def compare(seed):
    """How the audit fares against the direct check, in a few words."""
    blocks, given = build(seed)
    model = nn.Sequential(*(block.module for block in blocks))
    report = torchlie.audit(model, given, "shifts")
    blamed = {fault.layer.partition(".")[0] for fault in report.faults()}
    cell, reach, maps, stride, result = Fraction(1), 0, given, 1, "right"
    for index, block in enumerate(blocks):
        alone = direct_step(
            block.module, maps, Fraction(block.scale), math.ceil(block.reach / (block.scale or 1))
        )
        if alone == 1 and str(index) in blamed:
            return "sound layer blamed"
        if alone == 0 and str(index) not in blamed:
            result = "fault not named"
        if alone and alone > 1 and stride % (alone * cell).numerator and str(index) not in blamed:
            result = "stride not named"
        stride = math.lcm(stride, ((alone or 1) * cell).numerator)
        reach, cell, maps = reach + block.reach * cell, cell * block.scale, block.module(maps)
        reach = cell and math.ceil(reach / cell) * cell  # a cell that is touched is spoiled whole
        step = direct_step(model[: index + 1], given, cell, math.ceil(reach / cell) if cell else 0)
        if step == 1 and result == "fault not named":  # it has done no harm
            result = "right"
        claimed = report[str(index)].shift_step
        if claimed and claimed <= LARGEST_STEP and step not in (None, claimed):
            return "false pass" if step == 0 or claimed % step else "step too large"
        if step and not claimed:
            result = "step not shown"
    return result
