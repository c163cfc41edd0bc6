"""FITS tables."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module, require_bytes
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import Array, table_source, take_metadata


def recognises(probe: Probe) -> bool:
    return probe.head.startswith(b"SIMPLE  =")


@contextmanager
def _open_fits(path: Path, extension: int) -> Iterator[dict[str, Array]]:
    with optional_module("astropy.io.fits", "fits", path).open(path, memmap=True) as file:
        table = file[extension].data

        def rows(name: str, start: int, stop: int) -> np.ndarray:
            return np.array(table[start:stop][name])

        samples = {name: rows(name, 0, 1) for name in table.names}
        yield {
            name: Array((len(table), *one.shape[1:]), one.dtype, partial(rows, name), table.columns[name].unit or "")
            for name, one in samples.items()
        }


def describe(path: Path, selection: ReadOptions) -> Source:
    fits = optional_module("astropy.io.fits", "fits", path)
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # what matters among them is checked here
        file = stack.enter_context(fits.open(path, memmap=True))
        tables = [n for n, unit in enumerate(file) if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        chosen = [n for n in tables if selection.dataset is None or selection.dataset.upper() in (str(n), file[n].name)]
        if len(chosen) != 1:
            listing = ", ".join(file[n].name or str(n) for n in tables) or "none"
            raise InputError(f"cannot tell which table of {path} to read (it has: {listing}). Choose with --dataset.")
        table = file[chosen[0]]
        require_bytes(path, table.fileinfo()["datLoc"] + table.header["NAXIS1"] * table.header["NAXIS2"])
        header = {**file[0].header, **table.header}
    source = table_source("FITS", {path: partial(_open_fits, path, chosen[0])}, selection)
    source.honours.add("dataset")
    take_metadata(source, header)
    return source
