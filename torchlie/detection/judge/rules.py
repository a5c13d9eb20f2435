"""The verdict: one ordered table of limits on statistics. docs/method.md mirrors it.

Limits beyond the paper's were set on synthetic clouds, with other seeds than the benchmarks'.
"""

from operator import gt, lt
from typing import Any, NamedTuple

import torch
from torch import Tensor

VERDICTS = NONE, APPROXIMATE, ORBIT = "none", "approximate", "orbit"
# The paper's thresholds: orbits of different representations were never closer than these.
DIRECTED_LIMIT = 0.35
SYMMETRIC_LIMIT = 0.42
# Noise leaves neighbours' residuals uncorrelated, and a smooth misfit gives nearly 1.
PATTERN_LIMIT = 0.2
# Larger residuals are of the size of the orbit's own planes, and hide any pattern.
LARGEST_NOISE = 0.27
# Nats over the whole cloud that rule out a rival: odds of 150 to 1.
DECISIVE = 5.0


class Rule(NamedTuple):
    """Objects where `compare(statistic, limit)` holds, and one of the rules `given` objects too."""

    code: str
    verdict: str
    statistic: str  # a rule is skipped by the searches that do not measure this
    compare: Any
    limit: float
    reason: str
    given: tuple[str, ...] = ()


_CHANCE = "cannot tell: with so few points, a fit this good could be chance"
_EMPTY = "the points lie near an orbit, but leave about {uncovered:.0%} of it empty"
_DROPPED = "only the leading {dim} components follow the orbit, and the others are not just noise"
_MISFIT = "the points stay near the orbit, but what is left over is not just noise"
_DROPPED_RULES = ("dropped_pattern", "dropped_circle")

# fmt: off
RULES = (
    Rule("far", NONE, "hausdorff", gt, DIRECTED_LIMIT,
         f"points lie up to {{hausdorff:.3g}} from the closest orbit: over {DIRECTED_LIMIT}",
         given=("pattern", "tangential", "loose", "holes", *_DROPPED_RULES)),
    # The noise is read off the median, which means little once more points than this are astray.
    Rule("outliers", NONE, "outlier_share", gt, 0.25,
         "more than a quarter of the points are off the closest orbit"),
    # The best orbit through a blob saves up to this many nats for each point.
    Rule("diffuse", NONE, "gain", lt, 0.5,
         "the closest orbit describes the points hardly better than a Gaussian blob"),
    # Where residuals fill the space between strands in even one direction, 60% of them cross.
    Rule("crossing", NONE, "crossing", gt, 0.45,
         "the closest orbit winds so tightly that the points fill the space between its strands"),
    Rule("chance", NONE, "noise_over_chance", gt, 1, _CHANCE),
    # An exact fit shows nothing unless a few equations are left to check it.
    Rule("unchecked", NONE, "spare_equations", lt, 3, _CHANCE),
    Rule("gaps", NONE, "reverse", gt, SYMMETRIC_LIMIT, _EMPTY, given=("holes",)),
    # A narrow cloud has no room for clutter: what it has beside the orbit belongs to its shape.
    Rule("projection", NONE, "narrow", gt, 0, _DROPPED, given=_DROPPED_RULES),
    # Of moved points, 1% stray by the definition of straying, and a few more at the cloud's edges.
    Rule("moved", NONE, "stray", gt, 0.15, "the closest action moves the points off the cloud"),
    Rule("any_action", NONE, "blob_stray", lt, 0.15,
         "the cloud is so round or so sparse that any rotation seems to preserve it"),
    Rule("ambiguous", APPROXIMATE, "lead", lt, DECISIVE,
         "the points cannot tell {own} from {rivals[0].representation}"),
    Rule("holes", APPROXIMATE, "excess_empty", gt, 0, _EMPTY),
    Rule("dropped_pattern", APPROXIMATE, "dropped_pattern", gt, PATTERN_LIMIT, _DROPPED),
    # A coordinate of a circle has kurtosis 1.5, uniform noise 1.8 and Gaussian noise 3.
    Rule("dropped_circle", APPROXIMATE, "dropped_kurtosis", lt, 1.7, _DROPPED),
    Rule("pattern", APPROXIMATE, "pattern", gt, PATTERN_LIMIT, _MISFIT),
    # Noise has a radial part (1). The distance between two orbits on one sphere has none.
    Rule("tangential", APPROXIMATE, "tangential", gt, 3, _MISFIT),
    Rule("loose", APPROXIMATE, "rms", gt, LARGEST_NOISE, _MISFIT),
    Rule("strays", APPROXIMATE, "stray", gt, 0.06, _MISFIT),
    Rule("explained", ORBIT, "", gt, 0,
         "the points cover the orbit, and what is left over is noise or rounding"),
)
# fmt: on
RULE = {rule.code: rule for rule in RULES}


def decide(statistics: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """For each cloud, the position in RULES of the first objection, and that of its verdict."""
    objects = {
        rule.code: rule.compare(statistics[rule.statistic], rule.limit)
        for rule in RULES
        if rule.statistic in statistics
    }
    first = torch.full_like(next(iter(objects.values())), len(RULES) - 1, dtype=torch.long)
    for position, rule in reversed(list(enumerate(RULES))):
        if (holds := objects.get(rule.code)) is not None:
            if rule.given:
                holds = holds & torch.stack([objects[c] for c in rule.given if c in objects]).any(0)
            first = first.masked_fill(holds, position)
    grades = torch.tensor([VERDICTS.index(rule.verdict) for rule in RULES])
    return first, grades.to(first.device)[first]
