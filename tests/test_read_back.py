"""A copy reads back in the library that wrote the input, with new coordinates and every other column intact."""

import os

import numpy as np
import pytest
from mpi4py import MPI
from rewriting import COORDINATES, FORMATS, coordinates, rewrite

from mak_mpi.io.tables import table as table_layer
from mak_mpi.io.tables import text
from mak_mpi.parallel.collective import on_root

SEEDS = int(os.environ.get("MAK_MPI_READ_BACK_SEEDS", 5))
ROWS = 60


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 22)
    monkeypatch.setattr(text, "BATCH_BYTES", 1500)
    monkeypatch.setattr(text, "SMALLEST_BATCH_BYTES", 500)


def check_copy(name, seed, folder, comm):
    if name.startswith("pandas"):
        pytest.importorskip("pandas")
    if name in ("pandas fixed", "pandas table"):
        pytest.importorskip("tables")
    write, read = FORMATS[name]
    rng = np.random.default_rng([seed, *name.encode()])
    sky = coordinates(ROWS, rng)
    shifted = {key: values + rng.normal(size=ROWS) * (300 if key == "CZ" else 1) for key, values in sky.items()}
    keep = rng.random(ROWS) < rng.choice([0.5, 1])
    source = folder / f"in{seed}"
    target = folder / f"out{seed}"
    on_root(comm, lambda: write(source, sky, rng))
    as_read = rewrite(source, target, keep, shifted, comm)
    if comm.rank > 0:
        return

    before = read(source)
    after = read(target)
    assert list(after) == list(before)
    for column, (old_type, old_rows) in before.items():
        new_type, new_rows = after[column]
        assert new_type == old_type, column
        if column not in COORDINATES:
            np.testing.assert_equal(new_rows, [row for row, kept in zip(old_rows, keep, strict=True) if kept], column)
            continue
        np.testing.assert_allclose(as_read[column], old_rows, rtol=2e-7)
        expected = shifted[column][keep]
        if isinstance(new_rows[0], int):
            expected = np.rint(expected)
        np.testing.assert_allclose(new_rows, expected, rtol=2e-7 if sky[column].dtype == "f4" else 0, atol=1e-9)


@pytest.mark.filterwarnings("error::mak_mpi.InputWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_random_catalogues_read_back(name, tmp_path):
    for seed in range(1, SEEDS + 1):
        check_copy(name, seed, tmp_path, MPI.COMM_SELF)


@pytest.mark.parametrize("name", ["ECSV", "two lines", "ipac", "h5py group", "h5py compound", "pyarrow"])
def test_they_do_when_ranks_share_the_rows(name, comm, common_path):
    check_copy(name, 0, common_path, comm)
