"""Each test damages the installation in one way, for one process, and reads what `doctor` says."""

import re
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import run_cli, run_python

from mak_mpi._kernels import instruction_set
from mak_mpi.doctor.libraries import LIBRARIES, _fault, check_mpirun
from mak_mpi.doctor.report import Report
from mak_mpi.parallel.launcher import mpi_library


class Finding(NamedTuple):
    status: str
    text: str


def findings(output):
    """Maps each subject to its finding."""
    lines = re.sub(r"\n {10,}", " ", output).splitlines()
    matches = (re.match(r"(?P<status>ok|-|warn|FAIL) +(?P<subject>\S+) +(?P<text>.*)", line) for line in lines)
    return {match["subject"]: Finding(match["status"], match["text"]) for match in matches if match}


def failures(done):
    return {subject: text for subject, (status, text) in findings(done.stdout).items() if status == "FAIL"}


def starting_with(folder, code):
    """The environment in which every Python runs `code` first."""
    (folder / "sitecustomize.py").write_text(f"import os, sys\n{code}\n")
    return {"PYTHONPATH": str(folder)}


@pytest.mark.launches
def test_a_sound_installation_is_described_and_leaves_no_file(tmp_path):
    from petsc4py import PETSc

    said = findings(run_cli("doctor", "-o", tmp_path, ranks=3).stdout)
    assert all(said[subject].status == "ok" for subject in ("solve", "FFT", "write"))
    assert said["ranks"].text.startswith("3 in all: 3 on ")
    assert instruction_set() in said["kernels"].text
    assert np.__version__ in said["numpy"].text
    assert h5py.version.hdf5_version in said["h5py"].text
    assert f"{8 * PETSc.IntType().itemsize}-bit indices" in said["petsc4py"].text
    assert MPI.get_vendor()[0] in said["mpi4py"].text
    assert mpi_library() in said["petsc4py"].text
    assert not list(tmp_path.iterdir())


@pytest.mark.launches
def test_missing_libraries_fail_every_rank_with_one_report_unless_they_are_optional(tmp_path):
    missing = ["petsc4py", "astropy", "astropy_healpix", "pyarrow"]
    hidden = starting_with(tmp_path, f"sys.modules.update(dict.fromkeys({missing}))")
    done = run_cli("doctor", "-o", tmp_path, env=hidden, ranks=2, check=False)
    assert done.returncode == 1
    assert list(failures(done)) == ["petsc4py", "astropy"]
    assert done.stdout.count("Failed:") == 1
    assert "is not installed" in failures(done)["petsc4py"]
    assert "Activate" in failures(done)["petsc4py"]
    assert "Run pip install astropy." in failures(done)["astropy"]
    said = findings(done.stdout)
    assert said["pyarrow"] == ("-", "not installed; for Parquet, run pip install pyarrow")
    assert said["solve"].status == "-"
    assert said["write"].status == "ok"


def test_imports_that_crash_or_raise_are_findings(tmp_path):
    (tmp_path / "numpy.py").write_text("import os\nos.abort()\n")
    (tmp_path / "mpi4py.py").write_text("raise ImportError('libmpi.so.40: cannot open shared object file')\n")
    broken = {"PYTHONPATH": str(tmp_path)}
    done = run_cli("doctor", env=broken, check=False)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "ended Python (Abort" in failures(done)["numpy"]
    assert "libmpi.so.40" in failures(done)["mpi4py"]
    other = run_cli("info", "any.txt", env=broken, check=False)
    assert other.returncode == 1
    assert "libmpi.so.40" in other.stderr
    assert "mak_mpi doctor" in other.stderr


def test_a_wrong_launcher_is_named():
    done = run_cli("doctor", "-q", env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, check=False)
    assert done.returncode == 1
    assert list(findings(done.stdout)) == ["launcher"]
    assert all(part in failures(done)["launcher"] for part in ("srun started 4 tasks", mpi_library(), "--mpi=pmix"))


def starting_mpi_by(folder, statement):
    """Probes load MPI without starting it, and are left alone."""
    code = f"""
import time
class Finder:
    def find_spec(self, name, *_):
        if name == "mpi4py.MPI" and sys.modules["mpi4py"].rc.initialize:
            {statement}
sys.meta_path.insert(0, Finder())
"""
    return starting_with(folder, code)


@pytest.mark.launches
def test_an_mpi_that_aborts_under_its_launcher_is_named(tmp_path):
    """MPICH does so under Open MPI's mpirun, which then ends every task."""
    done = run_cli("doctor", env=starting_mpi_by(tmp_path, "os._exit(16)"), ranks=2, check=False)
    assert done.returncode == 1
    assert list(failures(done)) == ["launcher"]
    assert all(part in failures(done)["launcher"] for part in ("started 2 tasks", mpi_library(), "ended the process"))


def test_an_mpi_that_never_starts_is_given_up(tmp_path):
    code = "from mak_mpi.doctor.guard import run_with_mpi; run_with_mpi(int, patience=0.2)"
    done = run_python("-c", code, env=starting_mpi_by(tmp_path, "time.sleep(999)"), check=False)
    assert "did not start in 0.2 s" in done.stderr


def test_a_folder_that_cannot_be_written_is_named():
    done = run_cli("doctor", "-o", "/proc", check=False)  # not even root may create a file there
    assert done.returncode == 1
    assert list(failures(done)) == ["write"]
    assert "/proc" in failures(done)["write"]
    assert "give another with -o" in failures(done)["write"]


@pytest.mark.parametrize(
    ("banner", "mpi", "status"),
    [
        ("mpirun (Open MPI) 4.1.4", "MPICH Version: 4.2.0", "warn"),
        ("HYDRA build details:", "Open MPI v5.0.3", "warn"),
        ("HYDRA build details:", "MPICH Version: 4.2.0", "ok"),
    ],
)
def test_an_mpirun_of_another_mpi_is_noticed(banner, mpi, status, tmp_path, monkeypatch, capsys):
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    check_mpirun(mpi, Report(speaks=True, quiet=False))
    assert findings(capsys.readouterr().out)["mpirun"].status == status


def test_a_petsc_that_does_not_suit_is_a_fault():
    petsc4py = next(library for library in LIBRARIES if library.name == "petsc4py")
    ours = {"version": "4", "mpi": "Open MPI v4.1.4", "mpi_file": "/a/libmpi.so"}
    assert _fault(petsc4py, ours | {"scalar": "float64"}, ours) is None
    assert "complex128" in _fault(petsc4py, ours | {"scalar": "complex128"}, ours)
    fault = _fault(petsc4py, ours | {"mpi": "MPICH", "mpi_file": "/b/libmpi.so"}, ours)
    assert "uses MPICH (/b/libmpi.so), but mpi4py uses Open MPI" in fault
