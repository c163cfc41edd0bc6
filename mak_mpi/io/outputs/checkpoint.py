"""Checkpoints: psi after the last Newton step, in the sites' global order, which any number of ranks can read."""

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
from mak_mpi.parallel.report import Timings, log
from mak_mpi.points import seeded


def checkpoint_beside(output: Path) -> Path:
    return output.parent / f"{output.name}.checkpoint"


def row_hashes(state: np.ndarray, columns: Iterable[np.ndarray]) -> np.ndarray:
    """Mixes each row's float64 values into its starting state."""
    for column in columns:
        state = seeded.scramble(seeded.scramble(state) ^ column.view(np.uint64))
    return state


def fingerprint(positions: np.ndarray, masses: np.ndarray | None, settings: Any, comm: Comm) -> str:
    """Collective. A hash of the rows, in order, and of the settings that shape the problem."""
    offset, total = offset_and_total(len(positions), comm)
    numbers = np.arange(offset, offset + len(positions), dtype=np.uint64)
    state = row_hashes(numbers, [*positions.T, *([] if masses is None else [masses])])
    return f"{total}-{comm.allreduce(int(state.sum())) % 2**64:016x}-{zlib.crc32(json.dumps(settings).encode()):08x}"


class Checkpoint:
    """All methods are collective. Once `stop()` is true on any rank, the next `save` ends an unsolved run."""

    def __init__(self, path: Path, identity: str, stop: Callable[[], bool] | None, comm: Comm, clock: Timings) -> None:
        self._path, self._identity, self._stop, self._comm, self._clock = path, identity, stop, comm, clock
        self._solved = False
        on_root(comm, lambda: require_writable(path, overwrite=True))

    def remove(self) -> None:
        on_root(self._comm, lambda: remove(self._path))

    def load(self, starts: np.ndarray) -> tuple[np.ndarray, dict[str, int]] | None:
        if not on_root(self._comm, self._path.exists):
            return None
        require_intact(self._path, self._comm)
        with fail_together(self._comm), open_stored(self._path, "checkpoint") as file:
            if file.attrs["fingerprint"] != self._identity or len(file["psi"]) != starts[-1]:
                raise InputError(
                    f"{self._path} is from a different input or different settings. "
                    "Repeat the command that wrote it, or remove it to start afresh."
                )
            psi, counts = file["psi"][starts[self._comm.rank] : starts[self._comm.rank + 1]], file.attrs["counts"]
            if not np.isfinite(psi).all():
                raise ValueError("its psi is not finite")
        log(self._comm, f"resuming from {self._path}, after step {json.loads(counts)['newton_steps']}")
        return psi, json.loads(counts)

    def save(self, psi: np.ndarray, counts: dict[str, int], solved: bool) -> None:
        with self._clock.phase("checkpoints"):
            attributes = {"fingerprint": self._identity, "counts": json.dumps(counts)}
            write_hdf5(self._path, "checkpoint", self._comm, True, attributes, {"psi": [psi]})
        self._solved = solved
        if not solved and self._comm.allreduce(bool(self._stop and self._stop())):
            raise CheckpointedExit(
                f"stopped after step {counts['newton_steps']}, which is saved in {self._path}. "
                "Run the same command with --resume to continue."
            )

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Not collective. A failure after the solve says where the solution is."""
        try:
            yield
        except MakError as error:
            if not self._solved:
                raise
            raise type(error)(f"{error} The solve is kept in {self._path}: --resume goes on from there.") from error
