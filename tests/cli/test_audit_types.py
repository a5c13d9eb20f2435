"""Types, plain functions and disturbed weights, on the command line."""

import numpy as np
import pytest

from tests.cli.checks import refusal

QUICK = ("--angles", "4", "--no-orbits", "--require", "C4")


@pytest.fixture
def audit(run):
    chance = np.random.default_rng(0)
    np.savez("x.npz", frames=chance.random((70, 1, 9, 9)), wind=chance.normal(size=(70, 2)))
    return lambda name, *words: run(
        "audit", f"tests.cli.networks:{name}", "--images", "x.npz", *QUICK, *words
    )


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "code"),
    [
        ("moment", "image,vectors", "value=invariant,centre=vectors", 0),
        ("moment", "image,none", "value=invariant", 1),
        ("moment", "image,vectors", "invariant", 1),
        ("moment_of", "wind=vectors,frames=image", "invariant,vectors", 0),
    ],
)
def test_types_decide_the_verdict(audit, name, inputs, outputs, code):
    result = audit(name, "--input-types", inputs, "--output-types", outputs)
    assert result.exit_code == code and "took 64 of 70 inputs" in result.stderr


@pytest.mark.filterwarnings("ignore:The pass rests on weights")
def test_disturbed_weights(audit):
    words = ("averaging", "--key", "frames")
    assert [audit(*words, *more).exit_code for more in ([], ["--perturb-weights"])] == [0, 1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--input-types", "image,vectors,vectors"], "expected 3 of its arrays"),
        (["--input-types", "image,vectors", "--key", "wind,frames"], "got shape (64, 2)"),
        (["--input-types", "speed=vectors"], "no array 'speed'"),
        (["--input-types", "image,arrows"], "got 'arrows'"),
        (["--input-types", "image,vectors", "--size", "8"], "drop the options for images"),
        (["--input-types", "image,vectors", "--device", "cpu"], "is a function"),
    ],
)
def test_types_that_do_not_fit_the_file(audit, words, message):
    assert message in refusal(audit("moment", *words))
