"""From the harmonics that were found to a Fit, with its verdict and its coverage."""

import math
from operator import eq, lt

import numpy as np
import torch

from torchlie.detection.judge.grades import grid_order, visited
from torchlie.detection.judge.rules import APPROXIMATE, LARGEST_NOISE, NONE, RULE, Rule, decide
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.placement import Placement
from torchlie.detection.labelled.selection import Selection
from torchlie.detection.labelled.waves import Waves
from torchlie.detection.result.fit import Fit

_DOUBTS = {
    "chance": "no harmonic holds more than it would with the labels shuffled",
    "too_few": "cannot tell: the labels are too few to check any harmonic",
    "drift": "the points drift along the labels, as a trend or a random walk does, and no harmonic "
    "stands out from that",
    "unclear": "cannot tell a cycle from a drift: points near in their labels are alike, but a "
    "short memory or a random walk describes that about as well. More labels, or a second turn, "
    "would settle it",
    "rows": "neighbouring rows resemble each other, as in a recording, and no harmonic stands out "
    "from what that gives by chance",
}
_FOLLOW = "the points follow their labels"
_NARROW = "; but a drift along the labels, which need not come back, cannot be ruled out"
# fmt: off
RULES = (
    Rule("chance", NONE, "harmonics", eq, 0, "{doubt}"),
    # A few dozen evenly scattered labels may by chance come to little more than this.
    Rule("partial", APPROXIMATE, "coverage", lt, 0.9,
         f"{_FOLLOW}, which go over only part of the orbit"),
    Rule("faint", APPROXIMATE, "explained", lt, 1 - LARGEST_NOISE**2,
         f"{_FOLLOW}, beside noise or other structure"),
    Rule("unfinished", APPROXIMATE, "exhausted", eq, False, RULE["pattern"].reason),
    Rule("flat", APPROXIMATE, "linear", eq, False,
         f"{_FOLLOW}, but not every harmonic has a plane of its own, as it has in an orbit"),
    # Noise varies in about as many directions as there are (1); the axis of a tube is just one.
    Rule("structure", APPROXIMATE, "spread", lt, 0.5, RULE["pattern"].reason),
    Rule("narrow", APPROXIMATE, "narrow", eq, True, _FOLLOW),
    RULE["explained"],
)
# fmt: on
# A leftover of less than this share of the variance is not examined.
_ROUNDING = 1e-4
# Evenly scattered labels leave a hundredth of the group with none where this many are expected.
_NEARBY = 4.6
_PROBES = 1024


def judge(curve: Curve, kept: Selection) -> Fit:
    waves, found, placed = curve.waves, bool(kept.scores), Placement(curve)
    factors = tuple(np.gcd.reduce(waves.frequencies[curve.chosen], axis=0).tolist())
    if ("coverage", factors) not in waves.kept:
        waves.kept["coverage", factors] = _coverage(waves, factors), _order(waves)
    coverage, order = waves.kept["coverage", factors]
    close = 1 - LARGEST_NOISE**2 <= curve.explained < 1 - _ROUNDING
    statistics = {
        "harmonics": len(kept.scores),
        "coverage": coverage,
        "explained": curve.explained,
        "exhausted": kept.exhausted,
        "linear": placed.is_linear(),
        "spread": curve.leftover_spread() if close else math.nan,
        "narrow": kept.narrow,
    }
    measured = {name: torch.tensor([value]) for name, value in statistics.items()}
    rule = RULES[int(decide(measured, RULES)[0])]
    periods = waves.periods if found or None not in waves.labels.periods else ()
    return Fit(
        waves.labels.group.name,
        placed.representation,
        rule.verdict,
        rule.reason.format(doubt=_DOUBTS[kept.doubt]) + _NARROW * (found and kept.narrow),
        *placed.hausdorff(),
        False,
        placed.geometry,
        tuple,
        period=periods[0] if len(periods) == 1 else periods or None,
        harmonics=curve.shares if found else {},
        explained=curve.explained if found else 0.0,
        p_value=kept.p_value,
        coverage=coverage,
        order=order if found else None,
        periods=periods,
        _closeness=None if found else 1 - kept.p_value,
    )


def _order(waves: Waves) -> int | None:
    if len(waves.periods) != 1:
        return None
    return waves.orders[0] or _places_visited(waves.elements[:, 0]) or None


def _places_visited(angles: np.ndarray) -> int:
    """q if the angles scatter a little about q equal steps, as measured poses do; else 0."""
    given = torch.from_numpy(angles)[None]
    return int(grid_order(given, torch.ones_like(given, dtype=torch.bool)))


def _coverage(waves: Waves, factors: tuple[int, ...]) -> float:
    """The share of the group that has labels about as near as evenly scattered ones would be.

    Harmonics with a common factor go round several times, and one of those turns is enough.
    """
    group, elements = waves.labels.group, waves.elements
    if group.spin:
        probes = group.spread(_PROBES, torch.from_numpy(elements)).numpy()
        nearest = [abs(elements @ part.T).max(0) for part in np.array_split(probes, 64)]
        angles = 2 * np.arccos(np.concatenate(nearest).clip(0, 1))
        expected = (angles - np.sin(angles)) / np.pi * len(elements)
        return min(float((expected < _NEARBY).mean()) / -math.expm1(-_NEARBY), 1.0)
    moving = np.flatnonzero(factors)
    turns = np.unique((elements * factors / math.tau)[:, moving].round(6) % 1, axis=0)
    orders = [
        (waves.orders[axis] or 0) // math.gcd(waves.orders[axis] or 0, factors[axis])
        for axis in moving
    ]
    if all(orders):
        steps = np.round((turns - turns[0]) * orders) % orders
        if len(np.unique(steps, axis=0)) == math.prod(orders):
            return 1.0
    if len(moving) == 1:
        if len(turns) < 2 or _places_visited(math.tau * turns[:, 0]):
            return 1.0
        gaps = np.diff(turns[:, 0], append=turns[0, 0] + 1)
        # Scattered labels leave some wide gaps by chance, and regular ones none.
        if gaps.min() > (usual := np.sort(gaps)[:-1].mean()) / 2:
            return float(1 - (gaps - usual)[gaps > 1.5 * usual].sum())
    return float(visited(torch.from_numpy(math.tau * turns)[None]))
