"""Whether each library loads, and whether they all use one MPI."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from mak_mpi.doctor.probe import MARKER, Facts
from mak_mpi.doctor.report import Report
from mak_mpi.parallel.tasks import LAUNCHER_REMEDY

PATIENCE = 120  # seconds for one import, on a slow shared file system
LONGEST_CAUSE = 400  # characters
MOST_PROBES_AT_ONCE = 4


@dataclass(frozen=True)
class Library:
    """A library, the module that proves it to work, and the remedies. An optional one says what it is `needed_for`."""

    name: str
    module: str
    if_missing: str
    if_broken: str
    needed_for: str = ""

    @property
    def is_optional(self) -> bool:
        return bool(self.needed_for)


def _from_pip(name: str, module: str, needed_for: str = "") -> Library:
    # A plain install could take a wheel from pip's cache that was built for another NumPy.
    reinstall = f"Run pip install --force-reinstall --no-deps --no-cache-dir {name}."
    return Library(name, module, f"Run pip install {name}.", reinstall, needed_for)


_ACTIVATE = "Activate the environment that has it (in a checkout, '. .venv/bin/activate'), or see docs/installing.md."
_COMPILE = "Run 'make setup' in the checkout, or install mak_mpi again with pip."
MPI4PY = Library("mpi4py", "mpi4py", _ACTIVATE, "Load the module of the MPI that it was built with, or build it again.")
LIBRARIES = (
    MPI4PY,
    Library("numpy", "numpy", _ACTIVATE, "Install it again; in a checkout, run 'make clean' and 'make demo'."),
    Library("petsc4py", "petsc4py", _ACTIVATE, "Point PETSC_DIR at its PETSc, or build it again for this NumPy."),
    Library("kernels", "mak_mpi._kernels", _COMPILE, _COMPILE),
    _from_pip("scipy", "scipy.interpolate"),
    _from_pip("h5py", "h5py"),
    _from_pip("mpi4py-fft", "mpi4py_fft"),
    _from_pip("matplotlib", "matplotlib.figure"),
    _from_pip("astropy", "astropy.io.fits"),
    _from_pip("PyYAML", "yaml"),  # which astropy brings, and the metadata of its tables needs
    _from_pip("pfft-python", "pfft", "--fft pfft"),
    _from_pip("astropy-healpix", "astropy_healpix", "masks"),
    _from_pip("pyarrow", "pyarrow.parquet", "Parquet"),
    _from_pip("hdf5plugin", "hdf5plugin", "compressed HDF5"),
    _from_pip("blosc", "blosc", "Abacus"),
)


def probe(library: Library) -> Facts:
    """What a new Python finds when it imports the library."""
    command = [sys.executable, "-m", "mak_mpi.doctor.probe", library.module]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=PATIENCE
        )
    except subprocess.TimeoutExpired:
        return {"error": f"its import had not ended after {PATIENCE} s"}
    for line in child.stdout.splitlines():
        if line.startswith(MARKER):
            return json.loads(line.removeprefix(MARKER))
    was_signalled = child.returncode < 0
    ending = signal.strsignal(-child.returncode) if was_signalled else f"status {child.returncode}"
    last_words = child.stderr[-LONGEST_CAUSE // 2 :]
    return {"error": f"its import ended Python ({ending}) {last_words}"}


def loads(facts: Facts) -> bool:
    return "version" in facts


def _fault(library: Library, facts: Facts, reference: Facts) -> str | None:
    """Why the library cannot be used, with the remedy, or None if it can. `reference` is mpi4py's facts."""
    if "missing" in facts:
        return f"is not installed for {sys.executable}. {library.if_missing}"
    if "error" in facts:
        one_line = " ".join(facts["error"].split())
        cause = one_line[:LONGEST_CAUSE].rstrip(".")
        return f"does not load: {cause}. {library.if_broken}"
    if facts.get("scalar", "float64") != "float64":
        return f"computes in {facts['scalar']}, not real double precision. Point PETSC_DIR at a build that does."
    both_use_mpi = "mpi_file" in facts and "mpi_file" in reference
    if both_use_mpi and facts["mpi_file"] != reference["mpi_file"]:
        return f"uses {_mpi_of(facts)}, but mpi4py uses {_mpi_of(reference)}. Build both against one MPI."
    return None


def _mpi_of(facts: Facts) -> str:
    return f"{facts['mpi']} ({facts['mpi_file']})"


def _description(library: Library, facts: Facts) -> str:
    parts = [facts["version"]]
    if "details" in facts:
        parts.append(facts["details"])
    if "mpi" in facts:
        parts.append(f"built with {_mpi_of(facts)}")
    if library.is_optional:
        parts.append(f"for {library.needed_for}")
    return ", ".join(parts)


def check_libraries(report: Report) -> dict[str, Facts]:
    """Report on every library, and return the facts of those that can be used, by name."""
    usable: dict[str, Facts] = {}
    with ThreadPoolExecutor(min(MOST_PROBES_AT_ONCE, os.cpu_count() or 1)) as pool:
        for library, facts in zip(LIBRARIES, pool.map(probe, LIBRARIES), strict=True):
            fault = _fault(library, facts, reference=usable.get(MPI4PY.name, {}))
            if fault is None:
                usable[library.name] = facts
                report.ok(library.name, _description(library, facts))
            elif library.is_optional and "missing" in facts:
                report.note(library.name, f"not installed; for {library.needed_for}, run pip install {library.name}")
            else:
                report.fail(library.name, fault)
    return usable


def check_mpirun(mpi: str, report: Report) -> None:
    """For a run without a launcher. A stray mpirun is only a warning, as the user may start jobs with srun."""
    path = shutil.which("mpirun")
    if path is None:
        report.note("mpirun", "none is on the path; for several ranks, load your MPI's module or use srun")
        return
    try:
        said = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=PATIENCE).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        report.warn("mpirun", f"{path} does not run ({error}). {LAUNCHER_REMEDY}")
        return
    is_open_mpi = "Open MPI" in said or "OpenRTE" in said
    is_hydra = "HYDRA" in said or "Intel(R) MPI" in said
    if (is_open_mpi and "MPICH" in mpi) or (is_hydra and "Open MPI" in mpi):
        report.warn("mpirun", f"{path} is from another MPI than {mpi}, which mpi4py loads. {LAUNCHER_REMEDY}")
    else:
        report.ok("mpirun", f"{path}; run doctor under it too, to check several ranks")
