"""Each example of detection in its quick mode, held to what it must show."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from matplotlib.image import imread

from tests.pretrained import require_models

EXAMPLES = Path(__file__).parent.parent / "examples"
# The paper's limit on the distance from a cloud to its own orbit.
NEAR = 0.35


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)

    def quick(name):
        require_models((EXAMPLES / f"{name}.py").read_text())
        result = importlib.import_module(name).main(["--quick", "--output", str(tmp_path)])
        assert imread(tmp_path / f"{name}.png").std() > 0.01
        return result

    return quick


def test_shifts_have_the_strongest_frequencies_as_weights(run):
    rows = run("image_shifts")
    assert {("SO(2)", 48), ("T^2", 16)} <= {(row["group"], row["fit"].dim) for row in rows}
    for row in rows:
        assert len(row["found"]) == row["fit"].dim // 2
        assert row["found"] == row["expected"]
        assert row["fit"].verdict == "orbit"
        assert row["fit"].hausdorff < 0.003  # the paper's smallest


def test_rotations_of_a_photograph_from_the_command_line(tmp_path):
    command = [sys.executable, EXAMPLES / "image_rotations.py", "--quick"]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert "rbit of SO(2) with representation (1, 2, 3," in printed
    assert "leading 32 of" in printed
    assert float(printed.split("Hausdorff distance ")[1].split()[0]) < 0.033
    assert float(printed.split("to within ")[1].split()[0]) < 0.5
    assert (tmp_path / "outputs" / "image_rotations.png").is_file()


def test_rotations_of_a_body(run):
    fits = run("body_rotations")
    for method, papers in {"mesh": 1.118, "voxels": 0.352, "density": 0.191}.items():
        assert fits[method, 8].representation == (3, 5)
        assert fits[method, 8].distances.max() < papers
    assert fits["density", 15].representation == (3, 5, 7)
    assert fits["density", 15].verdict != "none"


def test_harmonic_regression_beats_the_baselines(run):
    results = run("regression")
    assert set(results) == {"T^2", "SO(3)"}
    for errors in results.values():
        assert errors["harmonic"] < min(errors["random forest"], errors["SVM"])
        assert max(errors["random forest"], errors["SVM"]) < 0.2 * errors["variance"]


def test_single_source_sampling_works_on_few_points(run):
    rows = run("density_estimation")
    assert {"30", "50"} <= {row["points"] for row in rows}
    for row in rows:
        assert row["ours"][2] < min(row["paper"][2] + 0.02, NEAR), row
        assert (np.array(row["ours"]) < 1.5 * np.array(row["paper"])).all(), row


def test_three_body_orbits(run):
    rows = run("three_body")
    assert len(rows) == 9
    for row in rows:
        assert row["weights"] == row["paper_weights"], row
        assert max(row["distance"], row["whitened"]) <= 1.1 * row["paper_distance"], row


def test_cyclooctane(run):
    fits = run("cyclooctane")
    torus, union = fits["unaligned"], fits["aligned"]
    assert (torus.group, torus.representation) == ("T^2", ((1, 0), (0, 1)))
    assert max(torus.hausdorff, torus.hausdorff_reverse) < NEAR
    assert (union.group, union.transitive) == ("SO(2)", False)
    assert "none" not in (torus.verdict, union.verdict)
    # A quarter of the paper's conformers leaves gaps up to twice as wide on a surface.
    assert union.distances.mean() < 2 * 0.123


def test_embeddings_of_rotated_crops_lie_near_orbits_and_unrelated_ones_do_not(run):
    fits = run("embeddings")
    assert [fit.verdict != "none" for fit in fits["block 3", "rotated"]] == [True, True]
    for layer in ("block 3", "class token"):
        assert [fit.verdict for fit in fits[layer, "unrelated"]] == ["none", "none"]


def test_gpt2_has_circles_of_weekdays_months_and_numbers(run):
    fits = run("gpt2_circles")
    for name, period in (("weekdays", 7), ("months", 12)):
        for fit in fits[name][:3]:
            assert (fit.verdict, fit.period, next(iter(fit.harmonics))) == (
                "approximate",
                period,
                1,
            )
    tokens = fits["numbers"][0]
    assert {2, 5, 10} <= {tokens.period / frequency for frequency in tokens.harmonics}


def test_harmonics_form_as_a_network_learns_modular_addition(run):
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there
        first, *_, last = run("modular_addition")
    assert first["accuracy"] < 0.1 and first["orbit/explained"] < 0.1
    assert last["accuracy"] > 0.8 and last["orbit/explained"] > 0.6
    assert 3 <= last["orbit/harmonics"] <= 12
