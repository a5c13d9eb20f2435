"""Noisy loops and tori, which have no neighbours to follow but are hollow."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlie._batch import repeat_rows, take
from torchlie._linalg import ROUNDING
from torchlie.detection.judge.loops import fit_series, length_scatter, ring_statistics, thickness
from torchlie.detection.judge.rules import RULE, THICKEST
from torchlie.detection.model.series import angle_of, frequencies, locate, waves
from torchlie.detection.propose.angles import (
    GRAPH_POINTS,
    Guess,
    Sample,
    likeness,
    whitened_lengths,
)
from torchlie.liepca.normalize import moments

_POINTS_BY_HARMONIC, _MOST_HARMONICS, _TORUS_HARMONICS, _PLACES = 16, 6, 2, 1024
# Angles that are read off noisy points make up harmonics with up to these shares of the power.
_LEAST_ON_RING, _LEAST_ON_TORUS = 0.005, 0.05
# Fewer points could be a finite cycle that winds through the torus.
_FEWEST_ON_TORUS = 200
_LINKED_COMPONENTS = 4


def around_ring(sample: Sample) -> Guess:
    views, size = [sample.white(2)], min(sample.points.shape[1], GRAPH_POINTS)
    for count in (max(3, size // 40), max(5, size // 16)):
        views.append(take(sample.slowest_waves(count), sample.neighbors[..., :count]).mean(2))
    if sample.hollow_views is not None:
        views.append(sample.hollow_views[:, -1, 0])
    return _guess(sample, angle_of(torch.stack(views, 1)), _LEAST_ON_RING)


def around_torus(sample: Sample) -> Guess | None:
    if sample.points.shape[1] < _FEWEST_ON_TORUS or (views := sample.hollow_views) is None:
        return None
    # Beside the best ring of each span, the best one that turns on its own.
    second = (likeness(views)[:, :, 0] > RULE["locked"].limit).float().argmin(-1)
    other = take(views.flatten(0, 1), second.flatten()[:, None]).reshape(views[:, :, 0].shape)
    return _guess(sample, angle_of(torch.cat([views[:, :, 0], other], -1)), _LEAST_ON_TORUS)


def _highest(size: int, circles: int) -> int:
    most = min(size // _POINTS_BY_HARMONIC, _MOST_HARMONICS)
    return _TORUS_HARMONICS if circles > 1 else max(1, most)


def _guess(sample: Sample, angles: Tensor, least_share: float) -> Guess:
    """The angles (B, tries, N, d) as their planes show them, and how hollow those are."""
    clouds, tries, size, circles = angles.shape
    owners = repeat_rows(torch.arange(clouds, device=angles.device), tries)
    # Noise in many components makes neighbours of points in different clusters, and so does one
    # component that is far larger than the rest.
    leading = sample.points[:, :GRAPH_POINTS, :_LINKED_COMPONENTS]
    leading = leading / leading.std(1, keepdim=True).clamp_min(ROUNDING).sqrt()
    near = Sample(leading, sample.seed).neighbors[..., : max(5, size // 8)]
    angles, statistics = ring_statistics(sample.points[owners], angles.flatten(0, 1), near[owners])
    highest = torch.full_like(owners, _highest(size, circles))
    return Guess(owners, angles, highest, statistics, tries, least_share)


def follow_series(points: Tensor, guess: Guess) -> Guess:
    """Judge the series through the points, and then move each angle to its nearest place.

    In that order, and only twice: a series that follows its nearest points snakes through anything.
    """
    size, circles = guess.angles.shape[1:]
    table = frequencies(circles, _highest(size, circles), points)
    series = fit_series(points, guess.angles, table)[1]
    thick, scatter = thickness(series, guess.angles), length_scatter(series)
    # A cup looks hollow from above, and the more so the deeper it is.
    log_p = guess.statistics["log_p"] * (1 - (thick / THICKEST).clamp(0, 1).square())
    statistics = guess.statistics | {"thickness": thick, "length_scatter": scatter, "log_p": log_p}
    series = fit_series(points, locate(series.loadings, table, points - series.mean, 0), table)[1]
    angles = locate(series.loadings, table, points - series.mean, 0)
    angles = angles if circles > 1 else _by_length(angles, series.loadings, table)
    return replace(guess, angles=angles, statistics=statistics)


def _by_length(angles: Tensor, loadings: Tensor, table: Tensor) -> Tensor:
    """Angles that go with the length along the series, once whitened: an orbit has one speed."""
    curve = (
        waves(torch.arange(_PLACES).to(angles)[:, None] * (math.tau / _PLACES), table) @ loadings
    )
    steps, lengths = curve - curve.roll(1, 1), torch.ones_like(curve[..., 0])
    for _ in range(3):  # The covariance should weigh each place by the length that it gives.
        lengths = whitened_lengths(steps, moments(curve, lengths)[1])
    places = (angles.remainder(math.tau) * (_PLACES / math.tau)).round().long() % _PLACES
    return take(lengths.cumsum(1) / lengths.sum(1, keepdim=True), places) * math.tau
