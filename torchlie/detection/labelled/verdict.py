"""From the harmonics that were found to a Fit for each cloud, with its verdict."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import eq, lt
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.judge.rules import APPROXIMATE, LARGEST_NOISE, NONE, RULE, Rule, decide
from torchlie.detection.labelled import closure
from torchlie.detection.labelled.coverage import coverage_and_order
from torchlie.detection.labelled.curve import Curve, Fitted
from torchlie.detection.labelled.objects import Moved
from torchlie.detection.labelled.placement import Placement
from torchlie.detection.labelled.search import HostCloud
from torchlie.detection.labelled.selection import Selection
from torchlie.detection.result.fit import Fit

_SAY_SO = ". If the rows are independent samples, pass independent=True"
_DOUBTS = {
    "chance": "no harmonic holds more than it would with the labels shuffled",
    "too_few": "cannot tell: the labels are too few to check any harmonic",
    closure.DRIFT: "the points drift along the labels, as a trend or a random walk does, and no "
    f"harmonic stands out from that{_SAY_SO}",
    closure.UNCLEAR: "cannot tell a cycle from a drift: points near in their labels are alike, but "
    "a short memory or a random walk describes that about as well. More labels, or a second turn, "
    f"would settle it{_SAY_SO}",
    "rows": "neighbouring rows resemble each other, as in a recording, and no harmonic stands out "
    f"from what that gives by chance{_SAY_SO}; if they show several things in turn, objects=",
    "record": "no period repeats within the labels, and their whole range is none, since the last "
    "points do not run on into the first. If you know better, pass period= or period_range=",
}
_FOLLOW = "the points follow their labels"
# fmt: off
RULES = (
    Rule("operator", APPROXIMATE, "by_operator", eq, True,
         "one operator moves all the objects, each on an orbit of its own"),
    Rule("chance", NONE, "harmonics", eq, 0, "{doubt}"),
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


class Finding(NamedTuple):
    """All that is known of one cloud."""

    cloud: HostCloud
    kept: Selection
    curve: Curve  # on which the verdict rests
    explained: float  # by that
    moved: Moved | None  # with several objects
    shown: Curve  # which may have fainter harmonics too, or those of the operator
    fitted: Fitted  # on that


def judge(findings: Sequence[Finding], like: Tensor) -> list[Fit]:
    """The fits take their dtype and device from `like`."""
    placed = [Placement(one.curve, one.cloud.features) for one in findings]
    rows = list(map(_statistics, findings, placed))
    statistics = {name: torch.tensor([row[name] for row in rows]) for name in rows[0]}
    rules = (RULES[position] for position in decide(statistics, RULES)[0].tolist())
    return [_fit(*each, like) for each in zip(findings, placed, rules, strict=True)]


def _statistics(finding: Finding, placed: Placement) -> dict[str, Any]:
    kept, curve, spread = finding.kept, finding.curve, math.nan
    if 1 - LARGEST_NOISE**2 <= finding.explained < 1 - _ROUNDING:
        # In how many directions the leftover varies, relative to noise.
        rest = curve.leftover(finding.cloud.sketch)
        width = min(rest.shape[1], np.count_nonzero(finding.fitted.columns))
        rank = np.square(rest).sum() ** 2 / max(np.square(rest.T @ rest).sum(), 1e-300)
        spread = float(rank * (1 / width + 1 / (len(rest) - 1 - len(curve.basis))))
    return {
        "by_operator": bool(finding.moved and finding.moved.shares),
        "harmonics": len(kept.scores),
        "wanders": kept.wanders,
        "coverage": coverage_and_order(kept.waves, curve.chosen)[0],
        "explained": finding.explained,
        "exhausted": kept.exhausted,
        "linear": placed.is_linear,
        "spread": spread,
        "narrow": kept.doubt == closure.LIKELY,
    }


def _fit(finding: Finding, placed: Placement, rule: Rule, like: Tensor) -> Fit:
    cloud, kept, curve, explained, moved, shown, fitted = finding
    waves, found, notes = kept.waves, rule.verdict != NONE, []
    reason = rule.reason.format(doubt=_DOUBTS.get(kept.doubt, _DOUBTS[closure.DRIFT]))
    if found and kept.doubt == closure.LIKELY and rule.code != "operator":
        reason += "; but a drift along the labels, which need not come back, cannot be ruled out"
    if found and kept.aliases:
        reason += "; but an alias of the period fits about as well"
        aliases = " or ".join(f"{period:.6g}" for period in kept.aliases[:4])
        notes.append(
            f"With these labels, a period of {aliases} is an alias that fits about as well. "
            "Pass period_range= to choose."
        )
    if fitted.scales.min() < _DROWNS and len(fitted.scales) > 2:
        notes.append(
            f"Column {fitted.scales.argmin()}, counting from 0, holds nearly all the variance. "
            "If it is in other units, rescale it or leave it out."
        )
    placed = placed if shown is curve else Placement(shown, cloud.features)
    hausdorff, reverse, packed = placed.geometry(fitted, like)
    packed.state.update(moved.state if moved else {})
    coverage, order = coverage_and_order(waves, curve.chosen)
    periods = waves.periods if found or None not in waves.labels.periods else ()
    shares = shown.shares(fitted.held, fitted.columns.sum()) if found or shown is not curve else {}
    fit = Fit(
        *(waves.labels.group.name, placed.representation, rule.verdict, reason),
        hausdorff=hausdorff,
        hausdorff_reverse=reverse,
        ambiguous=False,
        _source=packed,
        _runners_up=tuple,
        period=periods[0] if len(periods) == 1 else periods or None,
        harmonics=shares,
        explained=explained,
        p_value=kept.p_value,
        coverage=coverage,
        order=order if found else None,
        periods=kept.periods if found and kept.periods and len(periods) == 1 else periods,
        transfer=moved.transfer if moved else None,
        _closeness=None if found else 1 - kept.p_value,
        _notes=tuple(notes),
    )
    if not (moved and moved.shares):
        return fit
    shares = {waves.name(index): share for index, share in moved.shares.items()}
    p_value = min(kept.p_value, moved.p_value)
    return replace(fit, harmonics=shares, explained=moved.transfer, p_value=p_value)
