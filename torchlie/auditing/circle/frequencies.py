"""Which frequencies a layer's channels carry as the input turns."""

from collections import Counter

import torch
from torch import Tensor

from torchlie.auditing.measure.comparison import Comparison
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.planar import PlanarGroup, Turn, order_of

# Directions weaker than this share of the strongest, in variance, hold only interpolation error.
_WEAKEST_DIRECTION = 1e-6
# A direction with this share of the variance is well above interpolation error.
_STRONG_DIRECTION = 2e-3
# A channel with this share of its energy in one harmonic has that frequency.
_PURE_CHANNEL = 0.7
# Rows that are used; a few for each channel are enough.
_ROWS = 256
_MAX_CHANNELS = 1024
# With fewer angles, the frequencies of SO(2) would fold onto one another.
_FEWEST_STEPS = 12


def frequencies(comparison: Comparison, group: TransformGroup | None) -> dict[int, int]:
    """The irreps of the group's rotations of the plane that the channels hold, and how often.

    Empty if the angles tested do not go round the circle in equal steps, or the layer is too wide.
    """
    turns = getattr(group, "about_origin", group)
    order = turns.order if isinstance(turns, PlanarGroup) else 1
    if order == 1 or (curves := _curves(comparison, order)) is None:
        return {}
    covariances = _covariances(curves)
    sizes = covariances.sum(0).diagonal().sqrt()
    scales = 1 / sizes[alive := sizes > 0]
    covariances = covariances[:, alive][:, :, alive] * scales * scales[:, None]

    found, strengths = _by_direction(covariances)
    energies = covariances.diagonal(dim1=1, dim2=2)
    purity, own = (energies / energies.sum(0)).max(0)
    # Fields that depend linearly on one another, as a first layer's do, span too few directions.
    # When each channel has one frequency, counting channels finds them all.
    explained = set(found[strengths > _STRONG_DIRECTION].tolist()) <= set(own.tolist())
    if order == 0 and explained and purity.min() > _PURE_CHANNEL:
        found = own
    counts = sorted(Counter(found.tolist()).items())
    return {k: n if 2 * k % len(curves) == 0 else (n + 1) // 2 for k, n in counts}


def _covariances(curves: Tensor) -> Tensor:
    """(harmonics, channels, channels). Harmonics k and -k are one irrep, and count together."""
    steps = len(curves)
    basis = torch.fft.rfft(torch.eye(steps, dtype=curves.dtype), dim=0)
    basis[1 : (steps + 1) // 2] *= 2**0.5
    # Real and imaginary parts as rows.
    rows = torch.stack([basis.real, basis.imag], 1).flatten(0, 1)
    both = (rows @ curves.flatten(1)).view(len(basis), -1, curves.shape[-1])
    # Harmonic 0, and of an even number of steps the last, have no imaginary part.
    parts = [one if 2 * k % steps else one[: len(one) // 2] for k, one in enumerate(both)]
    return torch.stack([one.T @ one for one in parts])


def _by_direction(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The frequency of each direction in channel space, and its share of the variance.

    With S_k the covariance of harmonic k and S their sum, an irrep of frequency k is a subspace on
    which S_k = S. So the eigenvectors of Σ k S_k, relative to S, separate the irreps.
    """
    values, vectors = torch.linalg.eigh(covariances.sum(0))
    kept = values > _WEAKEST_DIRECTION * values[-1]
    white = vectors[:, kept] / values[kept].sqrt()
    weighted = (covariances * torch.arange(len(covariances))[:, None, None]).sum(0)
    _, directions = torch.linalg.eigh(white.T @ weighted @ white)
    strengths = 1 / (values.sum() / values[kept] @ directions.square())
    found = white @ directions
    return (covariances @ found * found).sum(1).argmax(0), strengths


def _curves(comparison: Comparison, order: int) -> Tensor | None:
    """(angles, rows, channels): the layer's rows at equal steps around the circle."""
    table = comparison.table
    angles = {
        trial: trial.element.angle if isinstance(trial.element, Turn) else 0
        for trial in table.finite
        if trial.kind == "turn" and not trial.element.optional
    }
    orders = {trial: order_of(angles[trial]) for trial in sorted(angles, key=angles.__getitem__)}
    channels = comparison.base.shape[-1]
    for steps in [order] if order else sorted(set(orders.values()), reverse=True):
        regular = [trial for trial, own in orders.items() if steps % own == 0]
        if len(regular) == steps >= (order or _FEWEST_STEPS) and channels <= _MAX_CHANNELS:
            rows = [table.rows[t][:, comparison.region].flatten(0, 1) for t in regular]
            return torch.stack([one[: max(_ROWS, 2 * channels)] for one in rows])
    return None
