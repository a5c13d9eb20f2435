"""From the series that the rules believe to Fits."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import chunks, host_rows, lengths, take, to_host
from torchlie.detection.judge.grades import grid_order, plane_shares
from torchlie.detection.judge.rivals import by_frequency, name_of
from torchlie.detection.judge.rules import APPROXIMATE, RULE
from torchlie.detection.model.series import locate, waves
from torchlie.detection.prepare.clouds import Clouds, working_dtype
from torchlie.detection.prepare.reduction import SAMPLE
from torchlie.detection.result.fit import Fit
from torchlie.detection.result.geometry import KEPT
from torchlie.detection.result.storage import packed_series
from torchlie.detection.search.loops import Loops
from torchlie.groups import Torus
from torchlie.liepca.neighbors import gaps

# Directions in which the series moves less than this share of its most are rounding.
_UNSEEN = 1e-4
_PROBES = 256


def series_fits(loops: Loops, clouds: Clouds, given: list[int]) -> Iterator[tuple[int, Fit]]:
    """For each of the loops' clouds, which came as `given` rows."""
    group, frame, device = loops.way.group, loops.frame, clouds.count.device
    clouds, dtype = clouds[loops.clouds.to(device)], working_dtype(clouds.points)
    # Each cloud's harmonics come first. The loadings of the others are zero.
    planes = loops.kept.sum(1)
    order = (~loops.kept).to(torch.int8).argsort(dim=1, stable=True)[:, : int(planes.max())]
    table = take(loops.table.mT, order).mT
    loadings = take(loops.series.loadings.unflatten(1, (-1, 2)), order).flatten(1, 2)
    shares = plane_shares(loadings, loops.series.explained * frame.held)

    size = frame.axes.abs().amax((1, 2), keepdim=True)  # Their squares may be out of range.
    inward = (frame.axes / size).mT / ((frame.axes[:, :1] / size).square().sum(2, True) * size)
    centre = frame.centre + loops.series.mean.to(frame.axes) @ frame.axes
    points, valid = clouds.rows(0, clouds.order.shape[1])
    points = torch.cat(
        [((part - centre) @ inward).float() for part in chunks(points, SAMPLE, 1)], 1
    )
    angles = torch.cat([locate(loadings, table, part) for part in chunks(points, SAMPLE, 1)], 1)

    # In canonical space the orbit has norm 1. The points show only some of its directions.
    radius = planes[:, None, None].rsqrt()
    left, spreads, right = _linalg.svd(loadings / radius, full_matrices=False)
    shown = spreads > _UNSEEN * spreads[:, :1]
    left = left * shown[:, None]
    back = right.mT / spreads.masked_fill(~shown, 1.0)[:, None] @ left.mT
    feet = waves(angles[:, :KEPT], table) * radius
    sample = points[:, :KEPT] @ back + feet - feet @ left @ left.mT
    strongest = (-shares).argsort(1).argsort(1) < (shown.sum(1, keepdim=True) // 2).clamp_min(1)
    distances, reverse = _paper_distances(loadings, table, strongest, points, angles, valid)

    figures = host_rows(
        *(planes, shown.sum(1), clouds.count, table.long(), shares),
        *(distances.amax(1), reverse, _order(loops.angles, angles, clouds.count)),
    )
    arrays = to_host(
        *(centre[:, 0], (loadings / radius).to(frame.axes) @ frame.axes, inward @ back.to(inward)),
        *(left * (spreads / spreads[:, :1])[:, None], sample, angles, take(distances, clouds.rank)),
    )
    for row, (cloud, coverage, log_p) in enumerate(
        host_rows(loops.clouds, loops.coverage, loops.log_p)
    ):
        count, rank, distinct, columns, parts, hausdorff, farthest, places = next(figures)
        origin, outward, decoder, seen, canonical, elements, apart = (
            a[row].numpy() for a in arrays
        )
        sizes, dim, kept = (2,) * count, 2 * count, min(distinct, KEPT)
        weights = group.describe(sizes, tuple(tuple(line[:count]) for line in columns))[1]
        geometry = packed_series(
            group, sizes, weights, device, dtype, decoder[:, :dim].copy(),
            base=[count**-0.5, 0.0] * count, centre=origin.copy(), loadings=outward[:dim].copy(),
            seen=seen[:dim, :rank].copy(), sample=canonical[:kept, :dim].copy(),
            sample_elements=elements[:kept].copy(), distances=apart[: given[cloud]].copy(),
        )  # fmt: skip
        named = group, [2] * dim, [[float(w) for w in line for _ in range(2)] for line in weights]
        yield cloud, Fit(
            *name_of(*named, prefer_so3=False), APPROXIMATE, loops.way.reason,
            hausdorff, farthest, False, geometry, tuple,
            harmonics=by_frequency(*named, parts[:count]), explained=sum(parts),
            p_value=math.exp(log_p), coverage=coverage, order=places or None,
        )  # fmt: skip


def _paper_distances(
    loadings: Tensor, table: Tensor, chosen: Tensor, points: Tensor, angles: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor]:
    """To and from a true orbit: that of the `chosen` harmonics, which can have their own planes."""
    radii = chosen * chosen.sum(1, keepdim=True).rsqrt()
    radii = torch.stack([radii, radii], -1).flatten(1)[:, None]
    white = points @ (_linalg.pinv(loadings * (radii.mT > 0)) * radii)
    probes = Torus(table.shape[1]).spread(_PROBES * table.shape[1] ** 2, points)
    reverse = gaps(waves(probes, table) * radii, white, valid).amax(1)
    return lengths(white - waves(angles, table) * radii) * valid, reverse


def _order(guessed: Tensor, found: Tensor, count: Tensor) -> Tensor:
    """Of the grid on which the guess (B, n, d) has put the points, if they are found there."""
    order = grid_order(guessed[..., 0], torch.ones_like(guessed[..., 0], dtype=torch.bool))
    moved = (found[:, : guessed.shape[1]] - guessed + math.pi).remainder(math.tau) - math.pi
    placed = (moved[..., 0].abs() * order[:, None] < math.pi).float().mean(1) >= RULE[
        "vacant"
    ].limit
    return order * (placed & (count == guessed.shape[1]) & (guessed.shape[2] == 1))
