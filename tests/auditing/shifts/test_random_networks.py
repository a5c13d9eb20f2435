"""scripts/benchmark_shifts.py runs the same on many more."""

from examples.audit_pretrained import photographs
from tests.auditing.shifts.random_networks import compare
from tests.auditing.shifts.ranking import act_on_ranking


def test_random_networks_get_the_steps_and_the_blame_of_a_direct_check():
    assert {seed: found for seed in range(60) if (found := compare(seed)) != "right"} == {}


def test_a_blur_helps_more_at_the_layer_ranked_first_than_at_the_last():
    for seed in range(3):
        plain, first, last = act_on_ranking(seed, photographs(4, 48))
        assert first < min(plain, last)
