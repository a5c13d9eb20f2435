"""Writing files so that a failure never leaves half of one."""

import os
import uuid
from io import BytesIO
from pathlib import Path
from typing import Any

PICTURES = (".png", ".pdf", ".svg")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Replace `path` with `content` (text is UTF-8), or leave what was there untouched."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder.")
    # Beside the real file, because a rename is atomic only within one file system.
    real = target.resolve()
    scratch = real.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(real)
    finally:
        scratch.unlink(missing_ok=True)
    return target


def write_figure(path: str | os.PathLike[str], figure: Any) -> Path:
    """Save a matplotlib figure, in the format that the path's suffix names."""
    figure.savefig(picture := BytesIO(), format=Path(path).suffix[1:].lower(), dpi=150)
    return write_atomically(path, picture.getvalue())
