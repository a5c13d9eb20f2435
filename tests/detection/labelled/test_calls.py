import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchlie
from tests.detection.labelled.clouds import waves
from torchlie import analysis, detect, detect_batch

RNG = np.random.default_rng(1)
TURNS = RNG.random(120)
POINTS = waves(RNG, TURNS, [1, 3], 10, 0.005)
MATRICES = Rotation.random(120, RNG).as_matrix()


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("shape", ["orbit", "plane curve"])
def test_a_fits_methods(tmp_path, shape, loaded):
    angles = 2 * np.pi * TURNS
    curve = np.exp(1j * angles) + 0.2 * np.exp(-3j * angles)
    points = POINTS if shape == "orbit" else np.c_[curve.real, curve.imag]
    fit = first = detect(points, labels=TURNS, period=1)
    if loaded:
        first.save(tmp_path / "fit.json")
        fit = torchlie.Fit.load(tmp_path / "fit.json")
        assert fit.to_dict() == first.to_dict() and fit.harmonics == first.harmonics

    found = fit.coordinates(points)
    assert abs(np.exp(1j * found[:, 0].numpy()) - np.exp(1j * angles)).max() < 0.02
    np.testing.assert_allclose(fit.act(found, fit.base_point), points, atol=0.03)
    np.testing.assert_allclose(fit.act(angles[1] - angles[0], points[0]), points[1], atol=0.05)
    new = fit.sample(50, seed=0)
    np.testing.assert_allclose(fit.project(new), new, atol=1e-4)
    np.testing.assert_allclose(fit.denormalize(fit.normalize(new)), new, atol=1e-4)
    assert fit.distances.shape == (120,) and not fit.outliers.any()
    assert fit.wasserstein(300) < 0.5 and fit.spectrum.isfinite().all()
    assert "Harmonics of period 1, with their shares: " in str(fit)

    model = analysis.HarmonicRegression(fit).fit(points, np.cos(2 * angles))
    np.testing.assert_allclose(model.predict(points), np.cos(2 * angles), atol=0.03)
    assert analysis.OrbitDensity(fit, points).log_prob(points).abs().max() < 1
    drawn = analysis.sample(fit, points, 20, seed=0)
    np.testing.assert_allclose(fit.project(drawn), drawn, atol=0.05)


def test_a_fit_of_five_points_prints_and_draws():
    for points in (waves(RNG, np.arange(5) / 5, [1], 9), RNG.normal(size=(5, 9))):
        fit = detect(points, labels=range(5))
        assert fit.to_dict()["verdict"] == fit.verdict and fit.spectrum.isfinite().all()
        assert fit.plot()._repr_png_().startswith(b"\x89PNG")


def test_the_figure_has_the_labels_and_the_shares():
    fit = detect(POINTS, labels=24 * TURNS + 48, period=24)
    _, plane, bars = fit.plot().axes
    np.testing.assert_allclose(plane.collections[0].get_array(), 24 * TURNS, atol=1e-4)
    assert [bar.get_height() for bar in bars.patches] == [fit.harmonics[1], fit.harmonics[3]]


@pytest.mark.parametrize("labels", [RNG.random((120, 2)), MATRICES], ids=["torus", "rotations"])
def test_other_groups_are_saved_and_drawn(tmp_path, labels):
    points = waves(RNG, labels, [(1, 2)], 4) if labels.ndim == 2 else labels[:, :, 0]
    fit = detect(points, labels=labels, period=1 if labels.ndim == 2 else None)
    fit.save(tmp_path / "fit.json")
    loaded = torchlie.Fit.load(tmp_path / "fit.json")
    assert (loaded.harmonics, loaded.period) == (fit.harmonics, fit.period)
    np.testing.assert_allclose(loaded.project(points), points, atol=1e-3)
    assert loaded.plot()._repr_png_().startswith(b"\x89PNG")


DAYS = np.arange(28)
START = datetime.date(2024, 2, 19)
KINDS = {
    "names": ((["Mon", "tue", "Wed.", "THURS", "Friday", "Sat", "Sun"] * 4), 7),
    "dates": ([START + datetime.timedelta(int(day)) for day in DAYS], 7),
    "dates as text": ([str(START + datetime.timedelta(int(day))) for day in DAYS], 7),
    "dates in words": (pd.date_range(START, periods=28).strftime("%B %d, %Y"), 7),
    "datetime64": (pd.Series(pd.date_range(START, periods=28)), 7),
    "with a zone": (pd.Series(pd.date_range(START, periods=28, tz="Asia/Tokyo")), 7),
    "clock": ([f"{day % 7 * 24 // 7}:{day % 7 * 1440 // 7 % 60:02}" for day in DAYS], 24),
    "a column": (torch.arange(28)[:, None], 7),
    "half precision": (torch.arange(28).bfloat16(), 7),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_labels(kind):
    labels, period = KINDS[kind]
    fit = detect(waves(RNG, DAYS / 7, [2], 6, 0.01), labels=labels)
    assert fit.period / next(iter(fit.harmonics)) == pytest.approx(period / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"labels": TURNS[:-1]}, "each of 120 points, got 119"),
        ({"labels": np.r_[TURNS[:-1], np.nan]}, "missing or infinite, first in row 119"),
        ({"labels": [None, *TURNS[1:]]}, "got None in row 0"),
        ({"labels": np.arange(120) % 3}, "at least 4 different labels, got 3"),
        ({"labels": np.c_[TURNS, np.ones(120)]}, "got only 1 in column 1"),
        ({"labels": ["cat", "dog"] * 60}, "got 'cat' in row 0"),
        ({"labels": ["May", "Monday"] * 60}, "one kind, got both 'May' and 'Monday'"),
        ({"labels": ["01/02/2024"] * 120}, "dates as 2024-03-31"),
        ({"labels": TURNS * 1j}, "Expected labels to be numbers"),
        ({"labels": POINTS}, r"got shape \(120, 10\)"),
        ({"labels": 3}, r"got shape \(\)"),
        ({"labels": 2 * MATRICES}, "row 0 is not orthogonal"),
        ({"labels": -MATRICES}, "row 0 is a mirror image"),
        ({"labels": MATRICES, "period": 1}, "no period with rotations"),
        ({"labels": np.arange(120), "period": 1}, "fall on one place"),
        ({"labels": TURNS, "period": -1}, "positive number"),
        ({"labels": TURNS, "period": "7"}, "positive number"),
        ({"labels": TURNS, "period": (1, 2)}, "1 column"),
        ({"labels": TURNS, "group": "T^2"}, r"labels for T\^2, got labels for SO\(2\)"),
        ({"labels": TURNS, "dim": 4}, "no dim with labels"),
        ({"period": 7}, "Expected labels with period"),
    ],
)
def test_bad_labels(options, cause):
    with pytest.raises(ValueError, match=cause):
        detect(POINTS, **options)


@pytest.mark.parametrize(
    ("points", "cause"),
    [(POINTS[:4], "at least 5, got 4"), (POINTS * np.nan, "row 0"), (POINTS * 0 + 3, "constant")],
)
def test_bad_points(points, cause):
    with pytest.raises(ValueError, match=cause):
        detect(points, labels=TURNS[: len(points)], period=1)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(scale):
    fit = detect(torch.tensor(scale * POINTS).float(), labels=TURNS, period=1)
    assert (fit.verdict, fit.representation) == ("orbit", (1, 3))


def test_a_batch_gives_each_cloud_its_own_fit():
    clouds = np.stack(
        [POINTS, RNG.normal(size=POINTS.shape), POINTS * np.nan, np.roll(POINTS, 1, 0)]
    )
    alone = [detect(clouds[row], labels=TURNS, period=1) for row in (0, 1)]
    for given in (clouds, list(clouds), torch.from_numpy(clouds)):
        fits = detect_batch(given, labels=TURNS, period=1)
        assert [fit.verdict for fit in fits] == ["orbit", "none", "none", "none"]
        assert [fit.p_value for fit in fits[:2]] == pytest.approx([fit.p_value for fit in alone])
        assert "NaN" in fits[2].reason

    each = np.stack([TURNS, TURNS * np.nan, TURNS, np.roll(TURNS, 1)])
    fits = detect_batch(clouds, labels=each, period=1, max_memory=1)
    assert [fit.verdict for fit in fits] == ["orbit", "none", "none", "orbit"]
    assert "finite labels" in fits[1].reason
    ragged = [POINTS, POINTS[:50].astype(np.float16)]
    fits = detect_batch(ragged, labels=[TURNS, TURNS[:50]], period=1)
    assert [fit.representation for fit in fits] == [(1, 3), (1, 3)]
    assert "each of 120 labels, got 50" in detect_batch(ragged, labels=TURNS, period=1)[1].reason
    with pytest.raises(ValueError, match="each of 120 points, got 50"):
        detect_batch(clouds, labels=TURNS[:50])


def test_the_module_takes_labels_once_or_with_each_call():
    clouds = torch.from_numpy(POINTS)[None].float().requires_grad_()
    with torch.autocast("cpu"), torch.inference_mode():
        fixed = torchlie.nn.Detect(labels=TURNS, period=1)(clouds)
        called = torchlie.nn.Detect(period=1)(clouds, torch.from_numpy(TURNS))
    assert fixed[0].harmonics == called[0].harmonics
    assert fixed[0].representation == (1, 3)
