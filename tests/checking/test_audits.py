"""What an audit takes over from the check."""

import json

import pytest
import torch
from torch import nn

import torchlie
from tests.checking.test_check import detections
from torchlie.report.html import render
from torchlie.symmetry import Boxes

FLIPS = torchlie.Symmetry("hflip", "image", "image")


def audit(model, x, symmetry=FLIPS, **options):
    return torchlie.audit(model, x, symmetry, angles=4, orbits=False, **options)


def test_the_page_shows_the_one_bad_input_in_2000():
    torch.manual_seed(0)
    x = torch.rand(2000, 1, 4, 4)
    x[1234, 0, 0, 0] = 9
    report = audit(lambda x: x.where(torch.arange(4) > 0, x.clamp(max=1)), x)
    assert report.why_not() and report.check.worst(1) == [1234]
    read = torchlie.AuditReport.from_dict(json.loads(json.dumps(report.to_dict())))
    assert render(read).count('<tr><th scope="row">') == 1 and ">1234</th>" in render(read)
    assert "The worst inputs" not in render(audit(nn.AvgPool2d(3), x[:8].repeat(1, 1, 3, 3)))


def test_two_checkpoints_join_row_by_row():
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.ReLU(), nn.Conv2d(1, 2, 3)), torch.randn(8, 1, 9, 9)
    before = audit(model, x)
    model[1].weight.data += model[1].weight.data.flip(-1)
    tables = before.to_dataframe(), audit(model, x).to_dataframe()
    both = tables[0].merge(tables[1], on=["layer", "element"], validate="one_to_one")
    assert len(both) == len(before.to_records()) == len(before) * len(before.elements)
    (row,) = both.query("layer == '1' and expected_x").itertuples()
    assert (row.status_x, row.status_y) == ("broken", "holds")
    assert row.error_x == before["1"].mirror_error[90] and row.error_y < 1e-5


def test_lists_of_detections():
    torch.manual_seed(0)
    x, smooth = torch.randn(12, 1, 9, 9), nn.ReLU()
    types = {"boxes": Boxes("xyxy", unordered=True), "scores": "invariant", "labels": "invariant"}
    found = torchlie.Symmetry("D4", "image", types)
    assert torchlie.assert_equivariant(lambda x: detections(smooth(x)), x, found).check.holds
    with pytest.raises(AssertionError, match=r"output\[boxes\] does not follow"):
        torchlie.assert_equivariant(lambda x: detections(smooth(x), slip=-1), x, found)
    assert "not equivariant" in audit(lambda x: detections(smooth(x), -1), x, found).finding


def test_unordered_boxes_in_one_tensor():
    def brightest(x, slip=0):
        places = x.flatten(1).topk(5).indices.sort().values
        at = torch.stack([places % 9, places // 9], -1).float()
        return {
            "boxes": torch.cat([at, at + 1 + slip], -1),
            "scores": x.flatten(1).gather(1, places),
        }

    torch.manual_seed(0)
    types = {"boxes": Boxes("xyxy", unordered=True), "scores": "invariant"}
    x, found = torch.randn(12, 1, 9, 9), torchlie.Symmetry("hflip", "image", types)
    assert torchlie.assert_equivariant(brightest, x, found).check.holds
    with pytest.raises(AssertionError):
        torchlie.assert_equivariant(lambda x: brightest(x, -1), x, found)
