from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchlie
from tests.cli import networks
from tests.cli.checks import refusal, strict_json

NETWORKS = "tests.cli.networks"
QUICK = ("--angles", "4", "--no-orbits")
PIXELS = np.random.default_rng(0).integers(0, 256, (8, 17, 17), dtype=np.uint8)


@pytest.fixture
def audit(run):
    np.save("x.npy", PIXELS)
    return lambda name, *words: run("audit", f"{NETWORKS}:{name}", "--images", "x.npy", *words)


def test_size_decides_whether_the_requirement_is_met(run):
    Path("photos").mkdir()
    for index, pixels in enumerate(PIXELS):
        Image.fromarray(pixels).convert("RGB").save(f"photos/{index}.png")
    words = ("audit", f"{NETWORKS}:steerable", "--images", "photos", "--require", "c4", *QUICK)

    met = run(*words)
    assert met.exit_code == 0 and "Every layer is equivariant to C4" in met.stdout
    assert "8 images of 1×17×17" in met.stderr and "made grey" in met.stderr

    failed = run(*words, "--size", 16, "--json", "-o", "a.html", "-o", "a.json")
    assert failed.exit_code == 1 and "block2.conv" in failed.stderr
    report = torchlie.AuditReport.from_dict(strict_json(failed.stdout))
    assert [(fault.layer, fault.kind) for fault in report.faults()] == [("block2.conv", "stride")]
    assert torchlie.AuditReport.load("a.json").to_dict() == report.to_dict()
    assert "block2.conv" in Path("a.html").read_text(encoding="utf-8")


def test_a_fault_without_a_requirement_is_an_answer(audit):
    result = audit("averaging", "--size", 16, *QUICK)
    assert result.exit_code == 0
    (row,) = (line for line in result.stdout.splitlines() if "AT FAULT" in line)
    assert row.split()[:2] == ["1", "AvgPool2d"]


def test_layers_that_only_inherit_are_folded_unless_all_rows_are_asked_for(audit):
    folded, whole = (audit("deep", *QUICK, *flag).stdout for flag in ((), ("--all-rows",)))
    assert folded.startswith("The output is not equivariant to C4")
    assert (folded.count("Softsign"), whole.count("Softsign")) == (1, 20)
    assert "... 19 layers" in folded and "--all-rows" in folded and "--all-rows" not in whole


@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_the_weights_are_what_is_audited(audit):
    state = networks.averaging().state_dict()
    state["0.weight"][0, 0, 0, 0] = 5
    torch.save(state, "w.pt")
    assert audit("averaging", "--require", "C4", *QUICK).exit_code == 0
    assert audit("averaging", "--require", "C4", "--weights", "w.pt", *QUICK).exit_code == 1


def test_being_unable_to_tell_does_not_meet_a_requirement(audit):
    np.save("x.npy", np.zeros_like(PIXELS))
    result = audit("averaging", "--require", "C4", *QUICK, "--json")
    assert result.exit_code == 1 and "Cannot tell" in result.stderr
    assert strict_json(result.stdout)["layers"][0]["symmetry"] == "undetermined"


@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_a_requirement_is_not_met_by_testing_too_few_angles(audit):
    result = audit("averaging", "--require", "C8", *QUICK)
    assert result.exit_code == 2 and "--angles does not cover" in result.stderr


@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_forward_layers_and_angles(audit):
    result = audit("NeedsMask", "--forward", f"{NETWORKS}:with_mask", *QUICK)
    assert result.exit_code == 0
    result = audit("averaging", "--layers", "1", "--angles", "90,180", "--no-orbits", "--json")
    report = strict_json(result.stdout)
    assert ([layer["name"] for layer in report["layers"]], report["angles"]) == (["1"], [90, 180])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent"], "has no 'absent'; it defines steerable"),
        (["crashing"], "networks.py, line"),
        (["exiting"], "exited with 1"),
        (["not_a_model"], "to give a torch.nn.Module, got int"),
        (["NeedsMask"], "mask"),
        (["averaging", "--channels", "3"], "(8, 3, 17, 17)"),
        (["averaging", "--require", "C"], "Expected a group"),
        (["averaging", "--require", "C4", "--group", "C8"], "differ"),
        (["averaging", "--weights", "gone.pt"], "gone.pt: there is no such file"),
        (["averaging", "--weights", "x.npy"], "x.npy: expected weights"),
        (["averaging", "--std", "0"], "positive"),
        (["averaging", "--device", "abacus"], "abacus"),
    ],
)
def test_bad_input_gets_one_line(audit, words, cause):
    assert cause in refusal(audit(*words))


@pytest.mark.parametrize(
    ("reference", "cause"),
    [("models", "Expected MODULE:NAME"), ("gone:f", "No module"), ("gone.py:f", "no such file")],
)
def test_a_bad_reference_gets_one_line(run, reference, cause):
    np.save("x.npy", PIXELS)
    assert cause in refusal(run("audit", reference, "--images", "x.npy"))


def test_debug_shows_the_traceback(run):
    np.save("x.npy", PIXELS)
    result = run("--debug", "audit", f"{NETWORKS}:crashing", "--images", "x.npy")
    assert result.exit_code == 2 and 'raise KeyError("width")' in result.stderr
