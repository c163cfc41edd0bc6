"""Checkpoints: the cells' weights psi after the last Newton step.

They are stored in the sites' global order, so that any number of ranks can read them. A checkpoint also holds the
*fingerprint* of its problem, and resumes no other. Stored checkpoints depend on every bit of how that is computed.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import CheckpointedExit, InputError, MakError
from mak_mpi.io.outputs.atomic import remove, require_writable
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.outputs.reading import open_stored
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root
from mak_mpi.parallel.report import Timings, log, warn
from mak_mpi.points import seeded

_KIND = "checkpoint"


def checkpoint_beside(output: Path) -> Path:
    return output.parent / f"{output.name}.checkpoint"


def row_hashes(state: np.ndarray, columns: Iterable[np.ndarray]) -> np.ndarray:
    """Mixes each row's float64 values into its starting state."""
    for column in columns:
        state = seeded.scramble(seeded.scramble(state) ^ column.view(np.uint64))
    return state


def box_fingerprint(positions: np.ndarray, masses: np.ndarray | None, settings: Any, comm: Comm) -> str:
    """Collective. A hash of the rows, in order, and of the settings that shape the problem."""
    offset, total = offset_and_total(len(positions), comm)
    row_numbers = np.arange(offset, offset + len(positions), dtype=np.uint64)
    columns = list(positions.T)
    if masses is not None:
        columns.append(masses)
    own_hash = int(row_hashes(row_numbers, columns).sum())
    rows_hash = comm.allreduce(own_hash) % 2**64  # a sum is the same however the rows are shared out
    settings_hash = zlib.crc32(json.dumps(settings).encode())
    return f"{total}-{rows_hash:016x}-{settings_hash:08x}"


def stored_fingerprint(path: Path, comm: Comm) -> str | None:
    """Collective. That of the checkpoint at this path, which must be intact, or None if there is no file."""
    if not on_root(comm, path.exists):
        return None
    require_intact(path, comm)

    def read() -> str:
        with open_stored(path, _KIND) as file:
            return str(file.attrs["fingerprint"])

    return on_root(comm, read)


class Checkpoint:
    """The checkpoint of one problem. Its constructor and methods are collective, except for `guarding`.

    Once `stop()` is true on any rank, the next `save` ends a run that is not yet solved. `is_outdated` tells from
    another fingerprint whether its file is of this input, but of a problem that has since been corrected.
    """

    def __init__(
        self,
        path: Path,
        fingerprint: str,
        stop: Callable[[], bool] | None,
        comm: Comm,
        clock: Timings,
        is_outdated: Callable[[str], bool] | None = None,
    ) -> None:
        self._is_outdated = is_outdated
        self._path = path
        self._fingerprint = fingerprint
        self._stop = stop
        self._comm = comm
        self._clock = clock
        self._solved = False
        on_root(comm, lambda: require_writable(path, overwrite=True))

    def remove(self) -> None:
        on_root(self._comm, lambda: remove(self._path))

    def load(self, starts: np.ndarray) -> tuple[np.ndarray, dict[str, int]] | None:
        """This rank's psi and the solver's counts, or None if there is no file.

        Rank r has the sites from starts[r] to starts[r + 1].
        """
        stored = stored_fingerprint(self._path, self._comm)
        if stored is None:
            return None
        if self._is_outdated is not None and self._is_outdated(stored):
            warn(self._comm, f"{self._path} is from before this survey's selection was corrected. Solving afresh.")
            return None
        rank = self._comm.rank
        site_count = starts[-1]
        with fail_together(self._comm), open_stored(self._path, _KIND) as file:
            if file.attrs["fingerprint"] != self._fingerprint or len(file["psi"]) != site_count:
                raise InputError(
                    f"{self._path} is from a different input or different settings. "
                    "Repeat the command that wrote it, or remove it to start afresh."
                )
            psi = file["psi"][starts[rank] : starts[rank + 1]]
            stored_counts = file.attrs["counts"]
            if not np.isfinite(psi).all():
                raise ValueError("its psi is not finite")
        counts = json.loads(stored_counts)
        log(self._comm, f"resuming from {self._path}, after step {counts['newton_steps']}")
        return psi, counts

    def _is_asked_to_stop(self) -> bool:
        is_asked_here = self._stop is not None and bool(self._stop())
        return self._comm.allreduce(is_asked_here) > 0

    def save(self, psi: np.ndarray, counts: dict[str, int], solved: bool) -> None:
        with self._clock.phase("checkpoints"):
            attributes = {"fingerprint": self._fingerprint, "counts": json.dumps(counts)}
            write_hdf5(self._path, _KIND, self._comm, overwrite=True, attributes=attributes, rows={"psi": [psi]})
        self._solved = solved
        if not solved and self._is_asked_to_stop():
            raise CheckpointedExit(
                f"stopped after step {counts['newton_steps']}, which is saved in {self._path}. "
                "Run the same command with --resume to continue."
            )

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """If the block fails after the solve, its message also says where the solution is kept."""
        try:
            yield
        except MakError as error:
            if not self._solved:
                raise
            raise type(error)(f"{error} The solve is kept in {self._path}: --resume goes on from there.") from error
