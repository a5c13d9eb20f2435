"""Which irreps of O(3) a layer's channels hold. Only those that the inputs excite can be seen."""

import math
from collections import Counter

import torch
from torch import Tensor

from torchlie.auditing.domains.rows.scores import RowScorer
from torchlie.auditing.measure.precision import rounding_error
from torchlie.auditing.trace.trials import Trial
from torchlie.symmetry.groups.solid import INVERSION, SMALL_ANGLE, SMALL_TURN
from torchlie.symmetry.types.e3nn import Irreps

# ρ can be fitted in directions this many times stronger than rounding.
_FITTABLE = 10
# An eigenvalue's angle is a whole multiple of the rotation's to within this, or the fit is void.
_WHOLE = 0.15
# Weak directions are cut off at up to this many places, and none stronger than this share.
_CUTS, _STRONGEST_CUT = 12, 0.01

Counts = Counter[tuple[int, int]]


def measure_irreps(scorer: RowScorer, spacing: float) -> str:
    """Such as "3x0e+2x1o", for a layer that follows every rotation; empty if it cannot be told.

    Parities are left out where it does not follow the mirrors.
    """
    scores, rows = scorer.scores, scorer.exact.base[:, 0]
    mirrors = INVERSION in scores.held
    noise = rounding_error(spacing) * float(rows.norm(dim=0).max())
    if (blocks := _plain_blocks(scorer, rows, mirrors)) is not None:
        independent = min(scorer.table.count, len(rows))
        counts = Counter({key: _rank(block, noise, independent) for key, block in blocks.items()})
    elif scores.reordered:
        return ""
    else:
        turned, inverted = (
            scorer.table.rows[Trial(element)][:, 0] if element in scores.held else rows
            for element in (SMALL_TURN, INVERSION)
        )
        counts = _by_eigenvalues(rows, turned, inverted, noise, scorer.table.count)
    letters = {1: "e", -1: "o"} if mirrors else {1: ""}
    ordered = sorted(
        (degree, -parity, count) for (degree, parity), count in counts.items() if count
    )
    return "+".join(f"{count}x{degree}{letters[-odd]}" for degree, odd, count in ordered)


def _plain_blocks(
    scorer: RowScorer, rows: Tensor, mirrors: bool
) -> dict[tuple[int, int], Tensor] | None:
    """(rows, components, copies) for each degree and parity, where ρ is known to have that form."""
    scores, declared = scorer.scores, scorer.site.declared
    if isinstance(declared, Irreps):
        runs = rows.unflatten(1, (-1, declared.dim))
        parts = runs.split([count * (2 * degree + 1) for count, degree, _ in declared.terms], 2)
        found: dict[tuple[int, int], list[Tensor]] = {}
        for (_, degree, parity), part in zip(declared.terms, parts, strict=True):
            block = part.reshape(len(rows), -1, 2 * degree + 1).mT
            found.setdefault((degree, parity if mirrors else 1), []).append(block)
        return {key: torch.cat(blocks, 2) for key, blocks in found.items()}
    if all(scores.is_rounding(scores.unchanged[e]) for e in scores.held if e.mixes_channels):
        return {(0, 1): rows[:, None]}
    action, mirrored = scores.actions.get(SMALL_TURN), scores.actions.get(INVERSION)
    if action is None or (mirrors and (mirrored is None or mirrored.axis != action.axis)):
        return None
    sign = mirrored.sign if mirrors and mirrored else 0
    if action.axis is None:
        return {(0, sign or 1): rows[:, None]}
    vectors = rows.unflatten(1, scorer.layout.channel_shape).movedim(1 + action.axis, 1)
    return {(1, -sign or 1): vectors.reshape(len(rows), 3, -1)}


def _rank(block: Tensor, noise: float, rows: int) -> int:
    """The independent copies; or all that are alive, if there are too few rows to tell."""
    flat = block.flatten(0, 1)
    alive = int((flat.norm(dim=0) > noise).sum())
    gram = flat.T @ flat if len(flat) > flat.shape[1] else flat @ flat.T
    rank = int((torch.linalg.eigvalsh(gram) > noise**2).sum())
    return alive if rank >= (rows - 1) * block.shape[1] else rank


def _by_eigenvalues(
    rows: Tensor, turned: Tensor, inverted: Tensor, noise: float, count: int
) -> Counts:
    """From ρ of one small rotation and of the inversion, fitted within the span of the rows."""
    left, strengths, right = torch.linalg.svd(rows, full_matrices=False)
    rank = int((strengths > _FITTABLE * noise).sum())
    if rank >= min(count, len(rows) - 1) and rank < rows.shape[1]:
        return Counter()  # too few rows to span a space that rotations keep
    turn, flip = (
        left[:, :rank].T @ after @ right[:rank].T / strengths[:rank, None]
        for after in (turned, inverted)
    )
    # A cut through the directions of one irrep leaves angles that are not whole: try the next.
    for kept in range(rank, max(rank - _CUTS, 0), -1):
        if counts := _count_angles(turn[:kept, :kept], flip[:kept, :kept]):
            return counts
        if strengths[kept - 1] > _STRONGEST_CUT * strengths[0]:
            break
    return Counter()


def _count_angles(turn: Tensor, flip: Tensor) -> Counts:
    """Irrep l has one eigenvalue at each of the angles −lθ, ..., lθ."""
    signs, bases = torch.linalg.eigh((flip + flip.T) / 2)
    counts: Counts = Counter()
    for parity in (1, -1):
        basis = bases[:, signs * parity > 0]
        cosines = torch.linalg.eigvalsh(basis.T @ (turn + turn.T) @ basis / 2)
        steps = cosines.clamp(-1, 1).acos() / math.radians(SMALL_ANGLE)
        whole = steps.round().long()
        found = [*whole.bincount().tolist(), 0]
        if ((steps - whole).abs() > _WHOLE).any() or any(pairs % 2 for pairs in found[1:]):
            return Counter()
        found[1:] = [pairs // 2 for pairs in found[1:]]
        for degree in range(len(found) - 1):
            counts[degree, parity] = found[degree] - found[degree + 1]
    return counts if min(counts.values(), default=0) >= 0 else Counter()
