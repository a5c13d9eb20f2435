import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lombscargle

from tests.detection.labelled.clouds import wandering, waves
from torchlie import detect, detect_batch


@pytest.fixture
def rng():
    return np.random.default_rng(21)


def nights(rng, jitter):
    return np.sort(rng.choice(600, 200, replace=False)) + jitter * rng.normal(size=200)


def test_uneven_times_show_a_period_far_below_their_mean_gap(rng):
    times = rng.uniform(0, 1000, 200)
    points = waves(rng, times / 0.8317, [1], 2, 0.5)
    fit = detect(points, labels=times)
    grid = np.linspace(0.01, 1.6, 20_000)
    power = sum(lombscargle(times, x - x.mean(), 2 * np.pi * grid) for x in points.T)
    assert fit.period == pytest.approx(1 / grid[power.argmax()], rel=1e-4)
    assert fit.periods == pytest.approx((0.8317,), rel=1e-4) and not fit.notes


def test_an_alias_is_named_only_if_it_fits_about_as_well(rng):
    for jitter, is_aliased in ((0.001, True), (0.15, False)):
        times = nights(rng, jitter)
        points = waves(rng, times / 0.8, [1], 2, 0.3)
        fit = detect(points, labels=times, period_range=(0.6, 10))
        # Once a day, 1.25 cycles a day look like 0.25.
        assert fit.period == pytest.approx(4 if is_aliased else 0.8, rel=1e-3)
        assert ("alias" in fit.reason) == is_aliased
        assert any("0.8" in note or "0.79" in note for note in fit.notes) == is_aliased


def test_a_range_chooses_among_periods_and_aliases(rng):
    days = np.arange(400)
    points = 2 * waves(rng, days / 7, [1], 6, 0.1) + waves(rng, days / 29.53, [1], 6)
    assert detect(points, labels=days).periods == pytest.approx((7, 29.53), rel=2e-3)
    assert detect(points, labels=days, period_range=(20, 40)).periods == pytest.approx(
        (29.53,), rel=2e-3
    )
    assert detect(points, labels=days, period_range=(0.8, 0.95)).period == pytest.approx(7 / 8)
    assert detect(points, labels=days, period_range=(10, 20)).verdict == "none"
    for within in ((6.99, 7.01), (2, np.inf)):
        assert detect(points, labels=days, period_range=within).period == 7


def test_close_periods_are_told_apart_and_harmonics_are_not_listed(rng):
    hours = np.arange(2000)
    parts = {12.42: 1.0, 12.0: 0.6, 25.82: 0.3, 6.21: 0.2}
    level = sum(size * np.cos(2 * np.pi * hours / p + p) for p, size in parts.items())
    windows = sliding_window_view(level + 0.1 * rng.normal(size=2000), 25)
    fit = detect(windows, labels=hours[:-24])
    assert fit.periods == pytest.approx((12.42, 12.0, 25.82), rel=2e-3)
    assert (fit.period, sorted(fit.harmonics)) == (fit.periods[0], [1, 2])


@pytest.mark.parametrize(("turns", "jitter"), [(8, 0.03), (100, 0.12)])
def test_a_phase_that_wanders_has_its_mean_period(rng, turns, jitter):
    phase = wandering(rng, 17.3, turns, jitter)
    fit = detect(waves(rng, phase, [1, 2], 6, 0.2), labels=np.arange(len(phase)))
    assert fit.periods == pytest.approx((len(phase) / np.ptp(phase),), rel=0.03)
    assert fit.explained > 0.6 and ("wanders" in fit.reason) == (turns == 100)


def test_windows_of_noise_have_no_period(rng):
    clouds = sliding_window_view(rng.normal(size=(20, 219)), 20, axis=1)
    fits = detect_batch(clouds, labels=np.arange(200), progress=False)
    assert sum(fit.verdict != "none" for fit in fits) <= 1


def test_two_seasons_count_the_cycles_between_them(rng):
    days = np.r_[:200, 2300:2500]
    fits = detect_batch([waves(rng, days / 7, [1], 6, 0.1) for _ in range(5)], labels=days)
    assert [fit.period for fit in fits] == [7] * 5


@pytest.mark.parametrize("stray", [9999, -999, 1e12])
@pytest.mark.parametrize(("count", "period"), [(12, 12), (300, 7)])
def test_a_stray_label_is_left_out_and_named(rng, count, period, stray):
    labels = np.arange(count + 1.0)
    points, labels[-1] = waves(rng, labels / period, [1], 6, 0.02), stray
    fit = detect(points, labels=labels)
    assert (fit.verdict, fit.period) == ("orbit", period) and f"label {stray:.0f} " in str(fit)
    assert fit.outliers.nonzero().tolist() == [[count]]


@pytest.mark.parametrize("period", [7, None])
def test_one_label_off_the_grid_brings_no_alias(rng, period):
    days = np.arange(70.0)
    points, days[-1] = waves(rng, days / 7, [1], 6, 0.2), 30.37
    fit = detect(points, labels=days, period=period)
    assert fit.period == pytest.approx(7, rel=0.01) and list(fit.harmonics) == [1]


def test_tokens_go_round_once_whichever_frequencies_they_use(rng):
    tokens = np.arange(59)
    keys = [rng.choice(np.arange(1, 30), count, replace=False) for count in (2, 3, 4, 5) * 5]
    fits = detect_batch([waves(rng, tokens / 59, k, 16, 0.1) for k in keys], labels=tokens)
    for key, fit in zip(keys, fits, strict=True):
        assert fit.period == pytest.approx(59 / np.gcd.reduce(key), rel=0.01), key


def test_the_length_of_the_record_is_no_period_of_a_phase_that_wanders(rng):
    clouds = [waves(rng, wandering(rng, 20, 20, 1 / 12), [1, 2], 6, 0.3) for _ in range(25)]
    periods = np.array([fit.period for fit in detect_batch(clouds, labels=np.arange(400))], float)
    assert (abs(periods / 20 - 1) < 0.1).sum() >= 24
