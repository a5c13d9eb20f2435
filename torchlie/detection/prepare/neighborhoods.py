"""Which neighbourhoods each stage of the search takes its tangents from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import masked_median, take, unit
from torchlie.liepca.neighbors import nearest
from torchlie.liepca.operator import TangentField
from torchlie.liepca.tangents import leading_directions, quick_directions


@dataclass(frozen=True)
class Neighborhood:
    orbit_dim: int
    neighbors: int
    pool: int  # neighbours are sought among this many points: a dense cloud's nearest are noise
    anchors: int  # tangents are taken at this many points


def neighborhoods(
    orbit_dim: int, dim: int, stage: int, neighbors: int | None
) -> list[Neighborhood]:
    """No one size serves all: small ones follow tight turns, and large ones see through noise."""
    pool = max(256, 24 * dim) * 8 ** min(orbit_dim - 1, 2)
    anchors = max(128 * orbit_dim**2, 12 * dim * orbit_dim)
    usual = 2 if orbit_dim == 1 else 2 * orbit_dim + 1
    sizes = [
        [(usual, 1)],
        [(usual, 1), (2 * usual + 2, 1)],
        [(orbit_dim + (orbit_dim > 1), 32), (4 * usual + 6, 1)],
    ][stage]
    if neighbors is not None:
        sizes = [(max(neighbors, orbit_dim), 1 << 13)]
    return [
        Neighborhood(orbit_dim, count, pool * factor, anchors * (1 + stage))
        for count, factor in sizes
    ]


def find_neighbors(points: Tensor, trusted: Tensor, hood: Neighborhood) -> Tensor:
    """Indices (B, anchors, k). Where a cloud has too few points, the anchor stands in."""
    pool, trusted = points[:, : hood.pool], trusted[:, : hood.pool]
    count = min(hood.neighbors, pool.shape[1] - 1)
    index = nearest(pool[:, : hood.anchors], pool, count, trusted, skip_self=True)
    own = torch.arange(index.shape[1], device=index.device)[:, None]
    return torch.where(take(trusted, index), index, own)


def tangent_field(
    points: Tensor, shares: Tensor, index: Tensor, orbit_dim: int, on_sphere: bool
) -> TangentField:
    """Tangents at the centroid of each neighbourhood, weighted by how flat it is."""
    anchors = index.shape[1]
    patch = torch.cat([points[:, :anchors, None], take(points, index)], 2)
    centroids = patch.mean(2)
    chords, directions = patch - centroids[:, :, None], unit(centroids)
    if on_sphere:
        chords = chords - (chords @ directions[..., None]) * directions[:, :, None]
    tangents = quick_directions(chords, orbit_dim)
    explained = (tangents @ chords.mT).square().sum((-2, -1))
    bent = (1 - explained / chords.square().sum((-2, -1)).clamp_min(1e-30)).clamp_min(0)
    shares = shares[:, :anchors]
    weights = shares / (bent + masked_median(bent, shares > 0).nan_to_num()[:, None] + 1e-3)
    return TangentField(directions, tangents, _summing_to_one(weights))


def paper_field(points: Tensor, shares: Tensor, index: Tensor, orbit_dim: int) -> TangentField:
    """Tangents as published: at each point, from the covariance centred there."""
    anchors = points[:, : index.shape[1]]
    tangents = leading_directions(take(points, index) - anchors[:, :, None], orbit_dim)
    return TangentField(unit(anchors), tangents, _summing_to_one(shares[:, : index.shape[1]]))


def _summing_to_one(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp_min(1e-30)


def intrinsic_dimension(points: Tensor, trusted: Tensor) -> Tensor:
    """Levina and Bickel's estimate from the growth of distances to neighbours, (B, 2).

    It is taken at two scales: noise and grids bias it at small ones, and winding at large ones.
    """
    estimates = []
    for pool, count in ((4096, 6), (256, 10)):
        index = find_neighbors(points, trusted, Neighborhood(1, count, pool, 256))
        chords = take(points, index) - points[:, : index.shape[1], None]
        logs = chords.square().sum(-1).clamp_min(1e-20).log() / 2
        growth = (logs[..., -1:] - logs[..., :-1]).mean(-1)
        estimates.append(1 / masked_median(growth, trusted[:, : index.shape[1]]).clamp_min(1e-3))
    return torch.stack(estimates, 1)
