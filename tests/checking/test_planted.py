"""A seeded slice of scripts/benchmark_check.py."""

import pytest

from tests.checking.planted import Case
from torchlie import audit, check


@pytest.mark.parametrize("planted", [False, True])
def test_no_false_pass_and_no_false_alarm(planted):
    cases = [Case(seed, planted) for seed in range(50)]
    judged = [one for one in cases if one.truth == ("broken" if planted else "sound")]
    verdicts = {repr(one): check(one.model, one.data, one.symmetry).holds for one in judged}
    assert [case for case, holds in verdicts.items() if holds is planted] == []
    assert sum(holds is not None for holds in verdicts.values()) >= 40


def audited(case):
    angles = 4 if case.domain.name in ("C4", "D4", "hflip") else None
    return audit(case.model, case.data, case.symmetry, angles=angles, orbits=False)


@pytest.mark.filterwarnings("ignore:The pass rests")
@pytest.mark.parametrize(
    ("seed", "planted"),
    [
        *((seed, True) for seed in range(20)),
        pytest.param(28, True, id="a fault that exceeds rounding only at the output"),
        pytest.param(71, True, id="a leak between sets"),
        pytest.param(131, True, id="a leak that an offset hides from later layers"),
        pytest.param(141, True, id="one input, under shifts"),
        pytest.param(346, True, id="swapped axes, under shifts"),
        pytest.param(431, True, id="a nearly linear fault, under a gain"),
        pytest.param(618, True, id="a box far away, behind the rounding of cdist"),
        pytest.param(626, True, id="a leak into an output that hardly varies"),
        pytest.param(510198, True, id="a fault that a chaotic model makes look like rounding"),
        pytest.param(84, False, id="the rounding of cdist"),
        pytest.param(202, False, id="the same, 30 blocks deep"),
        pytest.param(500, False, id="neighbours that bfloat16 exchanges"),
    ],
)
def test_the_planted_layer_is_blamed_and_no_other(seed, planted):
    case = Case(seed, planted)
    blame = case.blame(audited(case).faults())
    assert "wrong" not in blame or case.truth == "faint"
    assert blame.startswith("right layer") or case.truth != "broken"


def test_a_mask_twenty_spreads_away_hides_no_small_fault():
    case = Case(401727, planted=True)
    assert case.truth == "broken"
    assert check(case.model, case.data, case.symmetry, seed=case.seed).holds is False
