"""The orthogonal ρ that best takes one set of rows to another, for the audit and for the loss."""

import torch
from torch import Tensor

from torchlie import _linalg


class Procrustes:
    """Fits to the rows `before` (count, channels). `fitted` of them have their full `weights`."""

    def __init__(self, before: Tensor, weights: Tensor | float = 1, fitted: int = 0) -> None:
        fitted = fitted or len(before)
        # A fit absorbs a share of any error: its parameters over the numbers that it is fitted to.
        self._unabsorbed = 1 - (min(fitted, before.shape[1]) - 1) / (2 * fitted)
        self._before = _narrow(before)
        self._weighted = self._before.detach().T * weights

    def squares(self, after: Tensor) -> Tensor:
        """Each row's ‖before·ρ − after‖², corrected for what the fit absorbs.

        At a minimum the derivative through ρ vanishes. So ρ is a constant here, and no gradient
        goes through the SVD, which has none at the repeated singular values of a symmetry.
        """
        after = _narrow(after)
        left, _, right = _linalg.svd((self._weighted @ after.detach()).nan_to_num(0, 0, 0))
        return (self._before @ (left @ right) - after).square().sum(-1) / self._unabsorbed


def _narrow(rows: Tensor) -> Tensor:
    """Rows with the same Gram matrix, in no more columns than there are rows.

    An orthogonal ρ takes one set of rows to another exactly when their Gram matrices agree.
    """
    if rows.shape[1] <= len(rows):
        return rows
    if rows.requires_grad or rows.device.type != "cpu":
        return rows @ _linalg.orthonormal_columns(rows.detach().T)
    return torch.linalg.qr(rows.T, mode="r").R.T
