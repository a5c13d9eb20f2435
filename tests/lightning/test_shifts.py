import pytest

import torchlie
from tests.lightning.runs import classifier, loader, numbers, trainer
from torchlie.lightning import EquivarianceAudit


def test_shifts_are_logged_and_the_first_break_is_warned_of(tmp_path):
    from examples.networks import ordinary_cnn

    module = classifier(lambda: ordinary_cnn((4, 4), (1, 2), classes=3))
    every, even = (
        EquivarianceAudit(group="shifts"),
        EquivarianceAudit(group="shifts", step=2, name="even"),
    )
    run = trainer(tmp_path, every, even, max_epochs=1)
    with pytest.warns(UserWarning, match="Not equivariant to shifts, from"):
        run.fit(module, loader(size=20), loader(16, 1, size=20))
    wanted = torchlie.audit(module, loader(16, 1, size=20), "shifts")
    (fault,), logged = wanted.faults(), numbers(run.callback_metrics)
    assert logged[f"equivariance/added_error/{fault.layer}"] == pytest.approx(
        fault.added_error, rel=1e-3
    )
    assert (
        logged[f"equivariance/shifts/{fault.layer}"] > 0.05 > logged[f"even/shifts/{fault.layer}"]
    )
    assert logged["equivariance/top_class_changes"] == wanted[""].top_class_changes[1]
    assert logged["even/broken_layers"] == 0 < logged["equivariance/broken_layers"]
    assert not any("orbit" in key for key in logged)
