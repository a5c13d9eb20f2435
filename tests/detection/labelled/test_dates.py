"""Dates and times as people type them, beside pandas' arithmetic."""

import numpy as np
import pandas as pd
import pytest

from torchlie.detection.labelled.dates import as_numbers

RNG = np.random.default_rng(0)
MOMENTS = pd.Timestamp("2023-11-20") + pd.to_timedelta(RNG.integers(0, 10**6, 200), "min")
EPOCH, DAY = pd.Timestamp("1970"), pd.Timedelta(days=1)


def read(cells, period=None):
    return as_numbers(np.array(list(cells)), period)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y%m%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%b. %d %Y", "%Y/%m/%d", "%Y.%m.%d"),
        *("%d.%m.%Y", "%m/%d/%Y", "%m/%d/%y", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y-%m-%dT%H:%M"),
        *("%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S", "%Y-%m-%d %I:%M%p"),
    ],
)
def test_dates_count_days(form):
    cells = MOMENTS.strftime(form)
    expected = ((MOMENTS if "%M" in form else MOMENTS.floor("D")) - EPOCH) / DAY
    np.testing.assert_allclose(read(cells)[0], expected, rtol=0, atol=1e-6)
    if cells[0].isdigit():
        for kind in (int, float):
            np.testing.assert_allclose(read(map(kind, cells))[0], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%m/%Y", "%B %Y", "%Y-%b"])
def test_months_count_months_and_a_year_may_be_given_in_days(form):
    expected = MOMENTS.to_period("M").asi8
    np.testing.assert_array_equal(read(MOMENTS.strftime(form))[0], expected)
    np.testing.assert_allclose(read(MOMENTS.strftime(form), 365)[0] / 365, expected / 12)


@pytest.mark.parametrize("form", ["%H:%M", "%I:%M %p", "%I:%M:%S%p"])
def test_times_count_hours(form):
    hours, period = read(MOMENTS.strftime(form))
    np.testing.assert_allclose(hours, MOMENTS.hour + MOMENTS.minute / 60)
    assert period == 24
    assert read(["12 AM", "12:30 p.m.", "1pm", "1:30\u202fPM"])[0].tolist() == [0, 12.5, 13, 13.5]


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(20240101, 20240401),
        np.arange(200001, 200014),
        RNG.integers(17_000_000, 22_000_000, 50),
        1_700_000_000 + np.arange(50),
        20240101 + np.arange(20) / 2,
    ],
)
def test_other_numbers_stay_as_they_are(numbers):
    np.testing.assert_array_equal(read(numbers)[0], numbers)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/01/2024", "01/02/2024"], "'01/02/2024', which may be 2024-02-01 or 2024-01-02"),
        (["13/01/24", "14/01/24"], "which may be 2024-01-13 or 2013-01-24"),
        (["13/01/2024", "01/14/2024"], "got '01/14/2024' in row 1"),
        (["2024-02-28", "2024-02-30"], "got '2024-02-30' in row 1"),
        ([*range(20240201, 20240231)], "as most of them are, got 20240230"),
        (["31-Dec-68", "01-Jan-69"], "years of four digits"),
        (["1:30 PM", "13:30 PM"], "got '13:30 PM' in row 1"),
        (["2024-01", "2024-01-05"], "one kind, got both '2024-01' and '2024-01-05'"),
        (["Jan-24"], "got 'Jan-24' in row 0"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(cells, cause):
    with pytest.raises(ValueError, match=cause):
        read(cells)
