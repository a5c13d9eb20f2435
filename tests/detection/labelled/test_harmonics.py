import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.detection.labelled.clouds import frame, waves
from torchlie import detect
from torchlie.detection.labelled.labels import read_labels
from torchlie.detection.labelled.waves import Waves
from torchlie.detection.request.options import read_options


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize(("count", "width"), [(59, 128), (60, 16), (401, 30)])
def test_shares_are_those_of_an_fft(rng, count, width):
    tokens, strong = np.arange(count), (3, 17, count // 2)
    points = 0.02 * rng.normal(size=(count, width))
    for size, frequency in enumerate(strong, 1):
        points += size * waves(rng, tokens / count, [frequency], width)
    power = (abs(np.fft.fft(points - points.mean(0), axis=0)) ** 2).sum(1)
    shares = {k: power[list({k, count - k})].sum() / power.sum() for k in strong}

    order = rng.permutation(count)
    fit = detect(points[order], labels=tokens[order], period=count)
    assert fit.harmonics == pytest.approx(shares, abs=1e-9)
    assert list(fit.harmonics) == sorted(shares, key=shares.get, reverse=True)
    assert (fit.verdict, fit.group, fit.representation) == ("orbit", "SO(2)", strong)
    assert (fit.period, fit.order, fit.coverage) == (count, count, 1)


def test_frequencies_are_not_reduced(rng):
    turns = rng.random(100)
    fit = detect(waves(rng, turns, [2, 6], 10), labels=360 * turns, period=360)
    assert (fit.representation, fit.order) == ((2, 6), None)


@pytest.mark.parametrize("width", [2, 768])
def test_five_points_are_enough(rng, width):
    fit = detect(waves(rng, np.arange(5) / 5, [1], width, 1e-3), labels=range(5), period=5)
    assert (fit.verdict, list(fit.harmonics), fit.order) == ("orbit", [1], 5)


def test_four_poses_are_enough_if_they_are_exact(rng):
    steps = np.arange(80) % 4
    assert detect(waves(rng, steps / 4, [1], 10, 0.01), labels=steps, period=4).order == 4


@pytest.mark.parametrize("width", [5, 300])
def test_a_wild_point_does_not_hide_the_orbit(rng, width):
    turns = rng.random(100)
    points = waves(rng, turns, [2], width, 0.02).astype(np.float32)
    points[0] = 300 * frame(rng, 1, width)
    fit = detect(points, labels=turns, period=1)
    assert (fit.verdict, list(fit.harmonics)) == ("approximate", [2])


def test_a_cycle_of_few_words_may_have_a_weak_link(rng):
    """As December and January do, in a model that has also learnt the order of the year."""
    months = np.arange(12)
    drift = 0.02 * rng.normal(size=(12, 100)).cumsum(0)
    words = waves(rng, months / 12, [1], 100, 0.05) + drift
    prompts = words + 3 * rng.normal(size=(8, 1, 100))
    assert 1 in detect(prompts.reshape(96, 100), labels=np.tile(months, 8), period=12).harmonics


def test_a_regular_simplex_is_no_cycle():
    assert detect(np.eye(12), labels=range(12), period=12).p_value > 0.1


@pytest.mark.parametrize("count", [60, 1000])
def test_a_faint_orbit_shows_under_strong_structure(rng, count):
    turns, axes = rng.random(count), frame(rng, 5, 40)
    circle = np.c_[np.cos(6 * np.pi * turns), np.sin(6 * np.pi * turns)] @ axes[:2]
    points = circle + 4 * rng.normal(size=(count, 3)) @ axes[2:]
    points += 0.05 * rng.normal(size=points.shape)
    fit = detect(points, labels=turns, period=1)
    assert (fit.verdict, list(fit.harmonics)) == ("approximate", [3])
    assert fit.p_value < 1e-6 and fit.explained < 0.06  # the circle has 1 part in 49
    error = np.exp(3j * (fit.coordinates(points)[:, 0].numpy() - 2 * np.pi * turns))
    assert abs(np.angle(error)).mean() < 0.2


@pytest.mark.parametrize("repeats", [1, 3])
def test_explained_is_what_refitting_without_each_label_gives(rng, repeats):
    labels = np.repeat(np.arange(20), repeats)[: 19 * repeats + 1]
    points = waves(rng, labels / 20, [1], 30, 0.2)
    design = np.c_[np.ones(len(labels)), np.cos(labels * np.pi / 10), np.sin(labels * np.pi / 10)]
    actual, predicted = np.zeros((2, *points.shape))
    for label in range(20):
        out, mean = labels == label, points[labels != label].mean(0)
        predicted[out] = design[out] @ np.linalg.lstsq(design[~out], points[~out])[0] - mean
        actual[out] = points[out] - mean
    wanted = (actual * predicted).sum() ** 2 / (actual**2).sum() / (predicted**2).sum()
    fit = detect(points, labels=labels, period=20)
    assert list(fit.harmonics) == [1]
    assert fit.explained == pytest.approx(wanted, rel=1e-5) and wanted < fit.harmonics[1]


@pytest.mark.parametrize("part", [0.4, 0.7])
def test_part_of_an_orbit(rng, part):
    turns = part * rng.random(300)
    fit = detect(waves(rng, turns, [1, 3], 10, 0.001), labels=turns, period=1)
    assert (fit.verdict, fit.representation) == ("approximate", (1, 3))
    assert fit.coverage == pytest.approx(part, abs=0.02)


def test_half_a_turn_covers_the_second_harmonic(rng):
    turns = rng.random(200) / 2
    assert detect(waves(rng, turns, [2], 6), labels=turns, period=1).verdict == "orbit"


def test_poses_that_were_measured_still_have_an_order(rng):
    degrees = np.tile(np.arange(12) * 30, 8) + 0.5 * rng.normal(size=96)
    fit = detect(waves(rng, degrees / 360, [1], 6, 0.01), labels=degrees, period=360)
    assert (fit.verdict, fit.order, fit.coverage) == ("orbit", 12, 1)


def test_what_is_no_orbit_is_not_called_one(rng):
    turns = rng.random(300)
    curve = waves(rng, turns, [1, 2, 3, 4], 8) @ rng.normal(size=(8, 3))
    flat = detect(curve, labels=turns, period=1)
    assert (flat.verdict, flat.representation) == ("approximate", (1, 2, 3, 4))
    assert "plane of its own" in flat.reason

    tube = np.c_[waves(rng, turns, [1], 2), 0.4 * rng.random(300)]
    assert "not just noise" in detect(tube, labels=turns, period=1).reason


def test_a_torus(rng):
    labels = rng.random((400, 2)) * [24, 7]
    points = waves(rng, labels / [24, 7], [(1, 0), (0, 2), (1, -3)], 12, 0.01)
    fit = detect(points, labels=labels, period=(24, 7))
    assert (fit.verdict, fit.group, fit.period) == ("orbit", "T^2", (24, 7))
    assert fit.representation == ((1, 0, 1), (0, 2, -3))
    assert fit.harmonics == pytest.approx(dict.fromkeys([(1, 0), (0, 2), (1, -3)], 1 / 3), abs=0.02)
    half = labels[:, 0] < 12
    assert 0.45 < detect(points[half], labels=labels[half], period=(24, 7)).coverage < 0.7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("period", [(12, 2), None])
def test_a_circle_of_the_torus_may_have_two_labels(rng, period):
    labels = np.indices((12, 2)).reshape(2, -1).T
    fit = detect(waves(rng, labels / [12, 2], [(1, 1)], 8, 0.01), labels=labels, period=period)
    assert list(fit.harmonics) == [(1, 1)]


def test_sums_modulo_a_number_use_one_circle_of_the_torus(rng):
    pairs = np.indices((13, 13)).reshape(2, -1).T
    points = waves(rng, pairs / 13, [(5, 5)], 8, 0.01)
    fit = detect(points, labels=pairs, period=13)
    assert (list(fit.harmonics), fit.orbit_dim, fit.coverage) == ([(5, 5)], 1, 1)
    np.testing.assert_allclose(fit.project(points), points, atol=0.05)


@pytest.mark.parametrize(
    ("parts", "representation", "degrees", "orbit_dim"),
    [("v", (3,), {1}, 2), ("vw", (3, 3), {1}, 3), ("vq", (3, 5), {1, 2}, 3)],
)
def test_rotations(rng, parts, representation, degrees, orbit_dim):
    turns = Rotation.random(300, rng).as_matrix()
    moved = {
        "v": turns @ [1.0, 2, 2] / 3,
        "w": turns @ [0.0, 1, 0],
        "q": (turns @ np.diag([1.0, 0, -1]) @ turns.transpose(0, 2, 1)).reshape(-1, 9),
    }
    points = np.hstack([moved[part] for part in parts])
    points = points @ frame(rng, points.shape[1], 20) + 0.005 * rng.normal(size=(300, 20))
    fit = detect(points, labels=turns)
    assert (fit.verdict, fit.group, fit.representation) == ("orbit", "SO(3)", representation)
    assert (set(fit.harmonics), fit.orbit_dim, fit.period) == (degrees, orbit_dim, None)
    # Coordinates are the labels' own rotation vectors.
    vectors = Rotation.from_matrix(turns).as_rotvec()
    np.testing.assert_allclose(fit.act(vectors, fit.base_point), points, atol=0.05)
    np.testing.assert_allclose(fit.project(points), points, atol=0.05)


@pytest.mark.parametrize(
    ("labels", "period", "frequencies"),
    [
        (np.arange(200), 10, [1, 2, 5]),
        (np.arange(200), 7.3, [1, 2]),
        (np.arange(59), 59, [3, 17, 25]),
        (np.arange(7), 7, [1]),
        (np.arange(0, 96, 4) + 1e9, 24, [1]),
        (np.random.default_rng(0).uniform(0, 100, 150), 17.77, [1, 3]),
        (np.random.default_rng(0).uniform(-np.pi, np.pi, 150), 2 * np.pi, [1, 2]),
    ],
)
def test_the_period_is_found(rng, labels, period, frequencies):
    fit = detect(waves(rng, labels / period, frequencies, 20, 0.01), labels=labels)
    assert fit.period == pytest.approx(period, rel=1e-3)
    assert sorted(fit.harmonics) == frequencies


def test_the_period_is_found_over_a_random_walk(rng):
    steps = np.arange(300)
    points = waves(rng, steps / 12, [1], 20, 0.1) + 0.2 * rng.normal(size=(300, 20)).cumsum(0)
    fit = detect(points, labels=steps)
    assert (fit.period, list(fit.harmonics)) == (12, [1])
    assert fit.explained < 0.1


def test_the_periods_of_a_torus_are_found(rng):
    labels = np.indices((20, 21)).reshape(2, -1).T
    fit = detect(waves(rng, labels / [5, 7], [(1, 0), (0, 1)], 8, 0.05), labels=labels)
    assert (fit.period, set(fit.harmonics)) == ((5, 7), {(1, 0), (0, 1)})


def test_few_labels_on_a_fine_grid_try_few_harmonics(rng):
    labels = read_labels(rng.integers(60, size=(9, 3)), None, 9, 60, read_options("auto"))
    assert len(Waves(labels, labels.periods, None, {}, 0).frequencies) == 64


def test_max_weight_bounds_the_frequencies(rng):
    turns = rng.random(400)
    points = waves(rng, turns, [2, 90], 8, 0.01)
    assert list(detect(points, labels=turns, period=1).harmonics) == [2]
    assert detect(points, labels=turns, period=1, max_weight=100).representation == (2, 90)


@pytest.mark.parametrize("group", ["SO(3)", "auto"])
def test_directions_on_the_sphere(rng, group):
    directions = Rotation.random(400, rng).apply([0, 0, 1])
    squares = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    points = np.c_[directions, squares] @ frame(rng, 12, 20)
    fit = detect(points, group, labels=directions)
    assert (fit.verdict, fit.representation, fit.orbit_dim) == ("orbit", (3, 5), 2)
    # |u|² = 1, and uuᵀ less its mean has squared norm 2/3.
    assert fit.harmonics == pytest.approx({1: 0.6, 2: 0.4}, abs=0.02)
    found = Rotation.from_rotvec(fit.coordinates(points)).apply([0, 0, 1])
    np.testing.assert_allclose(found, directions, atol=1e-3)
    north = directions[:, 2] > 0
    assert 0.5 < detect(points[north], labels=directions[north]).coverage < 0.7


def test_rotations_in_every_form(rng):
    turns = Rotation.random(100, rng)
    points = turns.apply([1.0, 2, 2])
    signs = rng.choice([-1, 1], (100, 1))
    for labels in (turns, list(turns), signs * turns.as_quat(), turns.as_matrix()):
        fit = detect(points, labels=labels)
        np.testing.assert_allclose(fit.matrix(turns[0]), turns[0].as_matrix(), atol=1e-4)
    assert detect(points, "T^4", labels=turns.as_quat()).group == "T^4"
    with pytest.raises(ValueError, match=r"length 1, .* SciPy Rotation"):
        detect(points, "SO(3)", labels=turns.as_rotvec())


def test_a_cosine_and_a_sine_are_an_angle(rng):
    angles = rng.uniform(0, 2 * np.pi, 50)
    fit = detect(
        waves(rng, angles / 2 / np.pi, [3], 5), labels=np.c_[np.cos(angles), np.sin(angles)]
    )
    assert (fit.group, fit.representation, fit.period) == ("SO(2)", (3,), 2 * np.pi)


@pytest.mark.parametrize("kind", ["constant", "silent", "noise"])
def test_a_further_column_does_not_hide_the_orbit(rng, kind):
    points = waves(rng, np.arange(24) / 24, [1, 3], 6, 0.02)
    further = {
        "constant": np.full(24, 20240101),
        "silent": np.zeros((24, 20)),
        "noise": 1e5 * rng.normal(size=24),
    }
    plain, fit = (
        detect(cloud.astype(np.float32), labels=range(24), period=24)
        for cloud in (points, np.c_[points, further[kind]])
    )
    assert fit.representation == plain.representation == (1, 3)
    if kind == "noise":
        assert fit.verdict == "approximate" and "Column 6" in str(fit)
    else:
        assert fit.verdict == "orbit" and fit.explained == pytest.approx(plain.explained, abs=1e-5)


def test_rows_of_length_one_are_never_silently_a_torus(rng):
    directions = Rotation.random(60, rng).apply([0, 0, 1])
    assert detect(directions, labels=directions.astype(object)).group == "SO(3)"
    with pytest.raises(ValueError, match="length 1, got 0 in row 59"):
        detect(directions, labels=np.r_[directions[:-1], np.zeros((1, 3))])
    with pytest.raises(ValueError, match="8 different directions, got 3"):
        detect(directions, labels=np.eye(3, dtype=int)[np.arange(60) % 3])
