"""Points from Parquet and Arrow files: a column of lists, or else the columns of numbers."""

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from torchlie._extras import require
from torchlie._text import counted, listed
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.columns import Columns, TableOptions
from torchlie.cli.readers.formats import PARQUET
from torchlie.cli.readers.source import Source, quoted
from torchlie.cli.readers.summaries import NAME, summary_rows

pa = require("pyarrow", "arrow")

_LISTS = ("ListType", "LargeListType", "FixedSizeListType", "ListViewType", "LargeListViewType")


def read_columns(
    source: Source, kind: str, options: TableOptions, keys: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """The chosen columns of lists by name, or the table with no name; and the known columns."""
    with source.reading(kind):
        schema = _schema(source, kind)
        columns = Columns(source, options, len(schema), schema.names)
        if not (lists := _lists_meant(columns, schema, keys)):
            points, known = _read_numbers(columns, kind, schema)
            return {"": points}, known
        read = _read(source, kind, schema, [*lists, *columns.known])
        arrays = {column: _as_array(columns, column, read[column]) for column in read}
    if others := columns.titles(column for column in range(len(schema)) if column not in read):
        source.note(f"read {columns.titles(lists)}, and left out {others}.")
    names = [schema.names[column] for column in lists]
    keys = names if len(set(names)) == len(names) else list(map(columns.title, lists))
    found = {key: arrays[column] for key, column in zip(keys, lists, strict=True)}
    return found, [arrays[column] for column in columns.known]


def _read_numbers(columns: Columns, kind: str, schema: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns that are coordinates, and the known ones, without rows of summaries."""
    source, kinds = columns.source, list(map(_kind, schema.types))
    unfit = {c: kinds[c] for c in columns.asked if kinds[c] != "numbers"}
    if columns.options.columns and unfit:
        first = min(unfit)
        raise source.error(f"expected numbers, got {schema[first].type}.", columns.title(first))
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    for column, name in enumerate(() if columns.options.columns else schema.names):
        if name in index or name.startswith("__index_level_"):
            unfit[column] = "pandas' index"
    # Where a row would be called "mean".
    captions = [c for c in unfit if kinds[c] == "text" and (c == 0 or unfit[c] != "text")]
    numbers = [column for column in columns.asked if column not in unfit]
    read = _read(source, kind, schema, [*numbers, *captions, *columns.known]) if numbers else {}
    unfit |= {c: "empty" for c in numbers if 0 < len(read[c]) == read[c].null_count}
    if not (chosen := columns.choose(unfit, lambda c: (read[c].drop_null().to_numpy() % 1).any())):
        raise source.error(f"found no column of numbers, nor of lists of them: {_all(columns)}.")
    points = np.stack([_as_array(columns, column, read[column]) for column in chosen], 1)
    known = [_as_array(columns, column, read[column]) for column in columns.known]
    cells = (pair for column in captions for pair in enumerate(read[column].to_pylist()))
    named = {row: cell for row, cell in cells if NAME.fullmatch(cell or "")}
    if rows := summary_rows(points, named, unnamed=not known):
        which = f"{counted(len(rows), 'row')}, from row {rows[0] + 1}"
        source.note(f"skipped {which}: a summary of the other rows.")
        points, *known = (np.delete(values, rows, 0) for values in (points, *known))
    return points[:, columns.coordinates(points, chosen)], known


def _all(columns: Columns) -> str:
    return f"it has {listed(map(quoted, columns.names)) or 'no columns'}"


def _lists_meant(columns: Columns, schema: Any, keys: Sequence[str]) -> list[int]:
    """Those named with --key or --columns, or else the only one that is not dropped."""
    kinds, chosen = enumerate(map(_kind, schema.types)), []
    lists = [column for column, kind in kinds if kind == "lists" and column not in columns.known]
    for key in keys:
        exact = [column for column in lists if columns.names[column] == key]
        if not (matches := exact or [c for c in lists if fnmatchcase(columns.names[c], key)]):
            raise columns.source.error(f"no column of lists {quoted(key)}: {_all(columns)}.")
        chosen += matches
    meant = list(dict.fromkeys(chosen)) or [column for column in lists if column in columns.asked]
    if columns.options.columns and not chosen:
        return meant if len(meant) == len(columns.asked) else []
    if len(meant) > 1 and not chosen:
        raise columns.source.error(f"it holds lists in {columns.titles(meant)}. Choose with --key.")
    return meant


def _kind(kind: Any) -> str:
    if isinstance(kind, pa.BaseExtensionType):
        return _kind(kind.storage_type)
    if type(kind).__name__ in _LISTS:
        return "lists" if _kind(kind.value_type) in ("numbers", "lists") else "not numbers"
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return "numbers"
    return "text" if str(kind) in ("string", "large_string", "string_view") else "not numbers"


def _schema(source: Source, kind: str) -> Any:
    if kind == PARQUET:
        return require("pyarrow.parquet", "arrow").ParquetFile(source.path).schema_arrow
    with pa.memory_map(str(source.path)) as file:
        return _open(file).schema


def _open(file: Any, **options: Any) -> Any:
    is_file = file.read(6) == b"ARROW1"
    file.seek(0)
    opener = pa.ipc.open_file if is_file else pa.ipc.open_stream
    return opener(file, options=pa.ipc.IpcReadOptions(**options))


def _read(source: Source, kind: str, schema: Any, wanted: list[int]) -> dict[int, Any]:
    """Only these columns. Parquet says their size beforehand, and Arrow with each batch."""
    if kind == PARQUET:
        file = require("pyarrow.parquet", "arrow").ParquetFile(source.path)
        names, size, count = [schema.names[column] for column in wanted], 0, 0
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            for part in map(group.column, range(group.num_columns)):
                if any(f"{part.path_in_schema}.".startswith(f"{name}.") for name in names):
                    width = 8 if part.physical_type in ("DOUBLE", "INT64") else 4
                    size += max(part.total_uncompressed_size, width * part.num_values)
                    count += part.num_values
        source.check_shape((count,))
        source.check_bytes(size, limits.MAX_ARRAY_BYTES, "its content")
        table = file.read(list(dict.fromkeys(names)))  # all the columns that have these names
        places = zip(names, wanted, strict=True)
        return {
            c: table.column(table.schema.get_all_field_indices(name)[schema.names[:c].count(name)])
            for name, c in places
        }
    included, batches, size = sorted(set(wanted)), [], 0
    reader = _open(pa.memory_map(str(source.path)), included_fields=included)
    numbered = getattr(reader, "num_record_batches", None)
    for batch in reader if numbered is None else map(reader.get_batch, range(numbered)):
        batch.validate(full=True)
        source.check_bytes(size := size + batch.nbytes, limits.MAX_ARRAY_BYTES, "its content")
        batches.append(batch)
    return dict(zip(included, pa.Table.from_batches(batches, reader.schema).columns, strict=True))


def _as_array(columns: Columns, number: int, column: Any) -> np.ndarray:
    """(rows, ...), with an axis for each level of lists."""
    source, title = columns.source, columns.title(number)
    if pa.types.is_dictionary(column.type):  # pyarrow can neither join nor decode those of views
        column = pa.chunked_array([pa.array(column.to_pylist())])
    values, shape = column.combine_chunks(), [len(column)]
    if not len(values):
        raise source.error("it has no rows.")

    def refuse(cause: str, place: int) -> Exception:
        return source.error(cause, f"row {place // math.prod(shape[1:]) + 1}, {title}")

    if isinstance(values.type, pa.FixedShapeTensorType) and not values.null_count:
        return values.to_numpy_ndarray()
    while True:
        if isinstance(values, pa.ExtensionArray):
            values = values.storage
        if values.null_count:
            missing = values.is_null().to_numpy(zero_copy_only=False)
            raise refuse("the value is missing.", int(missing.argmax()))
        if type(values.type).__name__ not in _LISTS:
            break
        lengths = values.value_lengths().to_numpy()
        if (odd := lengths != lengths[0]).any():
            cause = f"expected {lengths[0]} values as in the first row, got {lengths[odd][0]}."
            raise refuse(cause, int(odd.argmax()))
        if not lengths[0]:
            raise source.error("its lists are empty.", title)
        values, shape = values.flatten(), [*shape, int(lengths[0])]
    source.check_shape(tuple(shape), title)
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.float64())
    return values.to_numpy(zero_copy_only=False).reshape(shape)
