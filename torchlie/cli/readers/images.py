"""One batch of images from a folder or an array, with a record of what was done to them."""

import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchlie._text import counted
from torchlie.cli.readers import pictures
from torchlie.cli.readers.arrays import ArrayFile
from torchlie.cli.readers.formats import array_format
from torchlie.cli.readers.source import BadInput, Source

Size = tuple[int, int]

_WANTED = "images (B, C, H, W), (B, H, W, C) or (B, H, W)"
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in Pillow
# Files with longer sides are photographs that nobody means to audit at full size.
_LONGEST_SIDE = 1024


@dataclass(frozen=True)
class ImageOptions:
    count: int = 64
    key: str | None = None
    size: Size | None = None
    fit: str = "resize"
    channels: int | None = None
    normalize: str = "unit"
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()


def read_images(source: Source, options: ImageOptions, expected: int | None = None) -> Tensor:
    """Images (B, C, H, W), or an array's point sets (B, N, 2). The model expects `expected` C."""
    done: Counter[str] = Counter()
    channels = options.channels or expected
    if source.path.is_dir() or source.path.suffix.lower() in pictures.SUFFIXES:
        if not source.path.is_dir():
            source.start(1)
        found = pictures.find_pictures(source, options.count)
        size = options.size or _common_size(source, [(h, w) for h, w, _ in found.values()])
        count, given = len(found), max(shape[2] for shape in found.values())
        singles: Iterable[np.ndarray] = (pictures.decode(path, done) for path in found)
    else:
        values = _read_array(source, options)
        if values.ndim == 3 and values.shape[-1] == 2:
            source.note(f"read {counted(len(values), 'set')} of points in the plane, as they are.")
            return _floats(values)
        singles = values = _channels_last(source, values, channels)
        count, size, given = len(values), options.size or values.shape[1:3], values.shape[3]
        if values.dtype.kind in "iu" and values.min() >= 0 and values.max() < 256:
            singles = values if values.dtype == np.uint16 else values.astype(np.uint8)
    if options.channels and options.channels != given and not _converts(given, options.channels):
        raise source.error(f"cannot make {options.channels} channels out of {given}.")
    channels = channels if channels and _converts(given, channels) else given
    source.check_shape((count, channels, *size))

    def prepare(single: np.ndarray) -> Tensor:
        image = _scaled(single, options.normalize != "none", done).permute(2, 0, 1)
        return _fitted(_recoloured(image, channels, done), size, options.fit, done)

    images = torch.stack([prepare(single) for single in singles])
    steps = [step if times == count else f"{times} {step}" for step, times in (+done).items()]
    images = _normalised(images, options, steps)
    source.note(
        f"{counted(count, 'image')} of {channels}×{size[0]}×{size[1]}, with values from "
        f"{images.min():.3g} to {images.max():.3g}: {'; '.join(steps) or 'used as they are'}."
    )
    return images


def _common_size(source: Source, sizes: list[Size]) -> Size:
    size, times = Counter(sizes).most_common(1)[0]
    why = "as most of them are"
    if 2 * times <= len(sizes):
        side = statistics.median_low(map(min, sizes))
        size, why = (side, side), "their median short side"
    if max(size) > _LONGEST_SIDE:
        raise source.error(
            f"the images are about {size[0]}×{size[1]}. Pass --size with the model's input size."
        )
    if times < len(sizes):
        source.note(
            f"the images have {len(set(sizes))} sizes; all become {size[0]}×{size[1]}, {why}. "
            "Size decides whether a stride is exact: pass --size with the one that you train on."
        )
    return size


def _read_array(source: Source, options: ImageOptions) -> np.ndarray:
    kind = array_format(source)
    if kind is None:
        raise source.error("expected a folder of images, or .npy, .npz, .pt or .safetensors.")
    file = ArrayFile(source, kind, _WANTED)
    entry, *others = file.choose([] if options.key is None else [options.key], (3, 4))
    if others:
        raise source.error(f"--key matches {len(others) + 1} arrays; expected one.")
    values = file.load(entry)
    rows = source.sample(len(values), options.count, "images")
    for row in rows:
        if not np.isfinite(values[row]).all():
            raise source.error("expected finite values, got NaN or infinity.", f"image {row}")
    return values[rows]


def _channels_last(source: Source, values: np.ndarray, channels: int | None) -> np.ndarray:
    shape = values.shape
    if values.ndim == 3:
        if shape[-1] <= 4:
            raise source.error(f"shape {shape} looks like one image. Expected {_WANTED}.")
        return values[..., None]
    first, last = shape[1], shape[3]
    if (first == channels) != (last == channels) and min(first, last) > 4:
        is_last = last == channels
    else:
        is_last = last <= 4 < first
    if is_last:
        source.note(f"read shape {shape} as (B, H, W, C).")
    return values if is_last else values.transpose(0, 2, 3, 1)


def _floats(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float64 if values.dtype == np.float64 else np.float32))


def _scaled(values: np.ndarray, to_unit: bool, done: Counter[str]) -> Tensor:
    if not to_unit or values.dtype not in (np.uint8, np.uint16):
        return _floats(values)
    largest = int(np.iinfo(values.dtype).max)
    done[f"divided by {largest}"] += 1
    return _floats(values) / largest


def _converts(given: int, wanted: int) -> bool:
    return given in (1, 3, 4) and wanted in (1, 3)


def _recoloured(image: Tensor, channels: int, done: Counter[str]) -> Tensor:
    if len(image) == channels:
        return image
    if len(image) == 4:
        done["stripped of the fourth channel"] += 1
        return _recoloured(image[:3], channels, done)
    if channels == 3:
        done["copied from grey to 3 channels"] += 1
        return image.expand(3, -1, -1)
    done["made grey"] += 1
    return torch.einsum("c,chw->hw", image.new_tensor(_LUMA), image)[None]


def _fitted(image: Tensor, size: Size, fit: str, done: Counter[str]) -> Tensor:
    height, width = image.shape[1:]
    if (height, width) == size:
        return image
    if fit == "crop":
        done["cropped or padded about the centre"] += 1
        return _centred(image, size)
    # Cropping first keeps a thin strip from growing huge on its way.
    scale = min(height / size[0], width / size[1])
    kept = _centred(image, (max(1, round(size[0] * scale)), max(1, round(size[1] * scale))))
    if kept.shape != image.shape:
        done["cropped about the centre"] += 1
    if kept.shape[1:] == size:
        return kept
    done["resized"] += 1
    return F.interpolate(kept[None], size, mode="bilinear", antialias=True)[0]


def _centred(image: Tensor, size: Size) -> Tensor:
    down, across = size[0] - image.shape[1], size[1] - image.shape[2]
    return F.pad(image, (across // 2, across - across // 2, down // 2, down - down // 2))


def _normalised(images: Tensor, options: ImageOptions, steps: list[str]) -> Tensor:
    mean, std, channels = options.mean, options.std, images.shape[1]
    if options.normalize == "imagenet":
        if channels != 3:
            raise BadInput(f"--normalize imagenet is for 3 channels; the images have {channels}.")
        mean, std = _IMAGENET
    elif options.normalize == "standard":
        mean = tuple(images.mean((0, 2, 3)).tolist())
        std = tuple(value or 1.0 for value in images.std((0, 2, 3), correction=0).tolist())
    if not (mean or std):
        return images

    def by_channel(name: str, values: tuple[float, ...]) -> Tensor:
        if len(values) not in (1, channels):
            raise BadInput(
                f"--{name} has {len(values)} values, for {counted(channels, 'channel')}."
            )
        steps.append(f"normalised with {name} {', '.join(f'{value:.4g}' for value in values)}")
        return images.new_tensor(values)[:, None, None]

    return (images - by_channel("mean", mean or (0.0,))) / by_channel("std", std or (1.0,))
