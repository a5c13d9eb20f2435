"""Reports that users stored with a release open, whole."""

import json
from pathlib import Path

import pytest

import torchlie
from torchlie.report.html import render

HERE = Path(__file__).parent
# Written by the first release.
FORMAT_1 = [
    json.loads((HERE / "audit_format_1.json").read_text()),
    *json.loads((HERE / "audits_format_1.json").read_text()),
]
FORMAT_2 = json.loads((HERE / "audits_format_2.json").read_text())
FORMAT_3 = json.loads((HERE / "audits_format_3.json").read_text())


def assert_within(old, new, path="report"):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_within(value, new[key], f"{path}.{key}")
    elif isinstance(old, list) and old and isinstance(old[0], dict):
        for index, pair in enumerate(zip(old, new, strict=True)):
            assert_within(*pair, f"{path}[{index}]")
    else:
        assert old == new, path


@pytest.mark.parametrize("stored", FORMAT_1 + FORMAT_2 + FORMAT_3)
def test_a_stored_report_loses_nothing(stored):
    report = torchlie.AuditReport.from_dict(stored)
    # The finding is worded anew from the rest.
    kept = {key: value for key, value in stored.items() if key not in ("format_version", "finding")}
    assert_within(kept, again := json.loads(json.dumps(report.to_dict())))
    assert torchlie.AuditReport.from_dict(again).to_dict() == again
    assert report.layers[0].label in str(report) and report.layers[0].label in render(report)


def test_format_1_gets_its_reason_codes_from_its_words():
    strided, mixed, diagonal, few = map(torchlie.AuditReport.from_dict, FORMAT_1)
    assert (strided.first_break("C4").reason, strided["conv1"].frequencies) == (
        "stride",
        {0: 2, 1: 2, 2: 2},
    )
    reasons = [mixed[name].reason for name in ("relu", "dead", "nan", "drop")]
    assert reasons == ["inherited", "constant", "not finite", "random"]
    assert "the mirror about 135°" in diagonal.finding
    assert few.layers[0].reason == "inputs" and "too few" in few.why_not()
