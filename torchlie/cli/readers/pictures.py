"""Image files, as arrays (H, W, C) with one or three channels."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from torchlie._text import counted, listed
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.source import BadInput, Source, spread

# Not all that Pillow knows: it would hand PostScript to another program.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
SUFFIXES = {suffix for suffix, kind in Image.registered_extensions().items() if kind in _FORMATS}


def find_pictures(source: Source, count: int) -> dict[Path, tuple[int, ...]]:
    """The shapes of up to `count` images from a folder and its subfolders, in order of name."""
    files = list(_visible_files(source.path)) if source.path.is_dir() else [source.path]
    candidates = [path for path in files if path.suffix.lower() in SUFFIXES]

    def name(path: Path) -> str:
        return path.name if path == source.path else str(path.relative_to(source.path))

    if strays := [name(path) for path in files if path.suffix.lower() not in SUFFIXES]:
        source.note(f"passed over {counted(len(strays), 'other file')}: {listed(strays)}.")
    found: dict[int, tuple[int, ...]] = {}
    failures = defaultdict(list)
    for place in dict.fromkeys([*spread(len(candidates), count), *range(len(candidates))]):
        if len(found) == count:
            break
        try:
            # Only decoding shows a file to be whole. Large photographs are not kept meanwhile.
            found[place] = decode(candidates[place], Counter()).shape
        except BadInput:
            raise
        except Exception as error:  # Pillow's decoders raise all kinds.
            unknown = isinstance(error, UnidentifiedImageError)
            cause = "not an image" if unknown else f"damaged or cut short ({error})"
            failures[cause].append(name(candidates[place]))
    problems = [f"{listed(names)}: {cause}" for cause, names in failures.items()]
    if not found:
        known = f"expected {', '.join(_FORMATS)} files"
        raise source.error(f"found no image that can be read; {(problems or [known])[0]}.")
    for problem in problems:
        source.note(f"skipped {problem}.")
    if len(found) == count < len(candidates):
        source.note(f"took {count} of {len(candidates):,} images, evenly spread; see --count.")
    return {candidates[place]: found[place] for place in sorted(found)}


def decode(path: Path, done: Counter[str]) -> np.ndarray:
    """Its pixels, upright and opaque: uint8, uint16 or float32. `done` counts what that took."""
    with _opened(path) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        done["turned upright as EXIF says"] += orientation in range(2, 9)
        done["cut to the first frame"] += getattr(image, "is_animated", False)
        upright = ImageOps.exif_transpose(image)
    if upright.mode == "F":
        return np.asarray(upright)[..., None]
    if upright.mode.startswith("I"):
        # Pillow's conversions would clip these at 255.
        values = np.asarray(upright)[..., None]
        fits = values.min() >= 0 and values.max() < 2**16
        return values.astype(np.uint16 if fits else np.float32)
    grey = upright.mode in ("1", "L", "LA", "La")
    if upright.mode == "P":
        grey = not np.ptp(np.asarray(upright.convert("RGBA"))[..., :3], axis=2).any()
    if upright.has_transparency_data:
        done["laid on black, for transparency"] += 1
        black = Image.new("RGBA", upright.size, "black")
        upright = Image.alpha_composite(black, upright.convert("RGBA"))
    return np.atleast_3d(np.asarray(upright.convert("L" if grey else "RGB")))


def _visible_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (Path(parent, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(Path.is_file, paths)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = Source(path).error(f"over the limit of {limits.MAX_IMAGE_PIXELS:,} pixels.")
    # Given a name, Pillow maps the file, and then scrambles a sideways TIFF.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        try:
            image = Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise too_large from error
        with image:
            if image.width * image.height > limits.MAX_IMAGE_PIXELS:
                raise too_large
            yield image
