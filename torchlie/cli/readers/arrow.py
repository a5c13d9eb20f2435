"""Points from Parquet and Arrow files: a column of lists, or else the columns of numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from torchlie._extras import require
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.columns import Columns, TableOptions
from torchlie.cli.readers.formats import PARQUET
from torchlie.cli.readers.source import Source, counted, listed, quoted
from torchlie.cli.readers.summaries import summary_rows

pa = require("pyarrow", "arrow")

_LISTS = ("ListType", "LargeListType", "FixedSizeListType", "ListViewType", "LargeListViewType")


def read_columns(
    source: Source, kind: str, options: TableOptions, keys: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """The chosen columns of lists by name, or the table with no name; and the known columns."""
    with source.reading(kind):
        schema = _schema(source, kind)
        index = (schema.pandas_metadata or {}).get("index_columns", ())
    columns = Columns(source, len(schema), schema.names)
    labels = columns.known(options)
    kinds = [_kind(field.type) for field in schema]
    lists = [c for c, found in enumerate(kinds) if found == "lists" and c not in labels]
    chosen = _lists_meant(columns, lists, options, keys)
    if not chosen:
        asked = columns.asked_for(options)
        reasons = {c: kinds[c] for c in asked if kinds[c] != "numbers"}
        if options.columns and reasons:
            place = columns.title(min(reasons))
            raise source.error(f"expected numbers, got {schema[min(reasons)].type}.", place)
        if not options.columns:
            for column in asked:
                if (name := schema.names[column]) in index or name.startswith("__index_level_"):
                    reasons[column] = "pandas' index"
            named = set(columns.named_as_labels()) & set(asked)
            reasons |= {c: "named as a label" for c in named if pa.types.is_integer(schema[c].type)}
        columns.note("left out", reasons)
        if not (chosen := [column for column in asked if column not in reasons]):
            raise source.error(
                f"found no column of numbers, nor of lists of them: {_all(columns)}."
            )
    elif others := [c for c in range(len(schema)) if c not in (*chosen, *labels)]:
        rest = listed(map(columns.title, others))
        source.note(f"read {listed(map(columns.title, chosen))}, and left out {rest}.")

    with source.reading(kind):
        wanted = [*chosen, *labels]
        read = zip(_read(source, kind, schema, wanted), map(columns.title, wanted), strict=True)
        values = [_as_array(source, column, title) for column, title in read]
    values, known = values[: len(chosen)], values[len(chosen) :]
    if kinds[chosen[0]] == "lists":
        names = [schema.names[column] for column in chosen]
        keys = names if len(set(names)) == len(names) else list(map(columns.title, chosen))
        return dict(zip(keys, values, strict=True)), known
    points = np.stack(values, 1)
    if np.isfinite(points).all():
        if not known and (rows := summary_rows(points.astype(float, copy=False), {})):
            source.note(f"skipped the last {counted(len(rows), 'row')}: a summary of the others.")
            points = points[: rows[0]]
        if not options.columns:
            points = points[:, columns.coordinates(points, chosen)]
    return {"": points}, known


def _all(columns: Columns) -> str:
    return f"it has {listed(map(quoted, columns.names or ())) or 'no columns'}"


def _lists_meant(
    columns: Columns, lists: list[int], options: TableOptions, keys: Sequence[str]
) -> list[int]:
    """Those named with --key or --columns, or else the only one that is not dropped."""
    names, chosen = columns.names or (), []
    for key in keys:
        exact = [column for column in lists if names[column] == key]
        if not (matches := exact or [c for c in lists if fnmatchcase(names[c], key)]):
            raise columns.source.error(f"no column of lists {quoted(key)}: {_all(columns)}.")
        chosen += matches
    if chosen or not lists:
        return list(dict.fromkeys(chosen))
    asked = columns.asked_for(replace(options, labels=(), objects=None))
    if options.columns and not set(asked) <= set(lists):
        return []
    meant = [column for column in lists if column in asked]
    if len(meant) > 1 and not options.columns:
        titles = listed(map(columns.title, meant))
        raise columns.source.error(f"it holds lists in {titles}. Choose with --key.")
    return meant


def _kind(kind: Any) -> str:
    if isinstance(kind, pa.BaseExtensionType):
        return _kind(kind.storage_type)
    if type(kind).__name__ in _LISTS:
        return "lists" if _kind(kind.value_type) in ("numbers", "lists") else "not numbers"
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    return "numbers" if any(test(kind) for test in tests) else "not numbers"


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


def _read(source: Source, kind: str, schema: Any, wanted: list[int]) -> list[Any]:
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
        return [
            table.column(table.schema.get_all_field_indices(name)[schema.names[:c].count(name)])
            for name, c in places
        ]
    included, batches, size = sorted(set(wanted)), [], 0
    reader = _open(pa.memory_map(str(source.path)), included_fields=included)
    numbered = getattr(reader, "num_record_batches", None)
    for batch in reader if numbered is None else map(reader.get_batch, range(numbered)):
        batch.validate(full=True)
        source.check_bytes(size := size + batch.nbytes, limits.MAX_ARRAY_BYTES, "its content")
        batches.append(batch)
    table = pa.Table.from_batches(batches, reader.schema)
    return [table.column(included.index(column)) for column in wanted]


def _as_array(source: Source, column: Any, title: str) -> np.ndarray:
    """(rows, ...), with an axis for each level of lists."""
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
