"""The audit of points, graphs and volumes against a direct check. The benchmark runs many more."""

import pytest

from tests.auditing.random_solids import GROUPS, draw, outcome

SEEDS = range(40)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_audit_agrees_with_a_direct_check(seed):
    result, report = outcome(seed)
    assert result in ("sound, passes", "right layer"), f"{result}\n{report}"


def test_the_draws_hold_every_group():
    assert {draw(seed).group for seed in SEEDS} == set(GROUPS)
