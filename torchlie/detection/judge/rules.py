"""The verdict: ordered tables of limits on statistics, one for orbits and one for loops.

Limits beyond the paper's were set on synthetic clouds, with other seeds than the benchmarks'.
"""

import math
from collections.abc import Sequence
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
# No orbit and no loop is believed with a larger p-value. Of 1500 simulated clouds with no loop,
# five passed the other rules with p from this to ten times as much.
SIGNIFICANT = 1e-4
# Beside a loop, a Möbius strip has a third of the loop's variance in one direction.
THICKEST = 0.3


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
_PART = _EMPTY + ", and the rest is too little to tell that orbit from others"
_DROPPED = "only the leading {dim} components follow the orbit, and the others are not just noise"
_MISFIT = "the points stay near the orbit, but what is left over is not just noise"
_DROPPED_RULES = ("dropped_pattern", "dropped_link", "dropped_circle")

# fmt: off
RULES = (
    Rule("far", NONE, "hausdorff", gt, DIRECTED_LIMIT,
         f"points lie up to {{hausdorff:.3g}} from the closest orbit: over {DIRECTED_LIMIT}",
         given=("pattern", "tangential", "loose", "holes", *_DROPPED_RULES)),
    # The noise is read off the median, which means little once more points than this are astray.
    Rule("outliers", NONE, "outlier_share", gt, 0.25,
         "more than a quarter of the points are off the closest orbit"),
    Rule("diffuse", NONE, "log_p", gt, math.log(SIGNIFICANT),
         "the closest orbit describes the points hardly better than a solid cloud does"),
    # A cube's radii vary 0.7 times as much as a Gaussian's.
    Rule("filled", NONE, "block_scatter", gt, 0.65,
         "in some directions the points are a solid cloud, where the closest orbit is hollow"),
    # Where residuals fill the space between the turns in even one direction, 60% of them cross.
    Rule("crossing", NONE, "crossing", gt, 0.3,
         "the closest orbit winds so tightly that the points fill the space between its turns"),
    Rule("chance", NONE, "noise_over_chance", gt, 1, _CHANCE),
    Rule("rough_part", NONE, "part", gt, 0, _PART,
         given=("pattern", "tangential", *_DROPPED_RULES)),
    # At this, a half circle may have noise of 0.06, and no part may be under a fifth of a circle.
    Rule("short_part", NONE, "noise_over_bend", gt, 0.25, _PART),
    # Clusters, or a curve on a surface, give about 0.5; a part of the orbit itself nearly 1.
    Rule("thin_part", NONE, "part_dimension", lt, 0.7, _PART),
    # A narrow cloud has no room for clutter: what it has beside the orbit belongs to its shape.
    Rule("projection", NONE, "narrow", gt, 0, _DROPPED, given=_DROPPED_RULES),
    # Of moved points, 1% stray by the definition of straying, and a few more at the cloud's edges.
    Rule("moved", NONE, "stray", gt, 0.15, "the closest action moves the points off the cloud"),
    Rule("any_action", NONE, "union_log_p", gt, math.log(SIGNIFICANT),
         "the cloud is so round or so sparse that any rotation seems to preserve it"),
    Rule("holes", APPROXIMATE, "excess_empty", gt, 0, _EMPTY),
    Rule("dropped_pattern", APPROXIMATE, "dropped_pattern", gt, PATTERN_LIMIT, _DROPPED),
    Rule("dropped_link", APPROXIMATE, "dropped_link", gt, PATTERN_LIMIT, _DROPPED),
    # A coordinate of a circle has kurtosis 1.5, uniform noise 1.8 and Gaussian noise 3.
    Rule("dropped_circle", APPROXIMATE, "dropped_kurtosis", lt, 1.7, _DROPPED),
    Rule("dropped_spread", APPROXIMATE, "dropped_nats", gt, DECISIVE, _DROPPED),
    Rule("pattern", APPROXIMATE, "pattern", gt, PATTERN_LIMIT, _MISFIT),
    # Noise has a radial part (1). The distance between two orbits on one sphere has none.
    Rule("tangential", APPROXIMATE, "tangential", gt, 2, _MISFIT),
    Rule("loose", APPROXIMATE, "rms", gt, LARGEST_NOISE, _MISFIT),
    Rule("strays", APPROXIMATE, "stray", gt, 0.06, _MISFIT),
    # Sampling that is 7 times as dense on one side as on the other gives 0.45.
    Rule("subgroup", APPROXIMATE, "relation", gt, 0.5,
         "the points lie on an orbit of this group, but may keep to that of a subgroup"),
    # 100 points on a surface, 200 in a volume: a cycle of a smaller group can lie on it exactly.
    Rule("few", APPROXIMATE, "points_to_cover", lt, 25,
         "the points lie on an orbit of this group, but are too few to cover it"),
    # A circle beside a direction of noise, taken for a sphere, gives 0.45 or more.
    Rule("blurred", APPROXIMATE, "sphere_scatter", gt, 0.42,
         "the points lie near an orbit, in too much noise to tell it from those of other groups"),
    Rule("explained", ORBIT, "", gt, 0,
         "the points cover the orbit, and what is left over is noise or rounding"),
)

_OPEN = "they do not close up"
_NO_CYCLE = "they take no equal steps"
_FILLED = "they spread in more directions than along it"

LOOP_RULES = (
    Rule("solid", NONE, "log_p", gt, math.log(SIGNIFICANT),
         "they surround no hole beyond what chance gives"),
    Rule("thick", NONE, "thickness", gt, THICKEST, _FILLED),
    # An arc closes with a step that passes as many points as the arc lacks.
    Rule("skips", NONE, "skipped", gt, 1, _OPEN),
    # Clusters and branches that happen to stand in a ring leave gaps.
    Rule("broken", NONE, "coverage", lt, 0.9, _OPEN),
    # A symmetry takes equal steps. Sheets and arcs in a cyclic order have one over 1.6 of the mean.
    Rule("uneven", NONE, "uneven_steps", gt, 1.6, _NO_CYCLE),
    # On a smooth cloud, several points compete for one place.
    Rule("vacant", NONE, "filled_places", lt, 0.95, _NO_CYCLE),
    # Two close stretches make up to 3, a tangled curve 5, and a grid or a track one for each lap.
    Rule("laps", NONE, "stretches", gt, 5, _FILLED),
    # Uneven occupancy correlates the phases of a torus by up to 0.16.
    Rule("locked", NONE, "locked", gt, 0.2, "their two angles turn together"),
    # Further circles keep the residuals at one length. Gaussian noise gives 1, and uniform 0.4.
    Rule("shell", NONE, "length_scatter", lt, 0.5, _FILLED),
    Rule("believed", APPROXIMATE, "", gt, 0, ""),
)
# fmt: on
RULE = {rule.code: rule for rule in RULES + LOOP_RULES}


def decide(
    statistics: dict[str, Tensor], rules: Sequence[Rule] | None = None
) -> tuple[Tensor, Tensor]:
    """For each cloud, the position of the first rule that objects, and that of its verdict.

    The last of the `rules` stands for no objection.
    """
    rules = rules or RULES
    objects = {
        rule.code: rule.compare(statistics[rule.statistic], rule.limit)
        for rule in rules
        if rule.statistic in statistics
    }
    first = torch.full_like(next(iter(objects.values())), len(rules) - 1, dtype=torch.long)
    for position, rule in reversed(list(enumerate(rules))):
        if (holds := objects.get(rule.code)) is not None:
            if rule.given:
                holds = holds & torch.stack([objects[c] for c in rule.given if c in objects]).any(0)
            first = first.masked_fill(holds, position)
    grades = torch.tensor([VERDICTS.index(rule.verdict) for rule in rules])
    return first, grades.to(first.device)[first]
