"""Integer relations k·φ = constant between phases: how a subgroup of a torus shows in its points.

They need no neighbours, and so serve where the points are too few for tangents.
"""

from functools import cache, reduce

import torch
from torch import Tensor

# By the number of phases, the largest coefficient: about 200,000 relations are tried at most.
LARGEST_COEFFICIENT = {2: 64, 3: 24, 4: 8, 5: 6, 6: 3}
# Independent phases show a relation beyond chance about once in e to this power.
_RARE = 7
_POINTS = 512


def relations(phases: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Primitive relations (K, m), and by how much (B, K) each holds beyond chance, up to 1."""
    phases, mask, size = phases[:, :_POINTS], mask[:, :_POINTS], phases.shape[-1]
    first, second, primitive, table = (part.to(phases.device) for part in _tables(size))
    # exp(ik·φ) is a product over two halves of k, so that all the sums are matrix products.
    left = phases[..., : size // 2] @ first.T.to(phases.dtype)
    right = phases[..., size // 2 :] @ second.T.to(phases.dtype)
    a, b = (wave.mT * mask[:, None] for wave in (left.cos(), left.sin()))
    c, d = right.cos(), right.sin()
    sums = torch.hypot(a @ c - b @ d, a @ d + b @ c).flatten(1).index_select(1, primitive)
    # A squared sum of N random turns is N times an exponential, and long relations are many.
    nats = _RARE + (size + 1) * torch.linalg.vector_norm(table, dim=1).log()
    count = mask.sum(1, keepdim=True)
    return table, (sums - (nats * count).sqrt()).nan_to_num(0.0) / count


@cache
def _tables(size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The two halves of k, one of each ±k where it can be; which pairs are primitive; and those."""
    with torch.inference_mode(False):
        steps = torch.arange(
            -LARGEST_COEFFICIENT[size], LARGEST_COEFFICIENT[size] + 1, device="cpu"
        )
        table = torch.cartesian_prod(steps[steps >= 0], *[steps] * (size - 1))
        run = len(steps) ** (size - size // 2)
        primitive = (reduce(torch.gcd, table.T) == 1).nonzero()[:, 0]
        first, second = table[::run, : size // 2], table[:run, size // 2 :]
        return first, second, primitive, table[primitive].float()
