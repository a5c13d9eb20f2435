"""Rows that each turn into the next, as overlapping windows of one series do.

Their columns are no independent witnesses. Every wave in the series draws a circle, and has the
energy of one plane however wide the cloud is, so that mere noise seems to hold strong harmonics.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from torchlie.detection.labelled.closure import MEET
from torchlie.detection.labelled.waves import beside, on_functions

# Rows slide if this share of their kernel moves on with them, at some lag or summed over all, and
# the second number of standard errors besides.
_SHARE, _ERRORS = 0.1, 3
# What moves backwards counts this many times against that, since it makes the measure noisy too.
_BACK = 3
# Where this share moves on at one lag, all does. Otherwise the share of the variance that slides
# is taken this many times, since one plane's energy has a long tail. GPT-2's numbers have a tenth.
_WHOLLY, _TAIL = 0.75, 2.5
_ROWS, _LAGS, _FITTED = 256, 32, 16
# The ends are apart if their step misses by this many times the usual. The second is rounding.
_BREAK, _ROUNDING = 6, 1e-4


def planes(rows: np.ndarray, fitted: np.ndarray) -> float:
    """In how many independent planes a wave varies, for rows (N, r) in order and beside the
    `fitted` functions (n, N); infinity if the rows do not slide.

    Where they do, their kernel has K[i + τ, j + τ] ≈ K[i, j] at some lags τ. That of a drift has
    K[i + τ, j] ≈ K[i, j + τ] just as nearly, since a drift looks the same when it is run backwards.
    """
    strongest = fitted[: max(len(rows) // 4, _FITTED)]  # More would leave too little to tell by.
    known = beside(np.r_[np.ones_like(fitted[:1]), strongest], fitted[:0])
    rest = rows[:_ROWS] - known[:, :_ROWS].T @ on_functions(known, rows)
    known, half = known[:, :_ROWS], len(rest) // 2
    free = max(len(rest) - np.square(known).sum(), 1)
    # The fitted functions get the usual level back, or their absence would itself be a wave.
    filled = np.c_[rest, known.T * (np.square(rest).sum() / free) ** 0.5]
    block, lags = filled[:half] @ filled[half:].T, np.arange(1, min(half // 3, _LAGS) + 1)
    onward = np.array([np.vdot(block[:-lag, :-lag], block[lag:, lag:]) for lag in lags])
    back = np.array([np.vdot(block[lag:, :-lag], block[:-lag, lag:]) for lag in lags])
    whole, moving = np.vdot(block, block), onward.cumsum() - _BACK * back.cumsum().clip(0)
    if not (moving > (_SHARE + _ERRORS * 2 * np.sqrt(lags) / free) * whole).any():
        return math.inf
    share = math.sqrt(2 * moving.max() / block.size) / np.square(filled).sum(1).mean()
    return 1 if (onward - back).max() > _WHOLLY * whole else max((_TAIL * share) ** -2, 1)


def runs_on(rows: np.ndarray) -> bool | None:
    """Whether the last row turns into the first as the others do into the next; None if that does
    not show. A step is measured by how it changes the distances to other rows, which step along.
    """
    some = np.unique(np.linspace(0, len(rows) - 1, _ROWS // 2).astype(int))
    before, after = (_distances(rows[at])[:, :-1] for at in (some, (some + 1) % len(rows)))
    misses, apart = cdist(before, after, "sqeuclidean"), abs(some[:, None] - some)
    steps, seam = misses.diagonal()[:-1], misses[-1, -1]
    far = misses[np.minimum(apart, len(rows) - apart) > len(rows) / 8]
    steps = np.maximum(steps, _ROUNDING * far.mean())
    if seam > max(_BREAK * np.median(steps), 2 * steps.max()):  # One odd row spoils two steps.
        return False
    is_nearest = MEET * len(far) >= 1 and (far <= seam).mean() < MEET
    return bool(is_nearest and seam <= steps.max()) or None


def _distances(rows: np.ndarray) -> np.ndarray:
    """Squared, and with the usual one in place of each row's own, which would tell it apart."""
    kernel = rows @ rows.T
    squares = kernel.diagonal()[:, None] + kernel.diagonal() - 2 * kernel
    return squares + np.diag(squares.mean(1))
