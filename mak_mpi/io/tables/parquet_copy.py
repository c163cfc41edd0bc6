"""The copy of a Parquet file: its kept rows, whatever their types, and the options that it is written with.

`file` is an open pyarrow ParquetFile, and `rows` a pyarrow Table, so pyarrow is known to be installed.
"""

import json
from typing import Any

import numpy as np

_WRITER_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # where pyarrow's writer has other names than its reader
_UNNAMED_INDEX = "__index_level_0__"


def _kept_in_runs(column: Any, keep: np.ndarray) -> Any:
    """Slower than a filter, but slices serve for any type."""
    import pyarrow

    edges = np.flatnonzero(np.diff(keep, prepend=False, append=False))
    runs = [chunk for start, stop in edges.reshape(-1, 2).tolist() for chunk in column[start:stop].chunks]
    return pyarrow.chunked_array(runs, column.type).combine_chunks()


def _kept_values(column: Any, keep: np.ndarray) -> Any:
    try:
        return column.filter(keep)
    except NotImplementedError:  # as for string_view
        return _kept_in_runs(column, keep)


def kept_rows(rows: Any, keep: np.ndarray) -> Any:
    if keep.all():
        return rows
    if not keep.any():
        return rows.slice(0, 0)
    return type(rows).from_arrays([_kept_values(column, keep) for column in rows.columns], schema=rows.schema)


def _pandas_range(file: Any) -> dict[str, Any] | None:
    """The description of a frame's index, if it is a range and says more than the rows' numbers.

    pandas stores a range in the metadata alone, and forgets it if the file has another number of rows.
    """
    schema = file.schema_arrow
    try:
        (index,) = schema.pandas_metadata["index_columns"]
        labels = range(index["start"], index["stop"], index["step"])
        name = index["name"]
    except (TypeError, ValueError, LookupError):
        return None
    is_default = name is None and labels == range(len(labels))
    if is_default or len(labels) != file.metadata.num_rows:
        return None
    is_name_free = isinstance(name, str) and name not in schema.names
    return index | {"field_name": name if is_name_free else _UNNAMED_INDEX}


def with_index_columns(rows: Any, file: Any, first_row: int) -> Any:
    """With such an index as a last column, which `copy_in_memory` keeps if rows are dropped."""
    index = _pandas_range(file)
    if index is None:
        return rows
    labels = index["start"] + index["step"] * np.arange(first_row, first_row + len(rows))
    return rows.append_column(index["field_name"], [labels])


def _schema_of_copy(file: Any, drops_rows: bool) -> Any:
    import pyarrow

    schema = file.schema_arrow
    index = _pandas_range(file)
    if index is None or not drops_rows:
        return schema
    described = schema.pandas_metadata
    described["index_columns"] = [index["field_name"]]
    types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    described["columns"].append({"name": index["name"], "field_name": index["field_name"], **types})
    metadata = schema.metadata | {b"pandas": json.dumps(described).encode()}
    return schema.append(pyarrow.field(index["field_name"], pyarrow.int64())).with_metadata(metadata)


def _writer_options(file: Any) -> dict[str, Any]:
    codec = file.metadata.row_group(0).column(0).compression if file.num_row_groups else "SNAPPY"
    stored_types = {file.schema.column(number).physical_type for number in range(len(file.schema))}
    return {
        "compression": _WRITER_CODECS.get(codec, codec),
        "use_deprecated_int96_timestamps": "INT96" in stored_types,  # Spark's
    }


def copy_in_memory(file: Any, rows: Any | None, drops_rows: bool) -> Any:
    """A pyarrow Buffer with a whole file like this one, which has these rows or none."""
    import pyarrow.parquet

    schema = _schema_of_copy(file, drops_rows)
    sink = pyarrow.BufferOutputStream()
    with pyarrow.parquet.ParquetWriter(sink, schema, **_writer_options(file)) as writer:
        if rows is not None:
            writer.write_table(rows.select(list(range(len(schema)))))
    return sink.getvalue()
