import pytest

import torchlie
from examples.audit_pretrained import photographs
from tests.auditing.shifts.direct import faults

transformers = pytest.importorskip("transformers")


def test_the_example_on_small_models_of_the_same_classes(monkeypatch, tmp_path, capsys):
    from examples import audit_shifts

    resnet = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16, 16], depths=[1, 1])
    dino = transformers.Dinov2Config(hidden_size=12, num_hidden_layers=1, num_attention_heads=2)
    built = transformers.ResNetForImageClassification(resnet), transformers.Dinov2Model(dino)
    monkeypatch.setattr(
        audit_shifts, "load_model", dict(zip(audit_shifts.MODELS, built, strict=True)).get
    )
    audit_shifts.main(["--quick", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    for words in ("from 4 to 8", "top class", "border lets", "from 1 to 14", "position embedding"):
        assert words in printed
    assert len(list(tmp_path.glob("*.html"))) == 2


def test_convnext_is_blamed_where_it_subsamples_and_nowhere_else():
    config = transformers.ConvNextConfig(num_stages=2, hidden_sizes=[12, 8], depths=[1, 1])
    report = torchlie.audit(transformers.ConvNextModel(config), photographs(4, 96), "shifts")
    strided = ["embeddings.patch_embeddings", "encoder.stages.1.downsampling_layer.1"]
    assert faults(report) == [(name, "aliasing") for name in strided]
    assert report["encoder.stages.0.layers.0.pwconv1"].shift_step == 4
