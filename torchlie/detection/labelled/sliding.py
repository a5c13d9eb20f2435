"""Rows that each turn into the next, as overlapping windows of one series do.

Their columns are no independent witnesses. Every wave in the series draws a circle, and has the
energy of one plane however wide the cloud is, so that mere noise seems to hold strong harmonics.
"""

import numpy as np

from torchlie.detection.labelled.closure import MEET
from torchlie.detection.labelled.waves import beside, on_functions

# Rows slide if this share of their kernel moves on with them, and the second number over their
# count besides, which is three standard errors. It is measured on the third number of rows.
_SHARE, _BY_CHANCE, _ROWS = 0.1, 6, 128


def slides(rows: np.ndarray, fitted: np.ndarray) -> bool:
    """For rows (N, r) in order, beside the `fitted` functions (n, N).

    Their kernel then has K[i + 1, j + 1] ≈ K[i, j]. That of a drift has K[i + 1, j] ≈ K[i, j + 1]
    just as nearly, since a drift looks the same when it is run backwards.
    """
    known = beside(np.r_[np.ones_like(fitted[:1]), fitted], fitted[:0])
    rest = rows[:_ROWS] - known[:, :_ROWS].T @ on_functions(known, rows)
    # The fitted functions get the usual level back, or their absence would itself be a wave.
    filled = known[:, :_ROWS].T @ known[:, :_ROWS]
    free = max(len(rest) - filled.trace(), 1)
    kernel = rest @ rest.T + filled * np.square(rest).sum() / free
    moving = kernel[:-1, :-1] * kernel[1:, 1:] - kernel[1:, :-1] * kernel[:-1, 1:]
    whole = np.square(np.triu(kernel[1:, 1:], 2)).sum()
    return bool(np.triu(moving, 2).sum() > (_SHARE + _BY_CHANCE / free) * whole)


def runs_on(rows: np.ndarray) -> bool:
    """Whether the last row turns into the first, as others do into the next and into no other."""
    some = np.unique(np.linspace(0, len(rows) - 1, _ROWS).astype(int))
    kernels = [rows[at] @ rows[at].T for at in (some, (some + 1) % len(rows))]
    kernels = [(kernel - np.diag(kernel.diagonal()))[:, :-1] for kernel in kernels]
    before, after = (one / (np.linalg.norm(one, axis=1)[:, None] + 1e-30) for one in kernels)
    misses, apart = 1 - before @ after.T, abs(some[:, None] - some)
    far, (*steps, seam) = (
        misses[np.minimum(apart, len(rows) - apart) > len(rows) / 8],
        misses.diagonal(),
    )
    return bool(seam <= max(steps) + 1e-4 and MEET * len(far) >= 1 and (far <= seam).mean() < MEET)
