"""What tables of real data have beside their signal changes nothing, or is named."""

import numpy as np
import pytest
import torch

from tests import loops, orbits
from torchlie import detect, detect_batch
from torchlie.liepca.normalize import principal_components


def noisy_circle(rng, width=10):
    return orbits.embedded(orbits.torus_orbit(rng, [2, 3], 300), rng, width, 0.01)


@pytest.mark.parametrize(("dtype", "value"), [("f8", -3e20), ("f4", 1e9), ("f2", 5000)])
def test_a_constant_column(dtype, value):
    points = np.insert(noisy_circle(np.random.default_rng(0)), 2, value, axis=1).astype(dtype)
    fit = detect(points)
    assert (fit.verdict, fit.representation) == ("orbit", (2, 3))
    np.testing.assert_allclose(fit.project(points), points, atol=0.06)


def test_a_loop_beside_a_constant_column():
    points, truth = loops.noisy_ring(np.random.default_rng(1), 300)
    points = np.c_[points, np.full(300, 1e18)]
    assert loops.angle_error(detect(points, "SO(2)").coordinates(points).numpy(), truth) < 15


def test_silent_columns_leave_the_variances_as_numpy_finds_them():
    rng = np.random.default_rng(2)
    rates = rng.lognormal(-1, 1.5, (60, 1, 128)) * (rng.random((60, 1, 128)) < 0.5)
    counts = rng.poisson(rates, (60, 100, 128)) / 50
    found = principal_components(torch.tensor(counts).float(), torch.ones(60, 100), 8, 0)
    singular = np.linalg.svd(counts - counts.mean(1, keepdims=True), compute_uv=False)
    np.testing.assert_allclose(found.variances, singular[:, :8] ** 2 / 100, rtol=1e-3)


@pytest.mark.parametrize("copied", [1.0, 0.3])
def test_near_copies_count_once(copied):
    rng = np.random.default_rng(3)
    tokens = loops.fourier_tokens(rng, 47)[0]
    rows = np.r_[np.arange(47), np.repeat(np.arange(int(47 * copied)), 4)]
    jittered = tokens[rows] + 1e-4 * rng.normal(size=(len(rows), tokens.shape[1]))
    plain, fit = detect_batch([tokens, jittered], "SO(2)")
    assert (fit.verdict, fit.order) == (plain.verdict, 47)
    assert fit.explained == pytest.approx(plain.explained, abs=0.01)
    assert torch.equal(fit.distances, fit.distances[rows])


def test_tight_clusters_are_no_copies_and_no_error():
    rng = np.random.default_rng(4)
    points = rng.normal(size=(4, 3))[rng.integers(4, size=200)] + 1e-5 * rng.normal(size=(200, 3))
    assert detect(points, "SO(2)").verdict == "none"


@pytest.mark.parametrize("width", [4, 10])
@pytest.mark.parametrize("spread", [0.4, 30])
def test_a_column_of_noise_is_named(width, spread):
    rng = np.random.default_rng(5)
    fit = detect(np.insert(noisy_circle(rng, width), 3, spread * rng.normal(size=300), axis=1))
    assert fit.verdict != "orbit"
    assert "Column 3 " in str(fit)


def test_a_column_in_other_units_does_no_harm_or_is_named():
    rng = np.random.default_rng(6)
    fit = detect(noisy_circle(rng) * np.r_[1, 1000, np.ones(8)])
    assert (fit.verdict, fit.representation) == ("orbit", (2, 3))
    cells = loops.tuned_cells(rng, 1000)[0]
    assert "Column" not in str(detect(cells, "SO(2)"))
    cells[:, 5] *= 100
    assert "Column 5 " in str(detect(cells, "SO(2)"))


def test_no_column_of_a_plain_cloud_is_named():
    clouds = np.random.default_rng(7).normal(size=(8, 100, 6))
    assert not any("Column" in str(fit) for fit in detect_batch(clouds, "SO(2)"))
