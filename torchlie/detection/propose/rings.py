"""Noisy loops and tori, which have no neighbours to follow but are hollow."""

import math

import torch
from torch import Tensor

from torchlie._batch import repeat_rows, take
from torchlie.detection.judge.loops import (
    fit_series,
    length_scatter,
    ring_statistics,
    thickness,
)
from torchlie.detection.judge.rules import LOOP_RULES, RULE, THICKEST, decide
from torchlie.detection.model.series import Regression, angle_of, frequencies, locate, waves
from torchlie.detection.propose.angles import (
    GRAPH_POINTS,
    Guess,
    Sample,
    likeness,
    whitened_lengths,
)
from torchlie.liepca.normalize import moments

# Points for each component that is searched for a ring, and for each harmonic that is fitted.
_POINTS_BY_AXIS, _POINTS_BY_HARMONIC = 24, 16
_MOST_HARMONICS, _TORUS_HARMONICS, _TORUS_VIEWS, _PLACES = 6, 2, 8, 1024
# Angles that are read off noisy points make up harmonics with up to these shares of the power.
_LEAST_ON_RING, _LEAST_ON_TORUS = 0.005, 0.05
# Fewer points could be a finite cycle that winds through the torus.
_FEWEST_ON_TORUS = 200


def around_ring(sample: Sample) -> Guess:
    points, size = sample.points, sample.points.shape[1]
    views = [sample.white(2)]
    for count in (max(3, min(size, GRAPH_POINTS) // 40), max(5, min(size, GRAPH_POINTS) // 16)):
        views.append(take(sample.slowest_waves(count), sample.neighbors[..., :count]).mean(2))
    if spans := _spans(sample):
        views.append(sample.ring_views(spans[-1:], 1)[:, 0, 0])
    angles = angle_of(torch.stack(views, 1).flatten(0, 1))
    highest = max(1, min(size // _POINTS_BY_HARMONIC, _MOST_HARMONICS))
    table = frequencies(1, highest, points)
    angles, series, statistics = _refine(sample, angles, table)
    return Guess(_by_length(angles, series, table), highest, statistics, _LEAST_ON_RING)


def around_torus(sample: Sample) -> Guess | None:
    if sample.points.shape[1] < _FEWEST_ON_TORUS or not (spans := _spans(sample)):
        return None
    views = sample.ring_views(spans, _TORUS_VIEWS)
    # Beside the best ring of each span, the best one that turns on its own.
    second = (likeness(views)[:, :, 0] > RULE["locked"].limit).float().argmin(-1)
    views = views.flatten(0, 1)
    angles = angle_of(torch.cat([views[:, 0], take(views, second.flatten()[:, None])[:, 0]], -1))
    table = frequencies(2, _TORUS_HARMONICS, angles)
    angles, _, statistics = _refine(sample, angles, table)
    return Guess(angles, _TORUS_HARMONICS, statistics, _LEAST_ON_TORUS)


def _spans(sample: Sample) -> list[int]:
    size, width = sample.points.shape[1:]
    return [span for span in (4, 6, 8) if span <= min(width, size / _POINTS_BY_AXIS)]


def _refine(
    sample: Sample, angles: Tensor, table: Tensor
) -> tuple[Tensor, Regression, dict[str, Tensor]]:
    """Judge the angles as their planes show them, and then move each to its nearest place.

    In that order, and only twice: a series that follows its nearest points snakes through anything.
    """
    near = sample.neighbors[:, :GRAPH_POINTS, : max(5, angles.shape[1] // 8)]
    points, near = (repeat_rows(part, len(angles) // len(near)) for part in (sample.points, near))
    angles, statistics = ring_statistics(points, angles, near)
    fitted = fit_series(points, angles, table).fitted
    statistics |= {"thickness": thickness(fitted, angles), "length_scatter": length_scatter(fitted)}
    # A cup looks hollow from above, and the more so the deeper it is.
    depth = (statistics["thickness"] / THICKEST).clamp(0, 1)
    statistics["log_p"] = statistics["log_p"] * (1 - depth.square())
    rows = decide(statistics, LOOP_RULES)[1].nonzero()[:, 0]  # No later step could save the others.
    if len(rows) == 0:
        return angles, fitted, statistics
    points = points[rows]
    better = fit_series(points, locate(fitted[rows], table, points), table).fitted
    angles = angles.index_copy(0, rows, locate(better, table, points))
    return angles, fitted.put(rows, better), statistics


def _by_length(angles: Tensor, series: Regression, table: Tensor) -> Tensor:
    """Angles that go with the length along the series, once whitened: an orbit has one speed."""
    curve = waves(torch.arange(_PLACES).to(angles)[:, None] * (math.tau / _PLACES), table)
    curve = curve @ series.loadings
    steps, lengths = curve - curve.roll(1, 1), torch.ones_like(curve[..., 0])
    for _ in range(3):  # The covariance should weigh each place by the length that it gives.
        lengths = whitened_lengths(steps, moments(curve, lengths)[1])
    places = (angles.remainder(math.tau) * (_PLACES / math.tau)).round().long() % _PLACES
    return take(lengths.cumsum(1) / lengths.sum(1, keepdim=True), places) * math.tau
