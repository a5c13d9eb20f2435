"""A group's action on the user's own coordinates, in low-rank form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import identity
from torchlie.groups import Action


@dataclass(frozen=True)
class Operator:
    """x ↦ x + decoderᵀ · (ρ(g) − I) · encoder · (x − centre), summed over c copies of ρ.

    One orbit needs one copy. Objects on orbits of their own need more.
    """

    action: Action
    centre: Tensor  # (D,)
    encoder: Tensor  # (c, n, D)
    decoder: Tensor  # (c, n, D)

    def encode(self, points: Tensor) -> Tensor:
        """(..., D) to (..., c, n)."""
        flat = (points - self.centre).to(self.encoder.dtype) @ self.encoder.flatten(0, 1).T
        return flat.unflatten(-1, self.encoder.shape[:2])

    def motion(self, coordinates: Tensor, encoded: Tensor) -> Tensor:
        """How far (..., D) the elements with coordinates (..., d) move encoded points."""
        group, size = self.action.group, encoded.shape[-2:]
        leading = tuple(coordinates.shape[:-1]), tuple(encoded.shape[:-2])
        try:
            shape = np.broadcast_shapes(*leading)
        except ValueError:
            cause = (
                f"Expected coordinates and points whose leading shapes broadcast, got {leading}."
            )
            raise ValueError(cause) from None
        elements = group.exp(coordinates.to(self.action.pairing.dtype))
        elements = elements.expand(*shape, -1).reshape(1, -1, elements.shape[-1])
        before = encoded.to(elements.dtype).expand(*shape, *size).reshape(1, -1, *size)
        if group.spin and elements.requires_grad:
            # Euler angles have no derivative at the poles, so it comes from the generators.
            after = self.action.apply(elements.detach(), before)
            step = group.multiply(elements, group.inverse(elements.detach()))
            step = torch.cat([step[..., : group.circles], 2 * step[..., -3:]], -1)
            generators = self.action.generators[0]
            after = after + torch.einsum("bna,aij,bncj->bnci", step, generators, after)
        else:
            after = self.action.apply(elements, before)
        change = (after - before).reshape(*shape, size.numel())
        return change.to(self.decoder.dtype) @ self.decoder.flatten(0, 1)

    def matrix(self, coordinates: Tensor) -> Tensor:
        """(..., D, D), for column vectors."""
        moves = self.motion(coordinates[..., None, :], self.encoder.permute(2, 0, 1))
        return moves.mT + identity(len(self.centre), moves)
