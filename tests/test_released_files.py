"""What users stored with a release opens, whole.

Version 0.1.0 wrote everything in released/, and its own answers about those files beside them.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchlie
from tests.lightning.runs import CHEAP, classifier, loader, trainer
from torchlie.lightning import EquivarianceAudit, OrbitDetection

STORED = Path(__file__).with_name("released")
REPORTS = sorted(STORED.glob("reports/*.json"))
FITS = sorted(STORED.glob("fits/*.json"))
# Worked out anew from the rest, and so free to change.
DERIVED = ("format_version", "finding", "notes")


def read(path):
    return json.loads(path.read_text())


def assert_kept(old, new, place):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_kept(value, new[key], f"{place}.{key}")
    elif isinstance(old, list):
        assert len(old) == len(new), place
        for index, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{place}[{index}]")
    else:
        assert new == (pytest.approx(old, abs=1e-5) if isinstance(old, float) else old), place


def assert_saved_again_whole(opened, path, folder):
    opened.save(folder / "again.json")
    kept = {key: value for key, value in read(path).items() if key not in DERIVED}
    assert_kept(kept, read(folder / "again.json"), path.stem)
    assert type(opened).load(folder / "again.json").to_dict() == opened.to_dict()


def test_no_sample_is_missing():
    assert (len(REPORTS), len(FITS)) == (12, 11)


@pytest.mark.parametrize("path", REPORTS, ids=lambda path: path.stem)
def test_a_report(path, tmp_path):
    report, then = torchlie.AuditReport.load(path), read(STORED / "report_answers.json")[path.stem]
    assert_saved_again_whole(report, path, tmp_path)
    group = then["group"]
    assert getattr(report.first_break(group), "name", None) == then["first_break"]
    assert [[fault.layer, fault.kind] for fault in report.faults(group)] == then["faults"]
    assert (not report.why_not(group)) == then["passes"]
    page = report.save(tmp_path / "page.html").read_text()
    assert all(layer.label in page and layer.label in str(report) for layer in report)


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_a_fit(path, tmp_path):
    fit = torchlie.Fit.load(path)
    assert_saved_again_whole(fit, path, tmp_path)
    assert read(path)["reason"].lower()[:20] in str(fit).lower()
    if fit.group is not None:
        then = read(STORED / "fit_answers.json")[path.stem]
        points = then.pop("points")
        for method, expected in then.items():
            np.testing.assert_allclose(getattr(fit, method)(points), expected, atol=2e-3)


def test_the_summaries_of_a_batch_keep_their_keys():
    summary = torchlie.Fit.load(FITS[0]).to_dict()
    for record in read(STORED / "batch.json"):
        assert set(record) <= {"source", *summary}


def test_a_checkpoint_with_both_callbacks_resumes(tmp_path):
    def brightest(batch):
        return batch[0].flatten(1).argmax(1)

    def callbacks():
        return [
            EquivarianceAudit(probe_size=8, name="equivariance", **CHEAP),
            OrbitDetection("net.flat", "SO(2)", probe_size=8, name="orbit"),
            OrbitDetection("net.flat", labels=brightest, period=7, probe_size=16, name="labelled"),
        ]

    stored = torch.load(STORED / "callbacks.ckpt", weights_only=True)["callbacks"]
    for callback in callbacks():
        then = stored[callback.state_key]
        callback.load_state_dict(then)
        now = callback.state_dict()
        assert now["status"] == then["status"]
        for key in ("probe", "metrics", "count", "step"):
            torch.testing.assert_close(now[key], then[key], rtol=0, atol=0, equal_nan=True)

    resumed = callbacks()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PL_GLOBAL_SEED", "0")  # so that Lightning's seed does not stay behind
        run = trainer(tmp_path, *resumed, max_epochs=2)
        run.fit(classifier(), loader(size=7, seed=5), ckpt_path=STORED / "callbacks.ckpt")
    for callback in resumed:
        assert callback.state_dict()["count"] == 2
        torch.testing.assert_close(
            callback.state_dict()["probe"], stored[callback.state_key]["probe"]
        )


def test_the_state_dict_of_closest_algebra():
    stored = torch.load(STORED / "closest_algebra.pt", weights_only=True)
    algebra = torchlie.nn.ClosestAlgebra("SO(2)", (1, 2), starts=2, seed=1)
    algebra.load_state_dict(stored["state_dict"], strict=True)
    torch.testing.assert_close(algebra.generators.detach(), stored["generators"])
