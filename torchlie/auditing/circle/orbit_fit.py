"""How well one representation of SO(2) explains a layer, over all inputs."""

import math

from torchlie.auditing.judge.verdicts import Verdict
from torchlie.report.findings import FINITE, HOLDS
from torchlie.symmetry.groups.planar import rotations


def orbit_fit(verdict: Verdict) -> float:
    """One less the mean squared error around the circle, with ρ fitted; from 0 to 1.

    At an angle that holds, the error is the pixel grid's and not the layer's. It is left out,
    because it is often larger in an SO(2) network than all the error of a C8 one.
    """
    errors, turns = verdict.scores.around, rotations(verdict.scores.around)
    # Quarter turns alone do not stand for the circle, and nor does a fit on a doubtful layout.
    if all(turn.on_grid for turn in turns) or set(verdict.scores.doubts.values()) - {FINITE}:
        return math.nan
    squares = [errors[turn] ** 2 for turn in turns if verdict.status[turn] != HOLDS]
    # The identity is one of the angles.
    return max(0.0, 1 - sum(squares) / (len(turns) + 1))
