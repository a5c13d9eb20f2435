"""The causes that a verdict can have, and their wording."""

from enum import IntEnum

import torch
from torch import Tensor

# The paper's thresholds: orbits of different representations were never closer than these.
DIRECTED_LIMIT = 0.35
SYMMETRIC_LIMIT = 0.42
VERDICTS = ("none", "approximate", "orbit")


class Cause(IntEnum):
    EXPLAINED = 0
    PATTERNED = 1
    PROJECTION = 2
    PARTIAL = 3
    WINDING = 4
    DIFFUSE = 5
    OUTLIERS = 6
    FAR = 7
    MOVED = 8
    ANY_ACTION = 9
    SPARSE = 10


def first_cause(objections: dict[Cause, Tensor]) -> Tensor:
    """For each row, the first objection that holds, or EXPLAINED."""
    cause = torch.zeros_like(next(iter(objections.values())), dtype=torch.long)
    for objection, holds in reversed(objections.items()):
        cause = cause.masked_fill(holds, int(objection))
    return cause


def grade(cause: Tensor, hausdorff: Tensor, reverse: Tensor, wide: Tensor) -> Tensor:
    """Positions in VERDICTS. An orbit in a projection counts only for a `wide` cloud."""
    close = hausdorff < DIRECTED_LIMIT
    approximate = (
        (cause == int(Cause.PATTERNED))
        | ((cause == int(Cause.PROJECTION)) & close & wide)
        | ((cause == int(Cause.PARTIAL)) & close & (reverse < SYMMETRIC_LIMIT))
    )
    return 2 * (cause == int(Cause.EXPLAINED)) + approximate


_REASONS = {
    Cause.EXPLAINED: "the points cover the orbit, and what is left over is noise or rounding",
    Cause.PATTERNED: "the points stay near the orbit, but what is left over is not just noise",
    Cause.PROJECTION: (
        "only the leading {dim} components follow the orbit, and the others are not just noise"
    ),
    Cause.PARTIAL: "the points lie near an orbit, but leave about {uncovered:.0%} of it empty",
    Cause.WINDING: (
        "the closest orbit winds so tightly that it passes near anything: the points fill the "
        "space between its strands"
    ),
    Cause.DIFFUSE: "the closest orbit describes the points hardly better than a Gaussian blob",
    Cause.OUTLIERS: "more than a quarter of the points are off the closest orbit",
    Cause.FAR: (
        f"points lie up to {{hausdorff:.3g}} from the closest orbit, and the limit is "
        f"{DIRECTED_LIMIT}"
    ),
    Cause.SPARSE: "cannot tell: with so few points, a fit this good could be chance",
    Cause.MOVED: "the closest action moves the points off the cloud",
    Cause.ANY_ACTION: "the cloud is so round or so sparse that any rotation seems to preserve it",
}


def explain(cause: int, dim: int, hausdorff: float, uncovered: float) -> str:
    return _REASONS[Cause(cause)].format(dim=dim, hausdorff=hausdorff, uncovered=uncovered)
