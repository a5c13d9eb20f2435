import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.spatial.transform import Rotation

from tests.detection.labelled.clouds import DRIFTS, WINDOWS, waves
from torchlie import detect, detect_batch
from torchlie.detection.labelled import chance
from torchlie.detection.labelled.labels import read_labels
from torchlie.detection.labelled.waves import Waves
from torchlie.detection.labelled.whitening import Partition, whiten
from torchlie.detection.request.options import read_options

RNG = np.random.default_rng(11)
LABELS = {
    "12 tokens": (np.arange(12), 12),
    "80 tokens": (np.arange(80), 80),
    "an arc": (RNG.random(80) / 2, 1),
    "no period": (np.arange(80), None),
    "repeats": (np.arange(80) % 10, 10),
    "a torus": (RNG.random((80, 2)), 1),
    "rotations": (Rotation.random(80, RNG).as_matrix(), None),
}


@pytest.mark.parametrize("case", LABELS)
def test_p_values_are_uniform_under_shuffles(case):
    (labels, period), rng = LABELS[case], np.random.default_rng(5)
    count = len(labels)
    cloud = waves(rng, np.arange(count) / count, [1, 2], 8, 0.3) * rng.lognormal(size=8)
    clouds = np.stack([rng.permutation(cloud) for _ in range(150)])
    fits = detect_batch(clouds, labels=labels, period=period, progress=False)
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 0.002
    assert sum(fit.verdict != "none" for fit in fits) <= 5
    assert all(bool(fit.harmonics) == (fit.p_value <= 0.01) for fit in fits)


def test_one_harmonics_chance_is_that_of_real_shuffles():
    rng = np.random.default_rng(2)
    points = torch.from_numpy(rng.standard_t(3, size=(1, 50, 6)))
    features = whiten(points, Partition([np.arange(50)], points)).features[0].numpy()
    labels = read_labels(rng.random(50), None, 50, 1, read_options("auto"))
    tried, kernel = Waves(labels, (1.0,), 3, {}, 0), chance.moments(chance.diagonals_of(features))
    energies = tried.energies(features[rng.random((20_000, 50)).argsort(1)])
    chances = np.exp(chance.log_chance(energies, tried.moments, kernel, 49, 50))
    for level in (0.5, 0.1, 0.01):
        assert (chances < level).mean(0) == pytest.approx(level, rel=0.2)


STEPS = np.arange(120)
TIMES = {
    "an arc": (STEPS, 200),
    "one turn": (STEPS, 120),
    "two turns": (STEPS, 60),
    "ten turns": (STEPS, 12),
    "no period": (STEPS, None),
    "wrapped": (STEPS % 12, 12),
    "wandering": (np.cumsum(RNG.normal(size=120)) % 20, 20),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_dependent_points_are_no_cycle(drift):
    rng, found = np.random.default_rng(3), []
    for labels, period in TIMES.values():
        clouds = [DRIFTS[drift](rng, 120, width) for width in (4, 4, 30)]
        found += detect_batch(clouds, labels=labels, period=period, progress=False)
    assert sum(fit.verdict != "none" or fit.p_value <= 0.01 for fit in found) <= 1
    assert any("drift" in fit.reason for fit in found)


@pytest.mark.parametrize("count", [7, 12])
def test_a_short_drift_is_no_cycle(count):
    rng, kinds = np.random.default_rng(9), ("random walk", "fading memory")
    clouds = [DRIFTS[kind](rng, count, width) for kind in kinds for width in (3, 10, 40) * 7]
    fits = detect_batch(clouds, labels=range(count), period=count, progress=False)
    found = [fit for fit in fits if fit.verdict != "none"]
    assert len(found) <= 1 and all("cannot be ruled out" in fit.reason for fit in found)
    assert any(fit.reason.startswith("cannot tell a cycle from a drift") for fit in fits)


def test_uneven_steps_are_a_likely_cycle_only_if_the_ends_are_linked():
    """Points whose precision is that of a chain of springs, with and without one at the seam."""
    for seam, verdict in ((0.9, "approximate"), (0.0, "none")):
        springs = np.roll(np.diag([2.0, 3, 3, 2, 1, 1, seam]), 1, 1)
        springs += springs.T
        covariance = np.linalg.inv(np.diag(springs.sum(1) + 0.5) - springs)
        points = np.random.default_rng(0).multivariate_normal(np.zeros(7), covariance, 200).T
        assert detect(points, labels=range(7), period=7).verdict == verdict


def test_a_walk_is_known_by_its_labels_when_the_rows_are_shuffled():
    rng = np.random.default_rng(4)
    order, walk = rng.permutation(120), rng.normal(size=(120, 10)).cumsum(0)
    assert "drift" in detect(walk[order], labels=order, period=120).reason
    closed = walk - np.linspace(0, 1, 120)[:, None] * walk[-1]
    assert detect(closed[order], labels=order, period=120).verdict == "approximate"


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("times", ["ten turns", "wrapped"])
def test_a_cycle_shows_among_dependent_points(drift, times):
    (labels, period), rng = TIMES[times], np.random.default_rng(6)
    noise = DRIFTS[drift](rng, 120, 10)
    points = waves(rng, labels / period, [1], 10) + 0.4 * noise / noise.std(0).mean()
    assert list(detect(points, labels=labels, period=period).harmonics) == [1]


def test_repeated_prompts_are_no_more_evidence():
    rng, labels = np.random.default_rng(8), np.tile(np.arange(12), 30)
    words = rng.normal(size=(20, 12, 16))
    clouds = words[:, labels] + 0.05 * rng.normal(size=(20, 360, 16))
    fits = detect_batch(clouds, labels=labels, period=12, progress=False)
    assert np.median([fit.p_value for fit in fits]) > 0.2
    assert sum(fit.verdict != "none" for fit in fits) <= 1


def test_near_copies_with_measured_labels_are_no_more_evidence():
    rng = np.random.default_rng(12)
    turns = np.repeat(np.arange(24) / 24, 5) + 1e-3 * rng.normal(size=120)
    order, clouds = rng.permutation(120), np.repeat(rng.normal(size=(20, 24, 6)), 5, 1)
    clouds += 1e-4 * rng.normal(size=clouds.shape)
    fits = detect_batch(clouds[:, order], labels=turns[order], period=1, progress=False)
    assert sum(fit.verdict != "none" for fit in fits) <= 1
    assert min(fits, key=lambda fit: fit.p_value) is max(fits, key=lambda fit: fit.score)


def test_phases_are_no_drift_unless_they_could_be_a_clock():
    rng = np.random.default_rng(13)
    phase = rng.uniform(0, 2 * np.pi, 1000)
    cells = np.exp(25 * (np.cos(phase[:, None] - [4, 4.2]) - 1)) + 0.1 * rng.normal(size=(1000, 2))
    assert detect(cells, labels=phase, period=2 * np.pi).explained > 0.5
    # A trend jumps where the circle closes.
    trend = phase[:, None] + rng.normal(size=(1000, 2))
    assert "independent=True" in detect(trend, labels=phase, period=2 * np.pi).reason
    assert detect(trend, labels=phase, period=2 * np.pi, independent=True).p_value < 1e-20


@pytest.mark.parametrize("times", TIMES)
def test_overlapping_windows_of_noise_are_no_cycle(times):
    (labels, period), rng = TIMES[times], np.random.default_rng(14)
    clouds = [make(rng, 120, width) for make in WINDOWS.values() for width in (10, 20, 40)]
    fits = detect_batch(clouds, labels=labels, period=period, progress=False)
    assert sum(fit.verdict != "none" for fit in fits) <= 1


def test_windows_show_a_wave_that_is_in_their_series_and_shifts_that_close():
    rng = np.random.default_rng(15)
    series = np.cos(np.arange(139) * np.pi / 6) + 0.5 * rng.normal(size=139)
    assert list(detect(sliding_window_view(series, 20), labels=STEPS, period=12).harmonics) == [1]
    # The same rough series gives a cycle only if its windows wrap round.
    series = DRIFTS["fading memory"](rng, 239, 1)[:, 0]
    for whole, verdict in ((np.tile(series[:120], 2)[:-1], "approximate"), (series, "none")):
        assert detect(sliding_window_view(whole, 120), labels=STEPS, period=120).verdict == verdict


@pytest.mark.parametrize("on_sphere", [False, True])
def test_a_recording_of_slow_rotations_shows_an_orbit_and_no_drift(on_sphere):
    rng = np.random.default_rng(16)
    turns = Rotation.from_rotvec(0.1 * rng.normal(size=(300, 3)).cumsum(0))
    labels = turns.apply([0, 0, 1]) if on_sphere else turns
    clouds = [make(rng, 300, width) for make in DRIFTS.values() for width in (3, 10)]
    clouds.append(turns.apply([0, 0, 1]) + 0.01 * rng.normal(size=(300, 3)))
    *drifts, orbit = detect_batch(clouds, labels=labels, progress=False)
    assert sum(fit.verdict != "none" for fit in drifts) <= 1 and 1 in orbit.harmonics


def test_windows_with_gaps_with_noise_or_of_few_rows_are_no_cycle():
    rng, windows = np.random.default_rng(17), WINDOWS["windows of white noise"]
    dilated = [windows(rng, 120, 60)[:, ::3] for _ in range(5)]
    noisy = [windows(rng, 120, 30) + rng.normal(size=(120, 30)) for _ in range(5)]
    fits = list(detect_batch(dilated + noisy, labels=STEPS, period=120))
    # In each object one operator shifts a window on, but not the last into the first.
    ids, steps = np.divmod(np.arange(360), 12)
    clouds = [np.concatenate([windows(rng, 12, 60) for _ in range(30)]) for _ in range(3)]
    fits += detect_batch(clouds, labels=steps, period=12, objects=ids)
    assert sum(fit.verdict != "none" for fit in fits) <= 1


def test_few_labels_may_have_many_harmonics():
    """The weaker of them slide as windows do, and are no reason to doubt the stronger."""
    rng, sizes = np.random.default_rng(18), (1, 0.8, 0.6, 0.5, 0.4)
    turns = np.arange(16) / 16
    parts = [size * waves(rng, turns, [k], 100) for k, size in enumerate(sizes, 1)]
    fit = detect(sum(parts) + 0.01 * rng.normal(size=(16, 100)), labels=range(16), period=16)
    assert sorted(fit.harmonics) == [1, 2, 3, 4, 5]
