"""How well one representation of SO(2) explains a layer, over all inputs."""

import math

from torchlie.auditing.measure.scores import Scores
from torchlie.report.findings import FINITE
from torchlie.transforms.planar import rotations


def orbit_fit(scores: Scores) -> float:
    """One less the mean squared error around the circle, with ρ fitted; from 0 to 1.

    Quarter turns alone do not stand for the circle, and give NaN.
    """
    turns = rotations(scores.around)
    if all(turn.on_grid for turn in turns) or set(scores.doubts.values()) - {FINITE}:
        return math.nan
    # The identity, with no error, is one of the angles.
    return max(0.0, 1 - sum(scores.around[turn] ** 2 for turn in turns) / (len(turns) + 1))
