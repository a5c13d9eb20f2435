"""What a batch with labels would cost a GPU: the counts are exact, and need none."""

import numpy as np
import pytest
import torch

from tests.detection import launches
from tests.detection.labelled.clouds import waves
from torchlie import detect_batch

BATCH, (IDS, STEPS) = 128, np.divmod(np.arange(36), 12)
KINDS = {
    "a period": {"labels": np.arange(36), "period": 12},
    "no period": {"labels": np.arange(36)},
    "labels for each": {"labels": [STEPS + row for row in range(BATCH)], "period": 12},
    "objects": {"labels": STEPS, "period": 12, "objects": IDS > 0},
    "background": {"labels": np.arange(36), "period": 12, "background": 0.2},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_takes_a_few_launches_and_a_fraction_of_a_wait_for_each_cloud(kind):
    rng, fits = np.random.default_rng(0), []
    # Each cloud has harmonics of its own, and every fourth is noise.
    keys = [[1, *rng.choice([2, 3, 4], row % 3, replace=False)] for row in range(BATCH)]
    clouds = np.stack([waves(rng, STEPS / 12, key, 8, 0.05) for key in keys])
    clouds[::4] = rng.normal(size=clouds[::4].shape)

    def run():
        fits.extend(detect_batch(torch.tensor(clouds).float().to(launches.DEVICE), **KINDS[kind]))

    launched, waits = launches.count(run)
    assert 0 < launched <= 5 * BATCH and 0 < waits <= 0.25 * BATCH
    found = np.array([fit.verdict != "none" for fit in fits])
    assert found[::4].sum() <= 2 and found.sum() > 0.65 * BATCH
