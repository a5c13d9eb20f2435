"""A seeded slice of scripts/benchmark_check.py."""

import pytest

from tests.checking.planted import Case
from torchlie import check


@pytest.mark.parametrize("planted", [False, True])
def test_no_false_pass_and_no_false_alarm(planted):
    cases = [Case(seed, planted) for seed in range(50)]
    judged = [one for one in cases if one.truth == ("broken" if planted else "sound")]
    verdicts = {repr(one): check(one.model, one.data, one.symmetry).holds for one in judged}
    assert [case for case, holds in verdicts.items() if holds is planted] == []
    assert sum(holds is not None for holds in verdicts.values()) >= 40
