"""Orbits of SO(2) that pass through the very same equally spaced points.

On q equal steps, weights w and k·w (mod q) give one cloud for each k coprime to q. No distance
tells them apart, so only a much shorter orbit deserves to be called the answer.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import masked_mean
from torchlie.detection.search.scoring import Scored

_ON_GRID = 0.9
_MUCH_LONGER = 1.5


def grid_orders(scored: Scored, counts: Tensor) -> list[int]:
    """For each cloud, q if it is q equal steps around its orbit, and otherwise 0."""
    points = scored.sample
    phases = torch.atan2(points[..., 1::2].contiguous(), points[..., ::2].contiguous()).mT
    present = (torch.arange(points.shape[1], device=points.device) < counts[:, None])[:, None]
    orders = torch.zeros_like(counts)
    for order in (counts, counts - 1):  # A grid may hold both 0 and 2π.
        turned = phases * order[:, None, None]
        length = torch.hypot(masked_mean(turned.cos(), present), masked_mean(turned.sin(), present))
        orders = torch.where(length.amin(1) > _ON_GRID, order, orders)
    return orders.tolist()


def close_aliases(weights: list[float], order: int) -> list[list[float]]:
    """The weights that fit a grid of this order as well, on an orbit not much longer."""
    own = np.rint(weights).astype(int)
    factors = [k for k in range(2, order // 2 + 1) if math.gcd(k, order) == 1]
    aliases = (np.outer(factors, own) + order // 2) % order - order // 2
    return aliases[np.linalg.norm(aliases, axis=1) < _MUCH_LONGER * np.linalg.norm(own)].tolist()
