"""The clouds in one file, whatever its format."""

import math
from dataclasses import dataclass

import numpy as np

from torchlie.cli.readers import arrays
from torchlie.cli.readers.columns import FEWEST_POINTS, Columns, TableOptions
from torchlie.cli.readers.formats import Entry, array_format
from torchlie.cli.readers.source import Source
from torchlie.cli.readers.tables.body import read_table

_WANTED = "points (N, n) or clouds (B, N, n)"


@dataclass(frozen=True)
class Cloud:
    """Points (N, n) and where they came from, or why there are none to search."""

    name: str
    points: np.ndarray | None = None
    problem: str = ""
    stacked: bool = False  # one of an array (B, N, n)


def read_clouds(source: Source, options: TableOptions, keys: tuple[str, ...] = ()) -> list[Cloud]:
    kind, name = array_format(source), str(source.path)
    if kind is None:
        return [_checked(name, read_table(source, options))]
    found = arrays.entries(source, kind)
    if not keys and len(found) > 1 and all(map(_is_listed_cloud, found)):
        keys = ("*",)
    chosen = arrays.choose(source, found, keys, (2, 3), _WANTED)
    source.check_shape((sum(math.prod(entry.shape) for entry in chosen),))
    clouds = []
    for entry in chosen:
        values = _coordinates(source, arrays.load(source, kind, entry, _WANTED), options)
        title = f"{name}[{entry.name}]" if len(chosen) > 1 else name
        if values.ndim == 2:
            clouds.append(_checked(title, values))
        else:
            clouds += [_checked(f"{title}[{i}]", one, True) for i, one in enumerate(values)]
    return clouds


def _checked(name: str, points: np.ndarray, stacked: bool = False) -> Cloud:
    problem, (count, width) = "", points.shape
    if not (finite := np.isfinite(points)).all():
        row, column = map(int, np.unravel_index(finite.argmin(), finite.shape))
        problem = f", at [{row}, {column}]: expected a finite number, got {points[row, column]}."
    elif width < 2:
        problem = f": expected 2 or more coordinates for each point, got {width}."
    elif count < FEWEST_POINTS:
        hint = " Is it transposed?" if width >= FEWEST_POINTS else ""
        problem = f": too few points: expected {FEWEST_POINTS} or more rows, got {count}.{hint}"
    return Cloud(name, points, problem and name + problem, stacked)


def _is_listed_cloud(entry: Entry) -> bool:
    """As torch.save leaves a list, and numpy.savez its unnamed arguments."""
    return len(entry.shape) == 2 and entry.name.removeprefix("arr_").isdigit()


def _coordinates(source: Source, values: np.ndarray, options: TableOptions) -> np.ndarray:
    columns = Columns(source, values.shape[-1])
    kept = columns.asked_for(options)
    if not options.columns and values.dtype != bool:
        first = (values if values.ndim == 2 else values[0])[:, kept]
        if np.isfinite(first).all():
            # In half precision, any large coordinate is a whole number.
            kept = [kept[place] for place in columns.coordinates(first, kept, labels=False)]
    return values if kept == list(range(columns.count)) else values[..., kept]
