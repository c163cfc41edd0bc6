"""Random catalogues in each library's formats, and the table layer's copy of one without a reconstruction."""

import datetime
import decimal
import pickle
from functools import partial

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
from astropy.table import MaskedColumn, Table

from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.tables.registry import open_table
from mak_mpi.io.tables.table import CopyPlan, TableQuery
from mak_mpi.parallel.collective import offset_and_total, on_root

COORDINATES = ("RA", "DEC", "CZ")
NAMES = ["NGC 12", "M31", "3C 273", "Abell 1 2", "x", "2dF-7"]


def open_survey(path):
    return open_table(path, TableQuery(True, lambda labels: set(COORDINATES) <= set(labels)))


def rewrite(source, target, keep, new_columns, comm):
    """Copy the kept rows with these whole columns in place of the old, in the batches of a job. Return the old ones."""
    table = on_root(comm, lambda: open_survey(source))
    numbers = [table.labels.index(name) for name in new_columns]
    plan = CopyPlan(int(keep.sum()), not keep.all(), numbers)
    imprecise = table.imprecise_columns(numbers)
    with table.reader(numbers) as read:
        batches_of_values = [read(span).values for span in table.spans(1)] if imprecise else []
    for number, column in imprecise.items():
        column.add(np.concatenate([values[number] for values in batches_of_values])[keep])
    on_root(comm, lambda: table.require_rewritable(plan, imprecise.values()))
    spans = table.spans(comm.size)
    old_columns = np.zeros((len(numbers), len(keep)))

    def batches():
        first = 0
        with table.reader(numbers) as read:
            for start in range(0, len(spans), comm.size):
                batch = read(spans[start + comm.rank]) if start + comm.rank < len(spans) else None
                count = 0 if batch is None else len(batch.values[numbers[0]])
                offset, total = offset_and_total(count, comm)
                rows = slice(first + offset, first + offset + count)
                first += total
                if batch is None:
                    yield None
                    continue
                old_columns[:, rows] = [batch.values[number] for number in numbers]
                new = {n: values[rows][keep[rows]] for n, values in zip(numbers, new_columns.values(), strict=True)}
                yield pickle.loads(pickle.dumps(batch.encode(keep[rows], new)))
        assert first == len(keep)

    table.write_copy(Destination(target, target), plan, batches(), comm)
    return dict(zip(new_columns, comm.allreduce(old_columns), strict=True))


def some_of(options, rng):
    """A random part of a dictionary."""
    return {name: value for name, value in options.items() if rng.random() < 0.6}


def shuffled(columns, rng):
    return {str(name): columns[name] for name in rng.permutation(list(columns))}


def coordinates(rows, rng):
    angle_type = rng.choice(["f8", "f4"])
    decimals = rng.choice([2, 5, 12])
    return {
        "RA": rng.uniform(1, rng.choice([9, 350]), rows).round(decimals).astype(angle_type),
        "DEC": rng.uniform(rng.choice([-60, 0]), 9, rows).round(decimals).astype(angle_type),
        "CZ": rng.uniform(6000, 25000, rows)
        .round(decimals)
        .astype(rng.choice(["f8", "f4", "i8", "i4", "i2", "u2", "u8"])),
    }


def plain_columns(rows, rng):
    """Of the types that every format has."""
    return {
        "id": 2**62 + rng.integers(0, 10**9, rows),
        "small": rng.integers(-99, 99, rows).astype("i2"),
        "flux": rng.normal(size=rows) * 10.0 ** rng.integers(-20, 20, rows),
        "name": rng.choice(NAMES, rows),
        "field": np.array([f"NGC {row}" for row in range(rows)]),
        "code": rng.choice(["abc", "d", "ef"], rows),
    }


def numpy_columns(rows, rng):
    return {
        "flag": rng.random(rows) < 0.5,
        "unsigned": np.uint64(2**63) + rng.integers(0, 99, rows).astype("u8"),
        "vector": rng.random((rows, 3)).astype("f4"),
        "matrix": rng.integers(0, 9, (rows, 2, 4)).astype("i4"),
        "mode": rng.random(rows) + 1j,
        "gaps": np.where(rng.random(rows) < 0.3, np.nan, 1.5),
    }


def as_bytes(columns):
    return {name: values.astype("S") if values.dtype.kind == "U" else values for name, values in columns.items()}


def records_of(columns, **options):
    dtype = np.dtype([(name, values.dtype, values.shape[1:]) for name, values in columns.items()], **options)
    records = np.zeros(len(columns["RA"]), dtype)
    for name, values in columns.items():
        records[name] = values
    return records


# Each writer takes a path, the coordinates and a generator. Each reader gives each column's type and its rows.


def listed(columns):
    return {name: (values.dtype, values.tolist()) for name, values in columns.items()}


def write_astropy(file, sky, rng, more=("masked",), **options):
    rows = len(sky["RA"])
    columns = plain_columns(rows, rng)
    if "masked" in more:
        columns["masked"] = MaskedColumn(rng.integers(0, 999, rows), mask=rng.random(rows) < 0.3)
    if "marks" in more:
        columns["note"] = rng.choice(['a "b", c', "x;y", "é|1", "no. #4", "1,2,3"], rows)
    if "numpy" in more:
        columns |= numpy_columns(rows, rng)
    if "ecsv" in more:
        columns |= {name: numpy_columns(rows, rng)[name] for name in ("flag", "vector", "gaps")}
    if "doubles" in more:  # astropy cannot write MRT from single precision
        sky = {name: values.astype(float) for name, values in sky.items()}
    table = Table(shuffled(sky | some_of(columns, rng), rng), units={"RA": "deg", "DEC": "deg", "CZ": "km/s"})
    table.write(file, **options)


def read_astropy(path, **options):
    table = Table.read(path, **options)
    is_typed = options["format"] in ("fits", "hdf5", "ascii.ecsv", "ascii.ipac")
    return {
        name: ((column.dtype.kind if is_typed else None, column.unit), column.tolist())
        for name, column in table.columns.items()
    }


def by_astropy(format, more=("masked",), reading=None, **options):
    if reading is None:
        reading = {"guess": False, "fast_reader": False, **options} if format.startswith("ascii") else {}
    return partial(write_astropy, more=more, format=format, **options), partial(read_astropy, format=format, **reading)


def write_h5py(path, sky, rng, is_compound):
    rows = len(sky["RA"])
    with h5py.File(path, "w", track_order=bool(rng.integers(2)), libver=rng.choice(["earliest", "latest"])) as file:
        targets = [file.create_dataset("tiles/a", data=np.arange(5)), file.create_dataset("tiles/b", data=np.eye(2))]
        lists = np.empty(rows, h5py.vlen_dtype("i4"))
        length = rng.choice([None, 2])
        for row in range(rows):
            lists[row] = np.arange(length or row % 4, dtype="i4")
        special = {
            "text": np.array(rng.choice([*NAMES, "é", ""], rows).tolist(), h5py.string_dtype()),
            "kind": rng.integers(0, 2, rows).astype(h5py.enum_dtype({"red": 0, "blue": 1}, "i1")),
            "big_endian": rng.random(rows).astype(">f8"),
            "half": rng.random(rows).astype("f2"),
            "tile": np.array([targets[row % 2].ref for row in range(rows)], h5py.ref_dtype),
            "part": np.array([targets[0].regionref[row % 3 : 4] for row in range(rows)], h5py.regionref_dtype),
            "lists": lists,
        }
        columns = as_bytes(plain_columns(rows, rng)) | numpy_columns(rows, rng) | special
        columns = shuffled(sky | some_of(columns, rng), rng)
        options = some_of({"compression": "gzip", "shuffle": True, "chunks": True}, rng)
        if is_compound:
            file.create_dataset("cat", data=records_of(columns), **options)
            return
        group = file.create_group("cat")
        for name, values in columns.items():
            dataset = group.create_dataset(name, values.shape, values.dtype, **options)
            dataset.write_direct(values)


def _plain(value, file):
    if isinstance(value, h5py.RegionReference):
        return file[value][value].tolist()
    if isinstance(value, h5py.Reference):
        return file[value].name
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def read_h5py(path):
    with h5py.File(path) as file:
        table = file["cat"]
        names = table.dtype.names if isinstance(table, h5py.Dataset) else list(table)
        columns = {name: table[name][...] for name in names}
        return {
            name: ((values.dtype, values.dtype.metadata), [_plain(value, file) for value in values])
            for name, values in columns.items()
        }


def write_pyarrow(path, sky, rng):
    rows = len(sky["RA"])
    names = [None if rng.random() < 0.2 else f"{rng.choice(NAMES)} of a long list" for _ in range(rows)]
    view = pyarrow.string_view()
    columns = {
        "view": pyarrow.array(names, view),
        "binary_view": pyarrow.array(names, pyarrow.binary_view()),
        "views": pyarrow.array([[name] * (row % 3) for row, name in enumerate(names)], pyarrow.list_(view)),
        "large": pyarrow.array(names, pyarrow.large_string()),
        "category": pyarrow.array(names).dictionary_encode(),
        "list": pyarrow.array([None if row % 5 == 4 else list(range(row % 3)) for row in range(rows)]),
        "vector": pyarrow.array(rng.random((rows, 3)).tolist(), pyarrow.list_(pyarrow.float32(), 3)),
        "struct": pyarrow.array([{"a": row, "b": name} for row, name in enumerate(names)]),
        "map": pyarrow.array([[("k", row)] for row in range(rows)], pyarrow.map_(pyarrow.string(), pyarrow.int8())),
        "decimal": pyarrow.array([decimal.Decimal(row) / 8 for row in range(rows)], pyarrow.decimal128(12, 3)),
        "time": pyarrow.array(range(rows), pyarrow.timestamp("s")),
        "date": pyarrow.array([datetime.date(2000 + row, 1, 1) for row in range(rows)]),
        "nullable": pyarrow.array([2**62 + row if name else None for row, name in enumerate(names)]),
        "nothing": pyarrow.nulls(rows),
    }
    table = pyarrow.table(shuffled(sky | some_of(columns, rng), rng), metadata={"survey": "ours"})
    options = {"compression": str(rng.choice(["none", "snappy", "zstd"])), "row_group_size": int(rng.choice([25, 999]))}
    options |= some_of({"use_deprecated_int96_timestamps": True, "use_compliant_nested_type": False}, rng)
    pyarrow.parquet.write_table(table, path, **options)


def read_pyarrow(path):
    table = pyarrow.parquet.read_table(path)
    return {field.name: ((field, table.schema.metadata), table[field.name].to_pylist()) for field in table.schema}


def write_numpy(path, sky, rng, saver):
    rows = len(sky["RA"])
    special = {"when": np.arange(rows).astype("M8[D]"), "big_endian": rng.random(rows).astype(">f4")}
    columns = shuffled(sky | some_of(plain_columns(rows, rng) | numpy_columns(rows, rng) | special, rng), rng)
    with open(path, "wb") as file:
        if saver is np.save:
            np.save(file, records_of(columns, align=bool(rng.integers(2))))
        else:
            saver(file, **columns)


def read_numpy(path):
    stored = np.load(path)
    if isinstance(stored, np.ndarray):
        return listed({name: stored[name] for name in stored.dtype.names})
    with stored:
        return listed(stored)


def write_pandas(path, sky, rng, how):
    import pandas

    rows = len(sky["RA"])
    special = {"flag": rng.random(rows) < 0.5, "when": pandas.date_range("2020-01-01", periods=rows)}
    if how != "fixed":
        special |= plain_columns(rows, rng) | {"category": pandas.Categorical(rng.choice(NAMES, rows))}
    indexes = [pandas.RangeIndex(5, 5 + rows), pandas.RangeIndex(rows, name="row"), rng.permutation(rows)]
    frame = pandas.DataFrame(shuffled(sky | some_of(special, rng), rng), index=indexes[rng.integers(3)])
    if how == "parquet":
        frame.to_parquet(path)
    elif how == "csv":
        frame.to_csv(path)
    else:
        has_data_columns = rng.random() < 0.5 and sky["CZ"].dtype != "u8"  # which PyTables cannot index
        frame.to_hdf(path, key="cat", format=how, data_columns=has_data_columns or None)


def read_pandas(path, how):
    import pandas

    readers = {"parquet": pandas.read_parquet, "csv": pandas.read_csv}
    frame = readers.get(how, pandas.read_hdf)(path)
    if how != "csv":
        frame = frame.reset_index()
    return {name: (None if how == "csv" else str(frame[name].dtype), frame[name].tolist()) for name in frame}


WITH_UNITS = {"header_rows": ["name", "unit", "dtype"]}
FORMATS = {
    "astropy FITS": by_astropy("fits", ("masked", "numpy")),
    "astropy HDF5": by_astropy("hdf5", ("masked", "numpy"), path="cat", serialize_meta=True),
    "ECSV": by_astropy("ascii.ecsv", ("masked", "marks", "ecsv")),
    "ECSV with commas": by_astropy("ascii.ecsv", ("masked", "marks", "ecsv"), reading={}, delimiter=","),
    "csv": by_astropy("ascii.csv", ("masked", "marks")),
    "basic": by_astropy("ascii.basic", ("masked", "marks")),
    "commented header": by_astropy("ascii.commented_header"),
    "tab": by_astropy("ascii.tab", ("masked", "marks")),
    "rdb": by_astropy("ascii.rdb"),
    "ipac": by_astropy("ascii.ipac"),
    "mrt": by_astropy("ascii.mrt", ("doubles",)),
    "fixed width": by_astropy("ascii.fixed_width"),
    "fixed width with units": by_astropy("ascii.fixed_width", **WITH_UNITS),
    "fixed width, no bookends": by_astropy("ascii.fixed_width", bookend=False, reading={"guess": False}),
    "fixed width, commas": by_astropy("ascii.fixed_width", delimiter=","),
    "two lines": by_astropy("ascii.fixed_width_two_line"),
    "two lines with units": by_astropy("ascii.fixed_width_two_line", (), **WITH_UNITS),
    "two lines with bars": by_astropy("ascii.fixed_width_two_line", reading={"delimiter": "|"}, delimiter="|"),
    "h5py group": (partial(write_h5py, is_compound=False), read_h5py),
    "h5py compound": (partial(write_h5py, is_compound=True), read_h5py),
    "pyarrow": (write_pyarrow, read_pyarrow),
    "npy": (partial(write_numpy, saver=np.save), read_numpy),
    "npz": (partial(write_numpy, saver=np.savez_compressed), read_numpy),
} | {
    f"pandas {how}": (partial(write_pandas, how=how), partial(read_pandas, how=how))
    for how in ("parquet", "csv", "fixed", "table")
}
