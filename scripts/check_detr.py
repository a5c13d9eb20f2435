"""DETR under a flip, plain and averaged, beside the error as it is worked out by hand.

python scripts/check_detr.py
"""

import re

import skimage.data
import torch
import torch.nn.functional as F
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from transformers import DetrConfig, DetrForObjectDetection, ResNetConfig

import torchlie
from torchlie.symmetry import Boxes

# The checkpoint names its backbone as timm does, which cannot be imported without torchvision.
RENAMED = [
    (r"conv_encoder\.model\.conv1", "model.embedder.embedder.convolution"),
    (r"conv_encoder\.model\.bn1", "model.embedder.embedder.normalization"),
    (r"conv_encoder\.model\.layer(\d)", lambda m: f"model.encoder.stages.{int(m[1]) - 1}.layers"),
    (r"\.conv(\d)\.", lambda m: f".layer.{int(m[1]) - 1}.convolution."),
    (r"\.bn(\d)\.", lambda m: f".layer.{int(m[1]) - 1}.normalization."),
    (r"downsample\.0", "shortcut.convolution"),
    (r"downsample\.1", "shortcut.normalization"),
    ("out_proj", "o_proj"),
    (r"\.fc(\d)", r".mlp.fc\1"),
]


def load_detr() -> nn.Module:
    weights = {}
    for key, value in load_file(
        hf_hub_download("facebook/detr-resnet-50", "model.safetensors")
    ).items():
        for pattern, name in RENAMED:
            key = re.sub(pattern, name, key)
        weights[key] = value
    backbone = ResNetConfig(out_features=["stage4"])
    model = DetrForObjectDetection(DetrConfig(backbone_config=backbone, num_labels=91))
    model.load_state_dict({key: weights[key] for key in model.state_dict()})
    return model.eval()


def photographs() -> Tensor:
    pictures = (getattr(skimage.data, name)() for name in ("cat", "astronaut", "coffee"))
    pixels = (torch.from_numpy(one).permute(2, 0, 1)[None] / 255 for one in pictures)
    resized = [F.interpolate(one, (192, 256), mode="bilinear", antialias=True) for one in pixels]
    return (torch.cat(resized) - 0.45) / 0.225


def mirrored(boxes: Tensor) -> Tensor:
    return torch.cat([1 - boxes[..., :1], boxes[..., 1:]], -1)


def error(got: Tensor, wanted: Tensor, original: Tensor) -> float:
    return float((got - wanted).norm() / (original - original.mean((0, 1))).norm())


@torch.no_grad()
def main() -> None:
    detr, images = load_detr(), photographs()

    def plain(x: Tensor) -> dict[str, Tensor]:
        output = detr(x)
        return {"boxes": output.pred_boxes, "logits": output.logits}

    def averaged(x: Tensor) -> dict[str, Tensor]:
        one, other = plain(x), plain(x.flip(-1))
        other["boxes"] = mirrored(other["boxes"])
        return {key: (one[key] + other[key]) / 2 for key in one}

    def boxes(x: Tensor) -> Tensor:
        return plain(x)["boxes"]

    for unordered in (False, True):
        kind = Boxes("cxcywh", units="fraction", unordered=unordered)
        both = torchlie.Symmetry("hflip", "image", {"boxes": kind, "logits": "invariant"})
        print(f"{kind}\n  averaged: {torchlie.check(averaged, images, both)}")
        result = torchlie.check(boxes, images, torchlie.Symmetry("hflip", "image", kind))
        original, got = boxes(images), boxes(images.flip(-1))
        if unordered:
            costs = torch.cdist(mirrored(original), got).square()
            got = torch.stack(
                [row[linear_sum_assignment(cost)[1]] for row, cost in zip(got, costs, strict=True)]
            )
        by_hand = error(got, mirrored(original), original)
        print(f"  plain: holds {result.holds}, error {result.error:.4f}, by hand {by_hand:.4f}")
    print("Best score in each picture:", plain(images)["logits"].softmax(-1)[..., :-1].amax((1, 2)))


if __name__ == "__main__":
    main()
