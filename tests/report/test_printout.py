"""The first sentence, the faults by cause, and the folded table."""

import re

import pytest
import torch
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired, chain, lift, pictures, quick_audit
from tests.report.html_reports import long, smoothing


def headline(report):
    return report.finding.splitlines()[0]


def table_rows(printed):
    return printed.split("\nlayer ")[1].split("\n\n")[0].splitlines()[1:]


def flip(maps):
    return maps.flip(-1)


@pytest.mark.parametrize(
    ("layers", "sentence"),
    [
        ({"a": smoothing(1)}, r"The output is equivariant to C4\."),
        ({"a": smoothing(1), "b": nn.AdaptiveAvgPool2d(1)}, r"The output is invariant under C4\."),
        (
            {"a": smoothing(1), "b": nn.AvgPool2d(3, 2, 1), "c": nn.Tanh()},
            r"The output is not equivariant to C4 \(error \S+ at 90°\): the break starts at `b`\.",
        ),
        ({"a": Function(flip), "b": Function(flip)}, r"The output is equivariant to C4\."),
        (
            {"a": Function(lambda maps: maps + torch.rand_like(maps))},
            r"Cannot tell whether the output is equivariant to C4\.",
        ),
        (
            {"a": lift(), "b": Function(lambda maps: maps.relu().mean((2, 3)))},
            r"The output is equivariant to C4, but not invariant\.",
        ),
    ],
    ids=["equivariant", "invariant", "broken", "undone", "random", "scores that change places"],
)
def test_the_first_sentence_says_what_the_output_does(layers, sentence):
    report = quick_audit(chain(**layers), pictures(12), "C4")
    assert re.fullmatch(sentence, headline(report))
    assert str(report).startswith(headline(report)[:60])


@pytest.mark.parametrize(
    ("axes", "opening"),
    [
        ([-1], "invariant under D1 (the left-right mirror), but not equivariant to C4 (error"),
        ([-2], "invariant under D1 (the up-down mirror), but not equivariant to C4 (error"),
        ([-1, -2], "equivariant to D2 (with the left-right mirror), but not equivariant to C4"),
        ([], "not equivariant to C4 (error"),
    ],
)
def test_with_no_group_the_first_sentence_leads_with_the_largest_that_holds(axes, opening):
    head = nn.Conv2d(1, 3, 12)
    for axis in axes:
        head.weight.data = head.weight.data + head.weight.data.flip(axis)
    model = chain(a=smoothing(1), head=head, flat=nn.Flatten())
    assert headline(quick_audit(model, pictures(12))).startswith(f"The output is {opening}")
    assert headline(quick_audit(model[:1], pictures(12))) == "The output is equivariant to D4."


def test_the_first_sentence_gives_the_error_of_the_output_and_not_of_the_fault():
    model = chain(down=nn.AvgPool2d(3, 2, 1), pool=nn.AdaptiveAvgPool2d(1))
    report = quick_audit(model, pictures(12), "C2")
    assert report["pool"].error[180] < report["down"].error[180] / 2
    assert f"error {report['pool'].error[180]:.2g} at 180°" in headline(report)


def test_of_several_outputs_the_broken_one_is_named():
    report = quick_audit(lambda x: {"good": x.tanh(), "bad": flip(x)}, pictures(), "C4")
    assert headline(report).startswith("The output `bad` is not equivariant")


def test_nothing_is_said_of_an_output_that_was_not_audited():
    model = chain(a=nn.Tanh(), b=nn.AvgPool2d(3, 2, 1))
    report = quick_audit(model, pictures(12), "C4", layers="a")
    assert headline(report) == "The last layer audited, `a`, is equivariant to C4."


def test_one_sound_output_does_not_speak_for_another_that_was_left_out():
    model = Wired(lambda m, x: {"good": m.a(x), "bad": m.b(x)}, a=nn.Tanh(), b=Function(flip))
    for layers in ("a", "b", ""):
        assert not headline(quick_audit(model, pictures(), "C4", layers=layers)).startswith(
            "The output is equivariant"
        )


def test_noise_is_not_put_down_to_a_shift():
    report = torchlie.audit(lambda x: x + torch.rand_like(x), pictures(24), "shifts")
    assert headline(report).startswith("Cannot tell")


def test_a_pass_that_training_would_end_says_so_at_once():
    with pytest.warns(UserWarning, match="as they are initialised"):
        report = quick_audit(chain(lift=lift(), norm=nn.BatchNorm2d(8)), pictures(), "C4")
    assert headline(report).endswith("but only while its weights are as initialised.")


def test_shifts_lead_with_the_change_and_the_layer_that_adds_most():
    model = chain(down=nn.MaxPool2d(2), act=nn.Tanh())
    report = torchlie.audit(model, pictures(24), "shifts")
    assert headline(report) == (
        f"When the input moves by 1 pixel, the output is off by {report['act'].shift_error[1]:.2g} "
        "of its spread; the most error is added at `down`."
    )


@pytest.fixture(scope="module")
def ordinary():
    """Twenty ordinary convolutions, and one stride that does not fit."""
    torch.manual_seed(0)
    blocks = [nn.Sequential(nn.Conv2d(2, 2, 3, padding=1), nn.Tanh()) for _ in range(20)]
    for block in blocks:
        block[0].weight.data *= 3
    blocks.insert(10, nn.AvgPool2d(3, 2, 1))
    return quick_audit(nn.Sequential(*blocks), pictures(12, channels=2), "C4")


def test_a_cause_is_given_once(ordinary):
    assert sorted(fault.kind for fault in ordinary.faults()) == ["kernel"] * 20 + ["stride"]
    for text in (ordinary.finding, ordinary.why_not()):
        assert text.count("ordinary convolution") == text.count("does not fit") == 1
        assert "`1.0`, `2.0`, `3.0` and 16 more" in text


def test_a_folded_table_accounts_for_every_layer_and_every_fault(ordinary):
    rows = table_rows(str(ordinary))
    runs = [row for row in rows if row.startswith("...")]
    assert len(rows) < 15
    assert len(rows) - len(runs) + sum(int(row.split()[1]) for row in runs) == len(ordinary) == 41
    hidden = sum(map(int, re.findall(r"(\d+) at fault", "\n".join(runs))))
    assert hidden + sum("AT FAULT" in row for row in rows) == 21
    assert any(row.startswith("10 ") and "AT FAULT" in row for row in rows)


def test_one_fault_among_200_layers_keeps_its_row():
    rows = [row.split() for row in table_rows(str(long()))]
    assert [row[0] for row in rows] == ["0", "...", "150", "...", "199"]
    assert (rows[1][1:], rows[3][1:]) == (["149", "layers", "hold"], ["48", "layers", "inherit"])


def test_every_row_can_be_had(tmp_path):
    assert "to_text(fold=False)" in str(long())
    for printed in (long().to_text(fold=False), long().save(tmp_path / "a.txt").read_text()):
        assert [row.split()[0] for row in table_rows(printed)] == list(map(str, range(200)))
        assert "fold=False" not in printed


def test_sound_layers_that_fit_on_a_screen_are_not_folded():
    assert len(table_rows(str(quick_audit(smoothing(20), pictures(48), "C4")))) == 20


def test_code_that_runs_many_times_is_listed_once_at_the_row_after_it():
    def in_windows(model, maps):
        return sum(model.net(maps[..., start : start + 8, :8]) for start in range(7))

    model = Wired(in_windows, net=chain(pool=nn.AvgPool2d(3, 1, 1), act=nn.Tanh()))
    report = quick_audit(model, pictures(14), "C4")
    assert len(report.faults()) == 7
    assert headline(report).endswith("the break starts in the code before `net.pool`.")
    assert "in 7 calls" in report.finding and "#" not in report.finding
    marked = [row.split()[0] for row in table_rows(str(report)) if "<- after code" in row]
    assert marked == ["net.pool"]


@pytest.mark.parametrize(("group", "offered"), [("C4", True), ("C8", False), ("shifts", False)])
def test_a_repair_is_offered_only_where_there_is_one(group, offered):
    report = torchlie.audit(nn.AvgPool2d(3, 2, 1), pictures(12), group, orbits=False)
    assert report.faults() and ("torchlie.repair" in report.finding) == offered
