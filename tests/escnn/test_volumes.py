"""Networks of escnn on volumes, beside a direct check. scripts/test-escnn runs these."""

import pytest
import torch

import torchlie
from tests.auditing.cubes import cube_gap, volumes

enn = pytest.importorskip("escnn.nn", reason="escnn has an environment of its own")
gspaces = pytest.importorskip("escnn.gspaces")

SPACES = {
    "SO(3)": (lambda: gspaces.rot3dOnR3(1), (1,), "octahedral"),
    "O(3)": (lambda: gspaces.flipRot3dOnR3(1), (1, 1), "full octahedral"),
    "cube": (gspaces.octaOnR3, (1,), "octahedral"),
}


def network(name, stride=1, vectors_in=False):
    torch.manual_seed(0)
    make, vector, _ = SPACES[name]
    space = make()
    scalar = enn.FieldType(space, [space.trivial_repr])
    vectors = enn.FieldType(space, [space.irrep(*vector)] * 2)
    return enn.SequentialModule(
        enn.R3Conv(vectors if vectors_in else scalar, vectors, 3, padding=1),
        enn.NormNonLinearity(vectors),
        enn.R3Conv(vectors, vectors, 3, padding=1, stride=stride),
        enn.NormPool(vectors),
    ).eval()


@pytest.mark.parametrize("name", SPACES)
def test_a_sound_network_and_a_stride_that_does_not_fit(name):
    model, group = network(name, stride=2), SPACES[name][2]

    def direct(inputs):
        return model(model.in_type(inputs)).tensor

    mirrors = group == "full octahedral"
    assert cube_gap(direct, volumes(7), mirrors) < 1e-4 < cube_gap(direct, volumes(8), mirrors)
    report = torchlie.assert_equivariant(model, volumes(7), group)
    assert {layer.declared for layer in report} == {group}
    [fault] = torchlie.audit(model, volumes(8)).faults()
    assert (fault.layer, fault.kind) == ("2", "stride")


def test_fields_of_vectors_as_input():
    model = network("O(3)", vectors_in=True)
    torchlie.assert_equivariant(model, torch.randn(4, 6, 7, 7, 7), "full octahedral")
