"""Which layers make two pretrained models change their answer when a photograph moves by a pixel?

    python -m examples.audit_shifts [--quick]

The weights are downloaded from Hugging Face on first use.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torch import nn
from transformers import AutoModel, AutoModelForImageClassification

import torchlie
from examples.audit_pretrained import MODELS, photographs


def load_model(name: str) -> nn.Module:
    """The pretrained model, with its classifier if it was trained with one."""
    kind = AutoModelForImageClassification if "resnet" in name else AutoModel
    return kind.from_pretrained(name)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="4 small crops")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for pages")
    options = parser.parse_args(arguments)
    images = photographs(4, 56) if options.quick else photographs()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in MODELS:
        report = torchlie.audit(load_model(name), images, "shifts")
        print(f"\n{name}: {len(report.layers)} layers\n{report.finding}")
        print("Saved", report.save(options.output / f"shifts_{name.partition('/')[2]}.html"))


if __name__ == "__main__":
    main()
