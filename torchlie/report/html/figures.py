"""The geometry of a layer's small figures, in a frame of WIDTH × HEIGHT with y downwards."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT = 240, 160
LEFT, RIGHT, TOP, BOTTOM = 46, 226, 14, 138
# The error axis, as powers of ten. Anything lower is rounding in all but name.
_LOWEST, _HIGHEST = -3.0, 0.3
_MOST_BARS = 12
# Seen from this side, none of three principal components is hidden behind another.
_VIEW = np.array([[0.94, 0.0], [0.0, -0.9], [0.34, -0.42]])
_MARGIN = 10
# A step this many times the median is a jump to another part of the orbit, and is not drawn.
_JUMP = 4

Points = Sequence[Sequence[float]]


def place_x(share: float) -> float:
    return LEFT + (RIGHT - LEFT) * share


def error_y(error: float) -> float:
    power = min(math.log10(max(error, 10**_LOWEST)), _HIGHEST)
    return BOTTOM - (BOTTOM - TOP) * (power - _LOWEST) / (_HIGHEST - _LOWEST)


class Bar(NamedTuple):
    frequency: int
    fields: int
    x: float
    y: float
    width: float
    labelled: bool


def bars(frequencies: dict[int, int]) -> list[Bar]:
    step = min(44, (WIDTH - 2 * _MARGIN) / len(frequencies))
    start, tallest = (WIDTH - step * (len(frequencies) - 1)) / 2, max(*frequencies.values(), 1)
    every = math.ceil(len(frequencies) / _MOST_BARS)
    height = BOTTOM - TOP - _MARGIN
    return [
        Bar(k, n, start + i * step, BOTTOM - height * n / tallest, 0.7 * step, i % every == 0)
        for i, (k, n) in enumerate(sorted(frequencies.items()))
    ]


def orbit_paths(curve: Points, orbit: Points) -> tuple[str, str]:
    """SVG paths: a dot for each activation, and a line through the orbit's points."""
    both = np.nan_to_num(np.array([*curve, *orbit], dtype=float))
    flat = both @ _VIEW if both.shape[1] == 3 else both * [1, -1]
    low, high = flat.min(0), flat.max(0)
    room = np.array([WIDTH, HEIGHT]) - 2 * _MARGIN
    scale = 1 / (((high - low) / room).max() or 1)
    placed = (flat - (low + high) / 2) * scale + [WIDTH / 2, HEIGHT / 2]
    dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in placed[: len(curve)])
    if not orbit:
        return dots, ""
    closed = [*range(len(curve), len(both)), len(curve)]
    steps = np.linalg.norm(np.diff(both[closed], axis=0), axis=1)
    pens = ["M", *("L" if step <= _JUMP * np.median(steps) else "M" for step in steps)]
    line = (f"{pen}{x:.1f} {y:.1f}" for pen, (x, y) in zip(pens, placed[closed], strict=True))
    return dots, "".join(line)


class Tile(NamedTuple):
    x: float
    y: float
    side: float
    share: float  # of the largest error


def tiles(rows: Points) -> list[Tile]:
    """The squares of an error map, centred in the frame."""
    errors = np.nan_to_num(np.array(rows, dtype=float))
    down, across = errors.shape
    side = min((HEIGHT - _MARGIN) / down, (WIDTH - _MARGIN) / across)
    left, top = (WIDTH - side * across) / 2, (HEIGHT - side * down) / 2
    shares = errors / (errors.max() or 1)
    return [
        Tile(left + column * side, top + row * side, side, round(float(share), 2))
        for (row, column), share in np.ndenumerate(shares)
    ]
