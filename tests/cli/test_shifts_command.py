import numpy as np
import pytest
from torch import nn

import torchlie
from tests.cli.checks import refusal, strict_json

HERE = "tests.cli.test_shifts_command"


def for_images():
    return nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.MaxPool2d(2))


def for_signals():
    return nn.Sequential(nn.Conv1d(3, 2, 3, padding=1), nn.MaxPool1d(2))


def for_volumes():
    return nn.Sequential(nn.Conv3d(1, 2, 3, padding=1), nn.MaxPool3d(2))


@pytest.mark.parametrize(
    ("factory", "shape", "flags"),
    [
        ("for_images", (16, 16), ()),
        ("for_signals", (3, 30), ("--raw",)),
        ("for_volumes", (1, 12, 12, 12), ("--raw",)),
    ],
)
def test_step_decides_whether_the_requirement_is_met(run, factory, shape, flags):
    np.save("x.npy", np.random.default_rng(0).random((6, *shape), dtype=np.float32))
    words = ("audit", f"{HERE}:{factory}", "--images", "x.npy", *flags, "--require", "shifts")
    failed = run(*words, "--json")
    assert failed.exit_code == 1 and "aliasing" in failed.stderr
    report = torchlie.AuditReport.from_dict(strict_json(failed.stdout))
    assert report.input_shape[-len(shape) :] == shape and report["1"].shift_step == 2
    met = run(*words, "--step", 2)
    assert (
        met.exit_code == 0 and "Requirement shifts by 2 met" in met.stderr and "by 1" in met.stdout
    )


def test_options_of_other_groups_are_refused(run):
    np.save("x.npy", np.zeros((6, 16, 16)))
    words = ("audit", f"{HERE}:for_images", "--images", "x.npy")
    assert '"shifts"' in refusal(run(*words, "--step", 2))
    assert "angles" in refusal(run(*words, "-g", "shifts", "--angles", 4))
