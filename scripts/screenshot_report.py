"""Audit an e2cnn network with a fault, and photograph the report for the manual.

    python -m scripts.screenshot_report

The network is equivariant to C8 on 29 × 29 digits. Its stride does not fit these 28 × 28 ones.
"""

import io
import tempfile
from pathlib import Path

import torch
from PIL import Image

import torchlie
from examples.networks import SteerableCNN, load_digits
from tests.browser import chromium, find_chromium

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
WIDTH = 1000


def main() -> None:
    if find_chromium() is None:
        raise SystemExit("This needs Chromium on the PATH.")
    torch.manual_seed(0)
    model = SteerableCNN("C8", fields=(4, 6), strides=(1, 2))
    report = torchlie.audit(model, load_digits(28)[0][:32])
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": 800}, device_scale_factor=1.5)
        page.goto(report.save(Path(folder, "audit.html")).as_uri())
        fault = page.locator("details[open]").first.bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": fault["y"] + fault["height"] + 5}
        shot = page.screenshot(full_page=True, clip=clip)
    PICTURE.parent.mkdir(exist_ok=True)
    # A palette keeps the file small.
    palette = Image.open(io.BytesIO(shot)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    palette.save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE} ({PICTURE.stat().st_size // 1000} kB).")


if __name__ == "__main__":
    main()
