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


def _counted(values: list[str]) -> str:
    counts = Counter(values).most_common()
    named = ", ".join(f"{count} on {value}" for value, count in counts[:HOSTS_NAMED])
    return named + ", ..." * (len(counts) > HOSTS_NAMED)


def _ranks(comm: Comm) -> str:
    return f"{comm.size} in all: {_counted(comm.allgather(socket.gethostname()))}"


def _import_everywhere(names: Collection[str], comm: Comm) -> None:
    """The probes saw only the first rank's host."""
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
    lattice = np.column_stack(np.unravel_index(np.arange(*even_share(SIDE**3, comm)), (SIDE,) * 3))
    phase = lattice @ WAVE * (2 * np.pi / SIDE)
    truth = AMPLITUDE * np.outer(np.sin(phase), WAVE / np.linalg.norm(WAVE))
    cells = solve_transport(lattice + truth, boxsize=SIDE, check_box=False, mpicomm=comm)
    error = max(comm.allgather(float(np.abs(cells.displacement - truth).max(initial=0)))) / AMPLITUDE
    if not error < LATTICE_ERROR:
        raise MakError(
            f"a known displacement came out {error:.0%} wrong. Try MAK_MPI_KERNEL=portable, and report this."
        )
    return (
        f"{SIDE**3} points, with a known displacement found to {error:.1%}; ranks: {_counted(comm.allgather(kernel))}"
    )


def _transform(backend: str, comm: Comm) -> str:
    """The Laplacian of a plane wave is known."""
    from mak_mpi.mesh.fft import DEFAULT_BACKEND
    from mak_mpi.mesh.mesh import Mesh

    mesh = Mesh(SIDE, 2 * np.pi, comm, backend)
    phase = sum(index * harmonic for index, harmonic in zip(np.ogrid[mesh.block], WAVE, strict=True))
    wave = np.cos(phase * (2 * np.pi / SIDE))
    curvature = mesh.backward(mesh.forward(wave) * mesh.k_squared())
    if not all(comm.allgather(np.allclose(curvature, WAVE @ WAVE * wave))):
        raise MakError(f"{backend} gives a wrong transform. Build it again, against this MPI and a working FFTW.")
    return f"{backend}{', the default,' * (backend == DEFAULT_BACKEND)} transforms a {SIDE}^3 mesh rightly"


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
    """As results are written. Each rank has a whole block, so that each of them writes."""
    from mak_mpi.io.outputs.blocks import BLOCK_BYTES
    from mak_mpi.io.outputs.hdf5_output import write_hdf5

    on_root(comm, lambda: _try_creating(folder))
    path = folder / on_root(comm, lambda: f"doctor-{secrets.token_hex(8)}.h5")
    try:
        write_hdf5(path, "doctor", comm, False, {}, {"block": [np.full(BLOCK_BYTES, comm.rank % 251 + 1, np.uint8)]})
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                path.unlink()
    return f"every rank wrote 1 MiB into {folder.resolve()}, and it read back whole"


def run_trials(usable: Collection[str], folder: Path, comm: Comm, report: Report) -> None:
    """Collective. `usable` names the libraries that load."""
    report.ok("ranks", _ranks(comm))
    trials: list[tuple[str, tuple[str, ...], Callable[[Comm], str]]] = [
        ("solve", ("kernels", "petsc4py"), _solve),
        ("FFT", ("kernels", "mpi4py-fft"), partial(_transform, "mpi4py-fft")),
        ("write", ("kernels", "h5py"), partial(_write, folder)),
    ]
    if "pfft-python" in usable:
        trials.insert(2, ("FFT", ("kernels", "pfft-python"), partial(_transform, "pfft")))
    for subject, needs, trial in trials:
        if lacking := [name for name in needs if name not in usable]:
            report.note(subject, f"not tried, for lack of {' and '.join(lacking)}")
            continue
        try:
            _import_everywhere(needs, comm)
            report.ok(subject, trial(comm))
        except MakError as error:
            report.fail(subject, str(error))
