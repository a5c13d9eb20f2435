"""The audit against a direct check, on random networks. The benchmark runs many more."""

import pytest

from tests.auditing.random_networks import draw, outcome

SEEDS = range(60)
# In these the grid must be followed past a class token, and then changes its size or is broken.
BEHIND_A_CLASS_TOKEN = (100054, 100069, 100302, 100571, 100726, 101105)


@pytest.mark.filterwarnings("ignore:Cannot tell")
@pytest.mark.parametrize("seed", [*SEEDS, *BEHIND_A_CLASS_TOKEN])
def test_the_audit_agrees_with_a_direct_check(seed):
    result, report = outcome(seed)
    assert result in ("sound, passes", "right layer"), f"{result}\n{report}"


def test_the_draws_hold_sound_networks_and_faults_in_every_place():
    assert {draw(seed)[1] for seed in SEEDS} >= {None, "0", "1", "2", ""}
