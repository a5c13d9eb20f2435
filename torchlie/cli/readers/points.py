"""The clouds in one file, whatever its format."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchlie._text import listed
from torchlie.cli.readers.arrays import ArrayFile
from torchlie.cli.readers.columns import FEWEST_POINTS, Columns, TableOptions
from torchlie.cli.readers.formats import ARROW, PARQUET, Entry, array_format
from torchlie.cli.readers.numerals import is_number
from torchlie.cli.readers.source import Source, quoted
from torchlie.cli.readers.table_body import read_table
from torchlie.cli.readers.table_text import Text

_WANTED = "points (N, n) or clouds (B, N, n)"
_FEWEST_LABELLED = 5


@dataclass(frozen=True)
class Cloud:
    """Points (N, n) and where they came from, or why there are none to search."""

    name: str
    points: np.ndarray | None = None
    labels: np.ndarray | None = None
    stacked: bool = False  # one of an array (B, N, n)
    problem: str = ""
    objects: np.ndarray | None = None


def read_clouds(source: Source, options: TableOptions, keys: tuple[str, ...] = ()) -> list[Cloud]:
    """Labels and objects are columns, arrays in the same file, or files of their own."""
    kind, name = array_format(source), str(source.path)
    label_file = _named_file(options.labels[0], source) if len(options.labels) == 1 else None
    object_file = _named_file(options.objects or "", source)
    options = replace(
        options,
        labels=() if label_file else options.labels,
        objects=None if object_file else options.objects,
    )
    if kind is None:
        if keys:
            source.note("--key has no effect on a text table, which is read whole.")
        found = {"": read_table(source, options)}
    elif kind in (PARQUET, ARROW):
        from torchlie.cli.readers.arrow import read_columns

        columns, known = read_columns(source, kind, options, keys)
        found = {key: (values, known) for key, values in columns.items()}
    else:
        found = _read_arrays(ArrayFile(source, kind, _WANTED), options, keys)
    clouds = []
    for key, (values, known) in found.items():
        if values.ndim not in (2, 3):
            raise source.error(f"expected {_WANTED}, got shape {values.shape}.")
        labels, objects = (known[:-1], known[-1:]) if options.objects else (known, [])
        labels = [_read_labels(label_file, values.shape[-2])] if label_file else labels
        objects = [_read_labels(object_file, values.shape[-2])] if object_file else objects
        title, stacked = f"{name}[{key}]" if len(found) > 1 else name, values.ndim == 3
        for row, points in enumerate(values if stacked else [values]):
            own_labels, own_objects = (
                [p[row] if stacked and p.shape[:2] == values.shape[:2] else p for p in parts]
                for parts in (labels, objects)
            )
            cloud = Cloud(f"{title}[{row}]" if stacked else title, points, stacked=stacked)
            ids = own_objects[0].ravel() if own_objects else None
            clouds.append(_checked(replace(cloud, labels=_joined(source, own_labels), objects=ids)))
    if any(_holds_compact_dates(part) for part in labels):
        source.note("read the labels as dates, such as 20240131 or 202401.")
    return clouds


def _named_file(word: str, source: Source) -> Source | None:
    return Source(path, source.notes) if (path := Path(word)).suffix and path.is_file() else None


def _holds_compact_dates(labels: np.ndarray) -> bool:
    from torchlie.detection.labelled.dates import compact_dates

    with suppress(ValueError):  # other text, or what detection will object to
        numbers = labels.astype(float) if labels.dtype.kind == "U" else labels
        return compact_dates(numbers) is not None
    return False


def _read_arrays(
    file: ArrayFile, options: TableOptions, keys: tuple[str, ...]
) -> dict[str, tuple[np.ndarray, list[np.ndarray]]]:
    by_name, known, named = {entry.name: entry for entry in file.entries}, options.known, {}
    for word in (word for word in known if not re.fullmatch(r"\d+(-\d*)?", word)):
        if word not in by_name:
            raise file.source.error(f"no array or file {quoted(word)} of labels: it holds {file}.")
        named[word] = file.load(by_name[word], text=True)
    file.entries = [entry for entry in file.entries if entry.name not in named]
    numbered = tuple(word for word in options.labels if word not in named)
    objects = None if options.objects in named else options.objects
    options = replace(options, labels=numbered, objects=objects)
    if not keys and len(file.entries) > 1 and all(map(_is_listed_cloud, file.entries)):
        keys = ("*",)
    chosen, read = file.choose(keys, (2, 3)), {}
    file.source.check_shape((sum(math.prod(entry.shape) for entry in chosen),))
    for entry in chosen:
        values, own = file.load(entry), list[np.ndarray]()
        columns = Columns(file.source, options, values.shape[-1])
        for word in known:
            if word in named:
                own.append(named[word])
            else:
                own += [values[..., column] for column in columns.find([word])]
        kept = columns.asked
        if values.dtype != bool:  # in half precision, any large coordinate is a whole number
            first = (values if values.ndim == 2 else values[0])[:, kept]
            kept = [kept[place] for place in columns.coordinates(first, kept, labels=False)]
        read[entry.name] = values if kept == [*range(columns.count)] else values[..., kept], own
    return read


def _read_labels(source: Source, count: int) -> np.ndarray:
    """A file's one array, or its text with a label on each line, for `count` points."""
    if (kind := array_format(source)) is not None:
        if len((file := ArrayFile(source, kind, "labels")).entries) != 1:
            raise source.error(f"expected one array of labels, got {file}.")
        return file.load(file.entries[0], text=True)
    lines = list(Text.read(source).rows("\t"))
    lines = [row for row in lines if row.comment is None or len(lines) == count]
    first, *others = [row.cells for row in lines] or [[]]
    if len(others) == count and first not in others and not any(map(is_number, first)):
        source.note(f"took line {lines.pop(0).line} as a header.")
    # Blanks part numbers, as numpy.savetxt writes directions, but not the words of a name.
    parted = [" ".join(row.cells).split() for row in lines]
    is_numeric = all(is_number(cell) for cells in parted for cell in cells)
    rows = parted if is_numeric else [row.cells for row in lines]
    if len(set(map(len, rows))) != 1:
        raise source.error("expected a label on each line, with tabs between its parts.")
    return np.array(rows)


def _joined(source: Source, parts: list[np.ndarray]) -> np.ndarray | None:
    """Several columns are the circles of a torus, and nine a rotation matrix row by row."""
    if not parts:
        return None
    if len(parts) > 1 and any(part.shape != parts[0].shape[:1] for part in parts):
        shapes = listed(str(part.shape) for part in parts)
        raise source.error(f"expected labels' columns of one length, got shapes {shapes}.")
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [part.astype(str if part.dtype.kind == "M" else object) for part in parts]
    labels = parts[0] if len(parts) == 1 else np.stack(parts, 1)
    if labels.ndim == 3 and labels.shape[:2] == (3, 3):  # as MATLAB stacks matrices
        return np.moveaxis(labels, 2, 0)
    return labels.reshape(-1, 3, 3) if labels.shape[1:] == (9,) else labels


def _checked(cloud: Cloud) -> Cloud:
    points = cloud.points
    assert points is not None
    fewest = FEWEST_POINTS if cloud.labels is None else _FEWEST_LABELLED
    problem, (count, width) = "", points.shape
    if not (finite := np.isfinite(points)).all():
        row, column = map(int, np.unravel_index(finite.argmin(), finite.shape))
        problem = f", at [{row}, {column}]: expected a finite number, got {points[row, column]}."
    elif width < 2:
        problem = f": expected 2 or more coordinates for each point, got {width}."
    elif count < fewest:
        hint = " Is it transposed?" if width >= fewest else ""
        problem = f": too few points: expected {fewest} or more rows, got {count}.{hint}"
    return replace(cloud, problem=problem and cloud.name + problem)


def _is_listed_cloud(entry: Entry) -> bool:
    """As torch.save leaves a list, and numpy.savez its unnamed arguments."""
    return len(entry.shape) == 2 and entry.name.removeprefix("arr_").isdigit()
