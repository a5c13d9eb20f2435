import numpy as np
import pandas as pd
import pytest
import torch

import torchlie
from tests import orbits
from tests.analysis.clouds import CLOUDS, fitted, strip
from torchlie.analysis import HarmonicRegression
from torchlie.detection.result.fit import no_fit


def quadratic(points):
    """Polynomials in the points are finite sums of harmonics."""
    return points[:, 0] * points[:, 1] - points[:, 2] + 3


def circle(rng, count):
    angles = rng.uniform(0, 2 * np.pi, count)
    return orbits.torus_points([1, 2], angles[:, None]), angles


@pytest.mark.parametrize("name", CLOUDS)
def test_polynomials_are_recovered(name):
    fit, train, test = fitted(name)
    model = HarmonicRegression(fit).fit(train, quadratic(train))
    assert np.abs(model.predict(test).numpy() - quadratic(test)).max() < 2e-3


@pytest.mark.parametrize("name", ["2-torus", "2-sphere", "ellipsoids"])
def test_noisy_points(name):
    fit, train, test = fitted(name, 0.02)
    errors = HarmonicRegression(fit).fit(train, quadratic(train)).predict(test).numpy()
    assert (errors - quadratic(test)).var() < 0.02 * quadratic(test).var()


def test_degree_is_chosen_to_leave_out_the_noise():
    rng = np.random.default_rng(0)
    points, angles = circle(rng, 500)
    targets = np.cos(7 * angles) + 0.3 * rng.normal(size=500)
    fit = torchlie.detect(points, "SO(2)")
    model = HarmonicRegression(fit).fit(points, targets)
    assert 7 <= model.fitted_degree <= 14
    assert model.validation_error == pytest.approx(0.3**2, rel=0.25)
    assert np.mean((model.predict(points).numpy() - np.cos(7 * angles)) ** 2) < 0.01
    too_low = HarmonicRegression(fit, degree=6).fit(points, targets)
    assert too_low.harmonics == 13
    assert too_low.validation_error > 0.5


def test_validation_error_is_that_of_refitting_without_each_point():
    fit, train, _ = fitted("circle")
    points, targets = train[:20], np.random.default_rng(1).normal(size=20)
    model = HarmonicRegression(fit, 2)
    misses = [
        float(model.fit(np.delete(points, i, 0), np.delete(targets, i)).predict(points[i])) - target
        for i, target in enumerate(targets)
    ]
    assert model.fit(points, targets).validation_error == pytest.approx(
        np.mean(np.square(misses)), rel=1e-4
    )


def test_shapes_offsets_and_chunks():
    points, angles = circle(np.random.default_rng(2), 2500)
    single = torch.tensor(points, dtype=torch.float32)
    targets = 1e6 + np.sin(angles[:, None, None] * np.arange(6).reshape(2, 3))
    with torch.autocast("cpu"):
        model = HarmonicRegression(torchlie.detect(single, "SO(2)"), 5).fit(single, targets)
        predicted = model.predict(single.reshape(50, 50, 4))
    assert predicted.shape == (50, 50, 2, 3)
    assert np.abs(predicted.reshape(targets.shape).numpy() - targets).max() < 1e-3
    assert model.predict(single[:0]).shape == (0, 2, 3)
    assert model.fit(pd.DataFrame(points), pd.Series(angles)).predict(points[0]).shape == ()


def test_labels_at_few_places_stay_finite():
    fit, train, test = fitted("2-torus")
    repeated = np.tile(train[:3], (40, 1))
    model = HarmonicRegression(fit).fit(repeated, np.tile([1.0, 2.0, 3.0], 40))
    assert model.predict(train[:3]).tolist() == pytest.approx([1, 2, 3], abs=1e-3)
    assert model.predict(test).abs().max() < 10


def test_bad_input():
    fit, train, _ = fitted("circle")
    model = HarmonicRegression(fit)
    with pytest.raises(RuntimeError, match="before predict"):
        model.predict(train)
    with pytest.raises(ValueError, match="one for each point"):
        model.fit(train, np.ones(5))
    with pytest.raises(ValueError, match="finite targets"):
        model.fit(train, np.full(800, np.nan))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\)"):
        model.fit(train[:, :3], np.ones(800))
    with pytest.raises(ValueError, match="Use degree=4 or lower"):
        HarmonicRegression(fit, 1e9).fit(train[:10], np.ones(10))
    with pytest.raises(ValueError, match="positive number"):
        HarmonicRegression(fit, -1)
    with pytest.raises(TypeError, match=r"result of torchlie\.detect"):
        HarmonicRegression(train)
    with pytest.raises(ValueError, match="union"):
        HarmonicRegression(strip()[0])
    with pytest.raises(ValueError, match="Nothing was fitted"):
        HarmonicRegression(no_fit("no orbit"))


def test_a_rejected_fit_warns():
    blob = np.random.default_rng(0).normal(size=(200, 4))
    with pytest.warns(UserWarning, match="verdict is 'none'") as caught:
        HarmonicRegression(torchlie.detect(blob, "SO(2)"))
    assert caught[0].filename == __file__
