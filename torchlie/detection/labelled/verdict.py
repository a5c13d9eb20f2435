"""From the harmonics that were found to a Fit, with its verdict and its coverage."""

import math
from operator import eq, lt

import numpy as np
import torch

from torchlie.detection.judge.grades import grid_order, visited
from torchlie.detection.judge.rules import APPROXIMATE, LARGEST_NOISE, NONE, RULE, Rule, decide
from torchlie.detection.labelled.chance import to_numpy
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.placement import Placement
from torchlie.detection.labelled.selection import Selection
from torchlie.detection.labelled.waves import Waves
from torchlie.detection.result.fit import Fit

_SAY_SO = ". If the rows are independent samples, pass independent=True"
_DOUBTS = {
    "chance": "no harmonic holds more than it would with the labels shuffled",
    "too_few": "cannot tell: the labels are too few to check any harmonic",
    "drift": "the points drift along the labels, as a trend or a random walk does, and no harmonic "
    f"stands out from that{_SAY_SO}",
    "unclear": "cannot tell a cycle from a drift: points near in their labels are alike, but a "
    "short memory or a random walk describes that about as well. More labels, or a second turn, "
    f"would settle it{_SAY_SO}",
    "rows": "neighbouring rows resemble each other, as in a recording, and no harmonic stands out "
    f"from what that gives by chance{_SAY_SO}; if they show several things in turn, objects=",
    "record": "no period repeats within the labels, and their whole range is none, since the last "
    "points do not run on into the first. If you know better, pass period= or period_range=",
}
_FOLLOW = "the points follow their labels"
_NARROW = "; but a drift along the labels, which need not come back, cannot be ruled out"
_ALIASED = "; but an alias of the period fits about as well"
# fmt: off
RULES = (
    Rule("chance", NONE, "harmonics", eq, 0, "{doubt}"),
    Rule("operator", APPROXIMATE, "by_operator", eq, True,
         "one operator moves all the objects, each on an orbit of its own"),
    Rule("wanders", APPROXIMATE, "wanders", eq, True,
         "the points come back after about one period, with a phase that wanders"),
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
# A column that had to be scaled by this has 95% of the variance.
_DROWNS = 1 / 3
# Evenly scattered labels leave a hundredth of the group with none where this many are expected.
_NEARBY = 4.6
# Gaps of under one part in this many of a turn are no holes, however close the labels beside them.
_FINEST = 512
_PROBES, _LISTED = 1024, 4


def judge(curve: Curve, kept: Selection, shown: Placement) -> Fit:
    """The verdict rests on `curve`. What is `shown` may have further, fainter harmonics."""
    waves, found = curve.waves, bool(kept.scores)
    placed = shown if shown.curve is curve else Placement(curve)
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
        "wanders": kept.wanders,
        "by_operator": kept.by_operator,
    }
    measured = {name: torch.tensor([value]) for name, value in statistics.items()}
    rule = RULES[int(decide(measured, RULES)[0])]
    periods = waves.periods if found or None not in waves.labels.periods else ()
    reason, notes = rule.reason.format(doubt=_DOUBTS[kept.doubt]), []
    if found and kept.narrow:
        reason += _NARROW
    if found and kept.aliases:
        reason += _ALIASED
        aliases = " or ".join(f"{period:.6g}" for period in kept.aliases[:_LISTED])
        notes.append(
            f"With these labels, a period of {aliases} is an alias that fits about as well. "
            "Pass period_range= to choose."
        )
    scales = to_numpy(curve.cloud.scales[0])
    if scales.min() < _DROWNS and len(scales) > 2:
        notes.append(
            f"Column {scales.argmin()}, counting from 0, holds nearly all the variance. "
            "If it is in other units, rescale it or leave it out."
        )
    return Fit(
        waves.labels.group.name,
        shown.representation,
        rule.verdict,
        reason,
        *shown.hausdorff(),
        False,
        shown.geometry,
        tuple,
        period=periods[0] if len(periods) == 1 else periods or None,
        harmonics=shown.curve.shares if found or shown is not placed else {},
        explained=curve.explained if found else 0.0,
        p_value=kept.p_value,
        coverage=coverage,
        order=order if found else None,
        periods=kept.periods if found and kept.periods and len(periods) == 1 else periods,
        _closeness=None if found else 1 - kept.p_value,
        _notes=tuple(notes),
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
        if waves.labels.on_sphere:
            elements, probes = _poles(elements), _poles(probes)
        products = (elements @ part.T for part in np.array_split(probes, 64))
        if waves.labels.on_sphere:
            nearer = (1 - np.concatenate([part.max(0) for part in products])) / 2
        else:
            angles = 2 * np.arccos(np.concatenate([abs(p).max(0) for p in products]).clip(0, 1))
            nearer = (angles - np.sin(angles)) / np.pi
        expected = nearer * len(elements)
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
        turns = np.unique((turns * _FINEST).round() % _FINEST, axis=0) / _FINEST
    return float(visited(torch.from_numpy(math.tau * turns)[None]))


def _poles(quaternions: np.ndarray) -> np.ndarray:
    """Where each rotation carries z."""
    w, x, y, z = quaternions.T
    return np.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], 1)
