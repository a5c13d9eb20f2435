"""The screen that spares blobs the search must let through whatever the search could find."""

import numpy as np
import pytest
import torch

from tests import loops, orbits
from torchlie import detect, detect_batch
from torchlie.detection.prepare.clouds import shuffle
from torchlie.detection.prepare.reduction import reduce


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
