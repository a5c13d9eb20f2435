"""From a series that the rules believe to a Fit."""

import math

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import chunks, take
from torchlie.detection.judge.grades import grid_order, plane_shares
from torchlie.detection.judge.rivals import by_frequency, name_of
from torchlie.detection.judge.rules import APPROXIMATE
from torchlie.detection.model.series import orbit_of
from torchlie.detection.prepare.clouds import Clouds, working_dtype
from torchlie.detection.prepare.reduction import SAMPLE
from torchlie.detection.result.fit import Fit
from torchlie.detection.result.geometry import KEPT
from torchlie.detection.result.series import SeriesGeometry
from torchlie.detection.search.loops import Loops
from torchlie.liepca.neighbors import gaps

# Directions in which the series moves less than this share of its most are rounding.
_UNSEEN = 1e-4
# The points sit on a grid if the series finds this share of them at their own places on it.
_PLACED = 0.9


def series_fit(loops: Loops, clouds: Clouds, length: int) -> Fit:
    """For one cloud, which was given as `length` rows."""
    fitted, chosen = loops.series.fitted, loops.series.kept[0].nonzero()[:, 0]
    loadings = fitted.loadings[0].unflatten(0, (-1, 2))[chosen].flatten(0, 1)
    shares = plane_shares(loadings[None], fitted.explained * loops.held.float())[0]
    bare = _bare_geometry(loops, chosen, loadings, working_dtype(clouds.points))
    given = clouds.rows(0, int(clouds.count))[0][0]
    elements = torch.cat([bare.locate(part) for part in chunks(given, SAMPLE)])
    distances, reverse = _paper_distances(bare, given, elements, shares)

    by_row = take(distances, clouds.rank)[0, :length]
    geometry = bare.holding(bare.to_canonical(given[:KEPT]), elements[:KEPT], by_row)
    action = bare.orbit.action
    named = loops.group, action.sizes[0].tolist(), action.weights[0].tolist()
    return Fit(
        *name_of(*named, prefer_so3=False),
        APPROXIMATE,
        loops.way.reason,
        float(distances.max()),
        reverse,
        False,
        geometry,
        tuple,
        harmonics=by_frequency(*named, shares.tolist()),
        explained=float(shares.sum()),
        p_value=math.exp(loops.log_p),
        coverage=float(loops.coverage),
        order=_order(loops.angles[0], elements),
    )


def _bare_geometry(
    loops: Loops, chosen: Tensor, loadings: Tensor, dtype: torch.dtype
) -> SeriesGeometry:
    """It reads points back in the cloud's own metric."""
    group, axes, planes = loops.group, loops.axes[0], len(chosen)
    weights = tuple(map(tuple, loops.table[0][:, chosen].long().tolist()))
    base = torch.tensor([planes**-0.5, 0.0] * planes, dtype=dtype).to(axes.device)
    orbit = orbit_of(group, (2,) * planes, group.describe((2,) * planes, weights)[1], base)
    scaled = loadings.to(axes.dtype) * planes**0.5
    left, spreads, right = _linalg.svd(scaled, full_matrices=False)
    rank = int((spreads > _UNSEEN * spreads[0]).sum())
    left, spreads, right = left[:, :rank], spreads[:rank], right[:rank]
    # The rows of `axes` are orthogonal and equally long. Their squares may be out of range.
    size = axes.abs().max()
    inward = (axes / size).T / ((axes[0] / size).square().sum() * size)
    centre = loops.centre + loops.series.fitted.mean.to(axes.dtype) @ axes
    decoder, seen = inward @ right.T / spreads @ left.T, left * spreads / spreads[0]
    return SeriesGeometry.of(orbit, centre, scaled @ axes, decoder, seen)


def _paper_distances(
    geometry: SeriesGeometry, points: Tensor, elements: Tensor, shares: Tensor
) -> tuple[Tensor, float]:
    """To and from a true orbit: that of the strongest harmonics that can have their own planes."""
    planes = shares.topk(max(geometry.seen.shape[1] // 2, 1)).indices
    columns = torch.stack([2 * planes, 2 * planes + 1], 1).flatten()
    orbit, stretch = geometry.orbit, (len(shares) / len(planes)) ** 0.5
    whitening = _linalg.pinv(geometry.loadings[columns]) * stretch
    centre = geometry.own.chart.centre[0]
    white = torch.cat([(part - centre) @ whitening for part in chunks(points, SAMPLE)])
    white, probes = white.to(elements)[None], geometry.group.spread(orbit.probes, elements)
    feet, places = (orbit.at(each[None])[..., columns] * stretch for each in (elements, probes))
    return torch.linalg.vector_norm(white - feet, dim=-1), float(gaps(places, white).max())


def _order(guessed: Tensor, found: Tensor) -> int | None:
    """Of the grid on which the guess (n, d) has put the points, if they are found there."""
    if guessed.shape != (len(found), 1):
        return None
    order = int(grid_order(guessed.T, torch.ones_like(guessed.T, dtype=torch.bool)))
    moved = ((found - guessed + math.pi).remainder(math.tau) - math.pi).abs()
    return order if order and (moved * order < math.pi).float().mean() > _PLACED else None
