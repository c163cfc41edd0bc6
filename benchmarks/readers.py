"""Times the readers on ten times the rows, and measures the memory that each rank needs for its share.

python benchmarks/readers.py --rows 1000000 10000000 --ranks 1 4

Each read is a job of its own, on files in the page cache. The sizes take turns, and the figures are medians.
"""

import argparse
import json
import math
import struct
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import h5py
import numpy as np
from measure import Bench, Row, markdown, shared_arguments, timed

BOX = 1000.0  # Mpc/h
ROWS_PER_GROUP = 1 << 20
ROWS_PER_PIECE = 20_000
WARM_UP_ROWS = 20_000
MPC_IN_CM = 3.085678e24
TIPSY_MASS_SCALE = 0.2  # Tipsy's masses add up to Omega_m, which this makes 0.3


def _random_rows(count: int, step: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions as fractions of the box, and masses."""
    rng = np.random.default_rng(count)
    for first in range(0, count, step):
        size = min(step, count - first)
        yield rng.random((size, 3), np.float32), 1 + rng.random(size, np.float32)


def write_parquet(path: Path, count: int) -> None:
    import pyarrow
    import pyarrow.parquet

    schema = pyarrow.schema([(name, pyarrow.float32()) for name in ("x", "y", "z", "mass")])
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for positions, masses in _random_rows(count, ROWS_PER_GROUP):
            writer.write_table(pyarrow.table([*(positions.T * BOX), masses], schema=schema))


def write_tipsy(path: Path, count: int) -> None:
    with open(path, "wb") as file:
        # The scale factor, all particles, dimensions, then gas, dark matter and stars, and padding.
        file.write(struct.pack(">d6i", 1.0, count, 3, 0, count, 0, 0))
        for positions, masses in _random_rows(count, ROWS_PER_GROUP):
            rest = np.zeros((len(masses), 5))  # the velocity, the softening and the potential
            np.column_stack([TIPSY_MASS_SCALE * masses / count, positions - 0.5, rest]).astype(">f4").tofile(file)


def write_subfind(path: Path, count: int) -> None:
    path.mkdir()
    header = {"BoxSize": BOX, "Redshift": 0.0, "UnitLength_in_cm": MPC_IN_CM, "Ngroups_Total": count}
    header["NumFiles"] = math.ceil(count / ROWS_PER_PIECE)
    for number, (positions, masses) in enumerate(_random_rows(count, ROWS_PER_PIECE)):
        with h5py.File(path / f"fof_subhalo_tab_000.{number}.hdf5", "w") as file:
            file.create_group("Header").attrs.update(header | {"Ngroups_ThisFile": len(masses)})
            file["Group/GroupPos"] = positions * BOX
            file["Group/GroupMass"] = masses


WRITERS = {"Parquet": write_parquet, "Tipsy": write_tipsy, "Subfind": write_subfind}


def read_once(path: Path, small: Path) -> None:
    """On every rank. The small file loads the format's libraries first."""
    from mpi4py import MPI

    from mak_mpi import read_catalog
    from mak_mpi.parallel.peak import peak_memory_bytes

    comm = MPI.COMM_WORLD
    read_catalog(small, boxsize=BOX)
    before = peak_memory_bytes()
    start = time.perf_counter()
    rows = comm.allreduce(len(read_catalog(path, boxsize=BOX).ids))
    seconds = time.perf_counter() - start
    added = comm.allreduce(peak_memory_bytes() - before, MPI.MAX)
    if comm.rank == 0:
        print(json.dumps({"rows": rows, "seconds": seconds, "bytes": added}))


def _input(bench: Bench, name: str, count: int) -> Path:
    path = bench.folder / f"{name}-{count}"
    if not path.exists():
        unfinished = path.with_suffix(f".{time.time_ns()}")
        with ProcessPoolExecutor(1) as other:  # the jobs would inherit this process's peak memory
            other.submit(WRITERS[name], unfinished, count).result()
        unfinished.rename(path)
    return path


def measure_format(bench: Bench, name: str, counts: list[int], ranks: int, repeats: int) -> list[Row]:
    small = _input(bench, name, WARM_UP_ROWS)
    commands = [[*bench.python(ranks), __file__, "read", _input(bench, name, count), small] for count in counts]
    turns = [[json.loads(timed(command).output) for command in commands] for _ in range(repeats)]
    return [
        {
            "format": name,
            "rows": runs[0]["rows"],
            "ranks": ranks,
            "seconds": median(run["seconds"] for run in runs),
            "MB added on the largest rank": median(run["bytes"] for run in runs) / 1e6,
        }
        for runs in zip(*turns, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 10**7], help="the sizes of the files")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4], help="the counts of ranks to read on")
    parser.add_argument("--repeats", type=int, default=3, help="of each read")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    rows = []
    for name in WRITERS:
        for ranks in arguments.ranks:
            rows += measure_format(bench, name, arguments.rows, ranks, arguments.repeats)
    print(markdown("Reading positions and masses", rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["read"]:  # as one of its own jobs
        read_once(*map(Path, sys.argv[2:]))
    else:
        main()
