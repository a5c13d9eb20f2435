"""Angles that go round twice, as they do for an object whose two sides are much alike.

Each point then has a twin, half a turn away. The chord to it changes smoothly along the loop and
comes back reversed, which tells the two sides apart.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import dot, identity, lengths, slices, take, unit
from torchlie.detection.propose.angles import GRAPH_POINTS, Guess, Sample
from torchlie.detection.propose.tours import along_tour

# The twin is among this many neighbours, and chords are compared over about this many places.
_CANDIDATES, _REACH = 5, 2.5
# Chords between twins agree this well. Of 250 loops that go round once, none did with a twist.
_AGREEMENT = 0.98


def unwind(sample: Sample, angles: Tensor) -> Guess | None:
    """Where the angles (B, n, 1) go round twice, a tour that keeps the two sides apart."""
    halves, twice = _halves(sample, angles)
    if not len(rows := twice.nonzero()[:, 0]):
        return None
    points, near = sample.points[rows, :GRAPH_POINTS], sample.neighbors[rows, :GRAPH_POINTS]
    step = lengths(points - take(points, near[..., _CANDIDATES - 1])).mean(1)[:, None, None]
    sides = step * torch.cat([halves[rows].cos(), halves[rows].sin()], -1)
    guess = along_tour(Sample(torch.cat([points, sides], -1), sample.seed))
    return None if guess is None else replace(guess, owners=rows[guess.owners])


def _halves(sample: Sample, angles: Tensor) -> tuple[Tensor, Tensor]:
    """Angles (B, n, 1) of which `angles` are the double, and where (B,) they are the true ones."""
    points = sample.points[:, :GRAPH_POINTS]
    angles = angles[:, :GRAPH_POINTS, 0].remainder(math.tau)
    size, near = points.shape[1], sample.neighbors[:, :GRAPH_POINTS, :_CANDIDATES]
    places = angles.argsort(1).argsort(1).to(points.dtype)
    apart = places[:, None] - places[..., None]
    ahead = (apart + size // 2).remainder(size) - size // 2
    nearby = (-(ahead / _REACH).square() / 2).exp() - identity(size, points)

    chords = points[:, :, None] - take(points, near)
    twin = (chords.square().sum(-1) * (_REACH**2 + ahead.gather(2, near).square())).argmin(-1)
    chords = unit(chords.gather(2, twin[..., None, None].expand_as(chords[:, :, :1]))[:, :, 0])
    # On a loop that goes round once, the chord to a neighbour is the tangent.
    tangents = unit((nearby * ahead) @ points)
    chords = chords - tangents * dot(chords, tangents)[..., None]

    alike = chords @ chords.mT * nearby
    twisted = torch.where(ahead == apart, alike, -alike)
    roots = alike.abs().sum(-1, keepdim=True).clamp_min(1e-12).rsqrt()
    values, vectors = _linalg.eigh(roots * torch.stack([alike, twisted]) * roots.mT)
    sides = vectors[1, ..., -1:].sign()
    agreement = (sides.mT @ twisted @ sides)[:, 0, 0] / alike.abs().sum((1, 2))
    plain_misfit, twisted_misfit = slices(1 - values[..., -1], 0)
    twice = (agreement > _AGREEMENT) & (twisted_misfit < plain_misfit - _linalg.ROUNDING)
    return angles[..., None] / 2 + math.pi * (sides < 0), twice
