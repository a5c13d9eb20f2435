import numpy as np
import pytest

from tests.detection.labelled.clouds import under_background, waves
from torchlie import Fit, detect, detect_batch


@pytest.mark.parametrize(("weights", "width", "noise"), [([1], 3, 0.04), ([1, 3], 8, 0.0)])
def test_an_orbit_is_found_under_background(tmp_path, weights, width, noise):
    rng = np.random.default_rng(41)
    points, is_off = under_background(rng, waves(rng, rng.random(220), weights, width, noise), 180)
    detect(points, "SO(2)", background=0.5).save(tmp_path / "fit.json")
    fit = Fit.load(tmp_path / "fit.json")
    assert fit.verdict != "none" and fit.representation == tuple(weights)
    assert (fit.outliers.numpy() == is_off).mean() > 0.93
    assert fit.distances[is_off].median() > 5 * fit.distances[~is_off].median()


def test_pure_background_is_nothing_and_a_clean_orbit_loses_nothing():
    rng = np.random.default_rng(42)
    clouds = [*rng.random((4, 150, 2)), *rng.normal(size=(2, 150, 3))]
    clouds += [np.ones((20, 2)), waves(rng, rng.random(150), [1, 2], 4)]
    *others, orbit = detect_batch(clouds, "SO(2)", background=0.5, progress=False)
    assert {fit.verdict for fit in others} == {"none"}
    assert orbit.verdict == "orbit" and not orbit.outliers.any()


def test_with_labels_the_p_value_is_that_of_all_the_points():
    rng = np.random.default_rng(43)
    turns = rng.random(400)
    points, is_off = under_background(rng, waves(rng, turns[:220], [1, 2], 6, 0.02), 180)
    plain, fit = (detect(points, labels=turns, period=1, background=share) for share in (0, 0.5))
    assert plain.explained < 0.5 and fit.explained > 0.99 and fit.p_value == plain.p_value
    assert (fit.outliers.numpy() == is_off).mean() > 0.97


@pytest.mark.parametrize(
    "options",
    [{"background": 1}, {"background": "half"}, {"background": 0.2, "transitive": False}],
)
def test_bad_shares_are_named(options):
    with pytest.raises(ValueError, match="background"):
        detect(np.eye(10), **options)
