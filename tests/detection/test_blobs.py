"""The screen that spares blobs the search must let through whatever the search could find."""

import numpy as np
import pytest
import torch

from tests import loops, orbits
from torchlie import detect, detect_batch
from torchlie.detection.prepare.blobs import is_clumped
from torchlie.detection.prepare.clouds import shuffle
from torchlie.detection.prepare.reduction import reduce
from torchlie.detection.search import cascade


def are_blobs(clouds, lengths=None):
    points = torch.tensor(np.stack(clouds), dtype=torch.float32)
    lengths = torch.tensor(lengths or [points.shape[1]] * len(points))
    return reduce(shuffle(points, lengths, 0), None, 32, 0).blob


def ring(rng, noise):
    angles = rng.uniform(0, 2 * np.pi, (256, 1))
    return orbits.torus_points([1], angles) + noise * rng.normal(size=(256, 2))


def tangled(rng):
    """Forty planes of one size, so that any few components look Gaussian."""
    curve = orbits.torus_points(np.arange(1, 41), rng.uniform(0, 2 * np.pi, (256, 1)))
    return curve @ rng.normal(size=(80, 80))


SHAPES = {
    "ring under clutter": lambda rng: np.c_[ring(rng, 0.15), 2 * rng.normal(size=(256, 6))],
    "ring with outliers": lambda rng: np.r_[ring(rng, 0.1)[:230], rng.uniform(-2, 2, (26, 2))],
    "tangled curve": tangled,
    "finite cycle": lambda rng: loops.fourier_tokens(rng, 211)[0],
    "noisy sphere": lambda rng: orbits.embedded(orbits.spin_orbit(rng, (11,), 256), rng, 11, 0.05),
}


@pytest.mark.parametrize("power", [0, 0.5, 2])
def test_gaussians_are_blobs_whatever_their_spectrum_and_padding(power):
    clouds = np.random.default_rng(0).normal(size=(20, 256, 40)) / np.arange(1, 41) ** power
    assert are_blobs(clouds, [256, 210] * 10).sum() >= 19


@pytest.mark.parametrize("shape", SHAPES)
def test_no_shape_is_a_blob(shape):
    rng = np.random.default_rng(1)
    clouds = [orbits.embedded(SHAPES[shape](rng), rng, 256, 0.01) for _ in range(5)]
    assert not are_blobs(clouds).any()


def test_a_blob_still_gets_a_distance_and_spoils_no_batch():
    rng = np.random.default_rng(2)
    blob, circle = rng.normal(size=(256, 300)), orbits.embedded(ring(rng, 0), rng, 300, 0.01)
    fits = detect_batch([blob, circle], "SO(2)")
    assert [fit.verdict for fit in fits] == ["none", "orbit"]
    assert 0.35 < fits[0].hausdorff < np.inf
    assert detect(blob).verdict == "none"


@pytest.mark.parametrize("kind", ["clusters", "heavy tails"])
def test_clusters_and_heavy_tails_get_no_slow_search(kind, monkeypatch):
    monkeypatch.setattr(cascade, "announce", (steps := []).append)
    rng = np.random.default_rng(3)
    noise = rng.normal(size=(6, 256, 200))
    centres = 3 * rng.normal(size=(6, 8, 200))
    clouds = [centres[row, np.arange(256) % (row + 3)] + noise[row] for row in range(6)]
    clouds = clouds if kind == "clusters" else noise / rng.normal(size=(6, 256, 1))
    assert {fit.verdict for fit in detect_batch(clouds)} == {"none"}
    assert all(step.startswith("SO(2)") and step.endswith("stage 1") for step in steps)


@pytest.mark.parametrize(("places", "clumped"), [(3, True), (6, True), (7, False), (12, False)])
def test_enough_places_on_a_circle_are_no_clumps(places, clumped):
    rng = np.random.default_rng(4)
    points = orbits.torus_points([1], rng.integers(places, size=(256, 1)) * 2 * np.pi / places)
    points = torch.tensor(points + 0.01 * rng.normal(size=points.shape)).float()[None]
    assert is_clumped(points, torch.ones(1, 256, dtype=torch.bool), 6).item() == clumped


def test_the_score_ranks_near_misses():
    rng = np.random.default_rng(5)
    rings = [orbits.embedded(ring(rng, noise), rng, 40, 0.05) for noise in (0.35, 0.5)]
    others = [rng.normal(size=(256, 40)), rng.normal(size=(256, 40)) / rng.normal(size=(256, 1))]
    fits = detect_batch([*rings, *others])
    assert {fit.verdict for fit in fits} == {"none"}
    assert 1 > fits[0].score > fits[1].score > fits[2].score > fits[3].score
