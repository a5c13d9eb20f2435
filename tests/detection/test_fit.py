import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm

from tests import cases, orbits
from torchlie import Fit, detect

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(
    scope="module",
    params=[cases.CIRCLES[1], cases.TORI[0], cases.SPINS[1], cases.SPINS[0], cases.PRODUCTS[1]],
    ids=str,
)
def fitted(request):
    rng = np.random.default_rng(1)
    points, _ = request.param.make(rng)
    points = orbits.embedded(orbits.distorted(points, rng), rng, points.shape[1] + 2, 0.0)
    return detect(points[:-50], request.param.group), points[-50:]


def test_new_points_on_the_orbit_are_their_own_projection(fitted):
    fit, new = fitted
    np.testing.assert_allclose(fit.project(new), new, atol=2e-3)
    np.testing.assert_allclose(fit.act(fit.coordinates(new), fit.base_point), new, atol=2e-3)
    np.testing.assert_allclose(fit.denormalize(fit.normalize(new)), new, atol=1e-6)
    assert fit.project(new.reshape(5, 10, -1)).shape == (5, 10, new.shape[1])


def test_acting_is_the_exponential_of_the_generators(fitted):
    fit, new = fitted
    coordinates = np.random.default_rng(2).normal(size=len(fit.generators))
    turn = expm(np.tensordot(coordinates, fit.generators.numpy(), 1))
    moved = fit.act(coordinates, new)
    np.testing.assert_allclose(fit.normalize(moved), fit.normalize(new).numpy() @ turn.T, atol=1e-8)
    np.testing.assert_allclose(fit.project(moved), moved, atol=3e-3)


def test_the_matrix_acts_about_the_centre(fitted):
    fit, new = fitted
    coordinates = np.random.default_rng(2).normal(size=(2, len(fit.generators)))
    matrices, centre = fit.matrix(coordinates).numpy(), fit.centre.numpy()
    moved = centre + (new - centre) @ matrices.transpose(0, 2, 1)
    np.testing.assert_allclose(moved, fit.act(coordinates[:, None], new), atol=1e-8)
    np.testing.assert_allclose(fit.sample(20000, seed=0).mean(0), centre, atol=0.1 * new.std())


def test_gradients_are_those_of_finite_differences(fitted):
    fit, new = fitted
    points = torch.tensor(new[:2] + 0.01 * new.std(), requires_grad=True)
    # At zero, Euler angles have no derivative.
    for size in (0.0, 0.7):
        turn = torch.full((len(fit.generators),), size, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(fit.act, (turn, points))

    def projected(points):
        return fit.act(fit.coordinates(points), fit.base_point)

    assert torch.autograd.gradcheck(projected, (points,), eps=1e-4, atol=0.02, rtol=0.02)


def test_a_hook_can_steer_in_half_precision_after_inference_mode():
    t = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    points = torch.tensor(np.c_[np.cos(t), np.sin(t), 0 * t]).float()
    with torch.inference_mode():
        fit = detect(points, labels=t, period=2 * np.pi)
        fit.act(1.0, points), fit.coordinates(points)
    hidden = points.bfloat16().reshape(4, 15, 3).requires_grad_()
    moved, angles = fit.act(np.pi / 2, hidden), fit.coordinates(hidden)
    assert (moved.dtype, angles.dtype, angles.shape) == (torch.bfloat16, torch.bfloat16, (4, 15, 1))
    moved[..., 1].sum().backward()  # A quarter turn makes y of x.
    np.testing.assert_allclose(hidden.grad.float().flatten(0, 1), [[1, 0, 0]] * 60, atol=0.01)
    np.testing.assert_allclose(fit.act(-t, points), [[1, 0, 0]] * 60, atol=1e-4)


def test_samples_are_white_on_the_unit_sphere(fitted):
    fit, _ = fitted
    assert torch.equal(fit.sample(5, seed=1), fit.sample(5, seed=1))
    normal = fit.normalize(fit.sample(20000, seed=0)).numpy()
    np.testing.assert_allclose(np.linalg.norm(normal, axis=1), 1, atol=1e-3)
    np.testing.assert_allclose(fit.dim * normal.T @ normal / 20000, np.eye(fit.dim), atol=0.05)


def test_a_saved_fit_loads_whole(fitted, tmp_path):
    fit, new = fitted
    fit.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(fit.to_dict())
    assert (loaded.representation, loaded.candidates) == (fit.representation, fit.candidates)
    torch.testing.assert_close(loaded.project(new), fit.project(new))
    torch.testing.assert_close(loaded.distances, fit.distances)


def test_generators_of_an_orthogonal_orbit_are_in_the_users_frame():
    rng = np.random.default_rng(3)
    frame = orbits.rotated(np.eye(4), rng)
    fit = detect(orbits.torus_points([1, 4], rng.uniform(0, 7, (200, 1))) @ frame, "SO(2)")
    truth = frame.T @ np.kron(np.diag([1, 4]), [[0, -1], [1, 0]]) @ frame
    assert min(abs(fit.generators[0].numpy() - sign * truth).max() for sign in (1, -1)) < 1e-3


def test_distances_on_a_regular_polygon_are_those_of_geometry():
    count = 20
    fit = detect(orbits.torus_points([1], np.arange(count)[:, None] * 2 * np.pi / count))
    assert fit.hausdorff_reverse == pytest.approx(2 * np.sin(np.pi / count / 2), rel=0.01)
    # Each vertex spreads over its own arc: W₂² is the mean of 2 − 2 cos t there.
    expected = (2 - 2 * np.sinc(1 / count)) ** 0.5
    assert fit.wasserstein(samples=10000) == pytest.approx(expected, rel=0.15)


def test_a_small_hole_in_a_dense_cloud_sets_the_reverse_distance():
    grid = np.stack(np.meshgrid(*[np.arange(80) * np.pi / 40] * 2), -1).reshape(-1, 2)
    points = orbits.torus_points(np.eye(2), grid)
    from_hole = np.linalg.norm(points - points[1234], axis=1)
    fit = detect(points[from_hole > 0.1], "T^2")
    assert fit.hausdorff_reverse == pytest.approx(from_hole[from_hole > 0.1].min(), rel=0.1)


def test_a_fit_saved_in_format_1_opens():
    fit = Fit.load(SAMPLES / "fit-v1.json")
    assert (fit.group, fit.representation, fit.verdict) == ("SO(2)", (1, 2), "orbit")
    assert fit.outliers.nonzero().tolist() == [[40]]
    assert np.isnan([fit.explained, fit.p_value, fit.coverage]).all()
    assert (fit.harmonics, fit.order, fit.period) == ({}, None, None)
    t = np.linspace(0, 6, 7)
    curve = np.stack([np.cos(t), 2 * np.sin(t), np.cos(2 * t), np.sin(2 * t) + 3], 1)
    np.testing.assert_allclose(fit.project(curve), curve, atol=1e-4)

    fit = Fit.load(SAMPLES / "fit-v1-product.json")
    assert fit.representation == ((1, 2), (0, 3))
    points = fit.sample(20, seed=0).numpy()
    for factor in (points[:, :2], points[:, 2:]):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=1), 1, atol=1e-3)


def test_a_fit_saved_in_format_2_opens():
    fit = Fit.load(SAMPLES / "fit-v2.json")
    assert (fit.representation, fit.order, fit.coverage) == ((1, 2), 24, 1)
    assert (fit.periods, fit.transfer) == ((), None) and fit.score > 2.99
    assert fit.harmonics == pytest.approx({1: 5 / 7, 2: 2 / 7}, abs=1e-4)
    t = np.linspace(0, 6, 7)
    curve = np.stack([np.cos(t), 2 * np.sin(t), np.cos(2 * t), np.sin(2 * t) + 3], 1)
    np.testing.assert_allclose(fit.project(curve), curve, atol=1e-4)


def test_a_fit_saved_in_format_3_opens():
    """Of eight signals of four values, each in its four cyclic shifts."""
    fit = Fit.load(SAMPLES / "fit-v3.json")
    assert (fit.representation, fit.periods, fit.verdict) == ((1, 2), (4,), "approximate")
    assert fit.transfer > 0.999 and 1.99 < fit.score <= 2
    np.testing.assert_allclose(fit.matrix(np.pi / 2), np.roll(np.eye(4), 1, 0), atol=1e-3)


def test_the_graded_answer_on_orbits():
    rng = np.random.default_rng(8)
    angles = rng.uniform(0, 2 * np.pi, (1500, 2))
    torus = orbits.torus_points([[1, 0, 1], [0, 1, 1]], angles) * np.repeat([3, 2, 1], 2)
    fit = detect(orbits.embedded(torus, rng, 100, 0.02), "T^2")
    # Two of the noise's 100 dimensions lie along the orbit.
    explained = 1 - 98 * 0.02**2 / (14 / 3 + 100 * 0.02**2)
    assert fit.explained == pytest.approx(explained, abs=1e-3)
    assert list(fit.harmonics.values()) == pytest.approx(np.r_[9, 4, 1] / 14 * explained, abs=0.01)
    assert set(fit.harmonics) == set(zip(*fit.representation, strict=True))
    assert fit.p_value < 1e-100
    assert fit.coverage > 0.95
    assert (fit.order, fit.period) == (None, None)

    steps = np.arange(37)[:, None] * 2 * np.pi / 37
    assert detect(orbits.torus_points([1, 2], steps), "SO(2)").order == 37
    assert detect(orbits.torus_orbit(rng, [1, 2], 37), "SO(2)").order is None
    blob = detect(rng.normal(size=(200, 4)), "SO(2)")
    assert (blob.harmonics, blob.order) == ({}, None)
    assert blob.p_value > 0.01


def test_an_empty_fit_saves_and_refuses_to_project(tmp_path):
    fit = detect(np.random.default_rng(0).normal(size=(300, 4)))
    assert (fit.group, fit.representation, fit.verdict) == (None, None, "none")
    fit.save(tmp_path / "fit.json")
    assert Fit.load(tmp_path / "fit.json").to_dict() == fit.to_dict()
    with pytest.raises(ValueError, match=r"Nothing was fitted: .*ellipsoid"):
        fit.project(np.zeros(4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not whole JSON"),
        (lambda text: "[]", "not a saved fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "Upgrade"),
        (lambda text: text.replace('"geometry"', '"other"'), "summary from to_dict"),
        (lambda text: text.replace('"base": [', '"base": [1, '), "damaged"),
    ],
)
def test_bad_files_are_named(tmp_path, change, message):
    path = tmp_path / "fit.json"
    path.write_text(change((SAMPLES / "fit-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        Fit.load(path)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        np.ndarray.tolist,
        lambda x: x[::-1].astype(">f4"),
        lambda x: np.round(1000 * x).astype(np.int16),
        lambda x: torch.tensor(x, requires_grad=True).bfloat16(),
        lambda x: torch.tensor(x).half().T.contiguous().T,
    ],
)
def test_points_in_any_container(convert):
    fit = detect(convert(orbits.running_example(np.random.default_rng(4), noise=0)))
    assert (fit.representation, fit.verdict) == ((1, 4), "orbit")


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes_and_randomness_are_left_alone(context):
    points = torch.tensor(orbits.running_example(np.random.default_rng(5), noise=0)).float()
    before, copy = torch.get_rng_state(), points.clone()
    with context():
        fit = detect(points, "SO(2)")
        assert fit.hausdorff < 1e-4
        for again in (fit.project(points), fit.denormalize(fit.normalize(points))):
            torch.testing.assert_close(again, points, atol=1e-4, rtol=0)
        assert fit.generators.dtype == fit.spectrum.dtype == torch.float32
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(points, copy)


def test_a_cloud_larger_than_the_sample_is_scored_in_full():
    rng = np.random.default_rng(6)
    points = orbits.torus_orbit(rng, [1, 3, 4], 40000)
    strays = rng.choice(40000, 30, replace=False)
    points[strays] *= 1.5
    fit = detect(points, "SO(2)")
    assert fit.outliers.nonzero()[:, 0].tolist() == sorted(strays)
    np.testing.assert_allclose(fit.distances[strays], 0.5, atol=1e-3)


CLOUD = np.random.default_rng(7).normal(size=(100, 4))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.where(np.arange(100)[:, None] == 17, np.nan, CLOUD), {}, "NaN .* row 17"),
        (np.ma.masked_greater(CLOUD, 2), {}, "NaN"),
        (CLOUD[:5], {}, "at least 8, got 5"),
        (CLOUD[:9], {}, "at least 10 distinct ones in 4 dimensions, got 9"),
        (np.tile(CLOUD[:3], (20, 1)), {}, "distinct ones, got 3"),
        (CLOUD[0], {}, r"shape \(N, n\).* got shape \(4,\)"),
        (CLOUD[None], {}, "detect_batch"),
        (np.ones((50, 4)), {}, "constant"),
        (CLOUD, {"group": "SO(4)"}, r"'SU\(2\)'.* got 'SO\(4\)'"),
        (CLOUD, {"group": []}, "empty list"),
        (CLOUD, {"dim": 6}, "at most 4.* got dim=6"),
        (CLOUD, {"dim": 3, "group": "SO(2)"}, "even number"),
        (CLOUD, {"neighbors": 0}, "neighbors to be an integer of at least 1, got 0"),
        (CLOUD, {"objective": "best"}, "'full' or 'bottom'"),
        (CLOUD, {"dim": 500, "group": "SU(2)"}, "limited to 24 dimensions"),
        (np.random.default_rng(0).normal(size=(1200, 500)), {"group": "SU(2)"}, "24 dim.*dim="),
    ],
)
def test_bad_input_is_named(points, options, message):
    with pytest.raises(ValueError, match=message):
        detect(points, **options)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (pd.DataFrame(CLOUD).assign(label="a"), "label"),
        (CLOUD * 1j, "real coordinates"),
        ([[1, 2], [3]], "rectangular"),
    ],
)
def test_what_is_not_numbers_is_named(points, message):
    with pytest.raises(TypeError, match=message):
        detect(points)
