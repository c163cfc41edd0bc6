"""What the doctor tries on all ranks. Each trial imports what it needs, so it can run when others cannot."""

import secrets
import socket
import tempfile
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.doctor.libraries import LIBRARIES
from mak_mpi.doctor.report import Report
from mak_mpi.errors import MakError
from mak_mpi.parallel.collective import Comm, even_share, fail_together, on_root

SIDE = 16  # of the lattice and the mesh, in a box of that size
WAVE = np.array([1, 2, 1])  # oblique, so that the cells are no cubes
AMPLITUDE = 0.1
LATTICE_ERROR = 0.1  # of the amplitude, for so coarse a lattice
HOSTS_NAMED = 4
MARKS = 251  # each rank fills its block with one of so many bytes, none of which is 0


class _Trial(NamedTuple):
    """`run` is collective. It returns what to report, or raises a MakError."""

    subject: str
    needs: tuple[str, ...]  # the names of libraries
    run: Callable[[Comm], str]


def _counted(values: list[str]) -> str:
    """Such as "3 on a, 1 on b", for the commonest values."""
    counts = Counter(values).most_common()
    parts = [f"{count} on {value}" for value, count in counts[:HOSTS_NAMED]]
    if len(counts) > HOSTS_NAMED:
        parts.append("...")
    return ", ".join(parts)


def _ranks(comm: Comm) -> str:
    hosts = comm.allgather(socket.gethostname())
    return f"{comm.size} in all: {_counted(hosts)}"


def _import_everywhere(names: Collection[str], comm: Comm) -> None:
    """Collective. Load these libraries on every rank, since the probes saw only the first one's host."""
    with fail_together(comm):
        for library in LIBRARIES:
            try:
                if library.name in names:
                    import_module(library.module)
            except Exception as error:
                place = f"rank {comm.rank}, on {socket.gethostname()}"
                remedy = "Give every host the same environment and files."
                raise MakError(f"{library.name} does not load for {place} ({error}). {remedy}") from error


def _solve(comm: Comm) -> str:
    """A plane wave moves a lattice along a gradient, so the transport must find that same displacement."""
    from mak_mpi._kernels import instruction_set
    from mak_mpi.transport.solver import solve_transport

    with fail_together(comm):
        kernel = instruction_set()
    start, stop = even_share(SIDE**3, comm)
    lattice = np.column_stack(np.unravel_index(np.arange(start, stop), (SIDE, SIDE, SIDE)))
    phase = lattice @ WAVE * (2 * np.pi / SIDE)
    truth = AMPLITUDE * np.outer(np.sin(phase), WAVE / np.linalg.norm(WAVE))
    cells = solve_transport(lattice + truth, boxsize=SIDE, check_box=False, mpicomm=comm)
    worst_here = float(np.abs(cells.displacement - truth).max(initial=0))
    error = max(comm.allgather(worst_here)) / AMPLITUDE
    if not error < LATTICE_ERROR:
        raise MakError(
            f"a known displacement came out {error:.0%} wrong. Try MAK_MPI_KERNEL=portable, and report this."
        )
    kernels = _counted(comm.allgather(kernel))
    return f"{SIDE**3} points, with a known displacement found to {error:.1%}; ranks: {kernels}"


def _transform(backend: str, comm: Comm) -> str:
    """The Laplacian of a plane wave is known."""
    from mak_mpi.mesh.fft import DEFAULT_BACKEND
    from mak_mpi.mesh.mesh import Mesh

    mesh = Mesh(SIDE, 2 * np.pi, comm, backend)
    phase = sum(index * harmonic for index, harmonic in zip(np.ogrid[mesh.block], WAVE, strict=True))
    wave = np.cos(phase * (2 * np.pi / SIDE))
    curvature = mesh.backward(mesh.forward(wave) * mesh.k_squared())
    is_right_here = np.allclose(curvature, WAVE @ WAVE * wave)
    if not all(comm.allgather(is_right_here)):
        raise MakError(f"{backend} gives a wrong transform. Build it again, against this MPI and a working FFTW.")
    subject = backend
    if backend == DEFAULT_BACKEND:
        subject += ", the default,"
    return f"{subject} transforms a {SIDE}^3 mesh rightly"


def _try_creating(folder: Path) -> None:
    """Permissions do not tell the whole story, least of all for root."""
    if not folder.is_dir():
        raise MakError(f"{folder} is not a folder. Create it first, or give another with -o.")
    try:
        tempfile.NamedTemporaryFile(dir=folder).close()
    except OSError as error:
        cause = f"the folder {folder} cannot be written to ({error.strerror})"
        raise MakError(f"{cause}. Check its permissions, or give another with -o.") from error


def _write(folder: Path, comm: Comm) -> str:
    """Write a file as results are written. Each rank has a whole block, so that each of them writes."""
    from mak_mpi.io.outputs.blocks import BLOCK_BYTES
    from mak_mpi.io.outputs.hdf5_output import write_hdf5

    on_root(comm, lambda: _try_creating(folder))
    path = folder / on_root(comm, lambda: f"doctor-{secrets.token_hex(8)}.h5")
    block = np.full(BLOCK_BYTES, comm.rank % MARKS + 1, np.uint8)
    try:
        write_hdf5(path, "doctor", comm, False, {}, {"block": [block]})
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                path.unlink()
    return f"every rank wrote 1 MiB into {folder.resolve()}, and it read back whole"


def run_trials(usable: Collection[str], folder: Path, comm: Comm, report: Report) -> None:
    """Collective. Report on a solve, the transforms and a write. `usable` names the libraries that load."""
    report.ok("ranks", _ranks(comm))
    trials = [
        _Trial("solve", ("kernels", "petsc4py"), _solve),
        _Trial("FFT", ("kernels", "mpi4py-fft"), partial(_transform, "mpi4py-fft")),
    ]
    if "pfft-python" in usable:
        trials.append(_Trial("FFT", ("kernels", "pfft-python"), partial(_transform, "pfft")))
    trials.append(_Trial("write", ("kernels", "h5py"), partial(_write, folder)))
    for trial in trials:
        lacking = [name for name in trial.needs if name not in usable]
        if lacking:
            report.note(trial.subject, f"not tried, for lack of {' and '.join(lacking)}")
            continue
        try:
            _import_everywhere(trial.needs, comm)
            report.ok(trial.subject, trial.run(comm))
        except MakError as error:
            report.fail(trial.subject, str(error))
