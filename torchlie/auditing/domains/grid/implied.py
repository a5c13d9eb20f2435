"""Passes whose result is known once every site follows the quarter turns.

If f(r·x) = ρ r·f(x), then the sums for r·g are ρ times those for g: a quarter of the circle gives
the rest, and one mirror the other three. Nor could a model follow to within rounding if it were
random, or magnified its rounding, so the controls for those have nothing to show.
"""

from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchlie.auditing.measure.precision import rounding_error
from torchlie.auditing.measure.sketch import Sketch
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import BASE, JITTER, REPEAT, Trial
from torchlie.symmetry.groups.elements import IDENTITY
from torchlie.symmetry.groups.planar import QUARTER_TURNS, Turn, tidy

# The passes that decide. The first draws other random numbers than the rest.
DECIDING = (REPEAT, *map(Trial, QUARTER_TURNS))
# A site must follow within this share of its tolerance, so that the verdict will agree.
_SURE = 0.5
# Beyond so many times its tolerance, it cannot follow.
_PLAINLY = 10
# Matching channels takes time in their number squared, at the least.
_MOST_MATCHED = 2048

# For each trial that need not be run, the one that gives it, and whether by a quarter turn.
Implied = dict[Trial, tuple[Trial, bool]]


def implied_trials(trials: Sequence[Trial], mirrors: bool) -> Implied:
    """For square images, each after its source. A model held to `mirrors` is run on all of them."""
    if not set(DECIDING) <= set(trials):
        return {}
    found: Implied = {BASE: (REPEAT, False)} | ({} if mirrors else {JITTER: (REPEAT, False)})
    for trial in trials:
        turn = trial.element
        if not isinstance(turn, Turn) or (mirrors if turn.mirror else not trial.smooth):
            continue
        angle = turn.angle - (45 if turn.mirror else 90)
        before = Turn(tidy(angle), turn.mirror) if angle or turn.mirror else IDENTITY
        if angle >= 0 and (source := trial._replace(element=before)) in trials:
            found[trial] = source, True
    return found


def quarter_turn(site: Site, sketches: Sequence[Sketch], spacing: float) -> Tensor | None:
    """ρ of a quarter turn, if the site has so far followed all three under one of its readings.

    It is a matrix, or a permutation as a list of channels.
    """
    for sketch in sketches:
        rows = [sketch.index[trial] for trial in DECIDING]
        seen, misshapen = sketch.counts[rows].T
        if misshapen.any() or (seen != seen[0]).any():
            continue
        found = sketch.sums[rows].cpu()
        found[:, 0] /= float(seen[0]) ** 0.5  # as much as the slots together
        parts = found.split([one.count for one in sketch.readers], -1)
        for probes, sums in zip(sketch.readers, parts, strict=True):
            if probes.layout.fit == "none":
                action = IDENTITY.in_dimension(1)
            elif (declared := site.representation(Turn(90))) is not None:
                action = declared
            else:
                action = _matching(sums[0], sums[1])
            limit = _SURE * rounding_error(spacing) * sums[0].norm()
            expected, follows = sums[0], True
            for after in sums[1:]:
                expected = _turned(action, expected)
                follows = follows and bool((after - expected).norm() <= limit)
            if follows:
                return action
    return None


def changes_length(sketch: Sketch, spacing: float) -> bool:
    """Whether a second quarter turn changes the length of the channels, through every reader."""
    sums = sketch.sums[[sketch.index[trial] for trial in DECIDING[1:3]]].cpu().norm(dim=2)
    parts = sums.split([one.count for one in sketch.readers], -1)
    limit = _PLAINLY * rounding_error(spacing)
    return all((once - twice).norm() > limit * once.norm() for once, twice in parts)


def _matching(before: Tensor, after: Tensor) -> Tensor:
    """The permutation that comes nearest, for sums (slots, channels, probes)."""
    before, after = (sums.movedim(1, 0).flatten(1).double() for sums in (before, after))
    if len(before) > _MOST_MATCHED or not (before + after).isfinite().all():
        return IDENTITY.in_dimension(1)
    # Of channels that are alike, such as dead ones, each keeps its place if it can.
    costs = torch.cdist(after, before) - 1e-7 * before.norm(dim=1).diag()
    return torch.from_numpy(linear_sum_assignment(costs.numpy())[1])


def _turned(action: Tensor, sums: Tensor) -> Tensor:
    if action.ndim == 1:
        return sums.index_select(1, action.to(sums.device))
    if action.shape == (1, 1):
        return sums * float(action)
    return (action.to(sums) @ sums.unflatten(1, (-1, len(action)))).flatten(1, 2)


def fill_in(sketch: Sketch, implied: Implied, action: Tensor) -> None:
    """Give the trials that were not run their sums, over all inputs so far."""
    # Another reading of the site may have other channels. It does not follow, and will not be used.
    runs, rest = divmod(sketch.layout.channels, len(action))
    fits = not rest and (action.ndim > 1 or runs == 1)
    for trial, (source, turns) in implied.items():
        if trial in sketch.index:
            row, given = sketch.index[trial], sketch.index[source]
            sums = sketch.sums[given]
            sketch.sums[row] = _turned(action, sums) if turns and fits else sums
            sketch.counts[row] = sketch.counts[given]
