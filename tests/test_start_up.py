"""What each rank loads, what the command does to its own process, and the memory that a job reports."""

import gc
import json
import os
import sys
from importlib import import_module

import h5py
import numpy as np
import pytest
from support import call, run_python

import mak_mpi
from mak_mpi.cli import process
from mak_mpi.cli.deferred import deferring
from mak_mpi.parallel import peak
from mak_mpi.parallel.memory import require_memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package `late` with a module `late.part`. Running it writes a line to the file that is returned."""
    runs = tmp_path / "runs"
    runs.touch()
    (tmp_path / "late").mkdir()
    (tmp_path / "late/part.py").write_text("from late import VALUE\n")
    (tmp_path / "late/__init__.py").write_text(
        f"import os, pathlib\nruns = pathlib.Path({str(runs)!r})\nruns.write_text(runs.read_text() + 'run\\n')\n"
        "if 'LATE_IS_BROKEN' in os.environ:\n    raise ImportError('broken')\nVALUE = 7\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield runs
    for name in ("late", "late.part"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "use", ["import late; v = late.VALUE", "from late import VALUE as v", "from late.part import VALUE as v"]
)
def test_a_deferred_module_runs_once_on_first_use(package, use):
    with deferring(["late"]):
        exec("import late; import late")
    exec("import late")
    assert package.read_text() == ""
    names = {}
    exec(use, names)
    assert names["v"] == import_module("late.part").VALUE == 7
    assert not hasattr(sys.modules["late"], "absent")
    assert package.read_text() == "run\n"


def test_a_deferred_module_that_is_broken_or_missing_says_so(package, monkeypatch):
    monkeypatch.setenv("LATE_IS_BROKEN", "1")
    with deferring(["late", "no_such_module"]):
        late = import_module("late")
        with pytest.raises(ModuleNotFoundError):
            import_module("no_such_module")
    for _ in range(2):
        with pytest.raises(ImportError, match="broken"):
            _ = late.VALUE


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "ob1"),
        ({"OMPI_MCA_pml": "ucx"}, "ucx"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, None),
        ({"PMIX_RANK": "0"}, None),
        ({"SLURM_PROCID": "0"}, None),
    ],
)
def test_only_a_lone_process_has_its_network_chosen(given, expected, monkeypatch):
    environment = dict(given)
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr("mpi4py.rc.thread_level", "multiple")
    process.configure_mpi()
    assert environment.get("OMPI_MCA_pml") == expected


def test_a_program_that_calls_the_command_keeps_its_process():
    process.use_one_thread()
    before = (dict(os.environ), list(sys.meta_path))
    frozen = gc.get_freeze_count()
    assert call("estimate", 1000) == 0
    assert (dict(os.environ), sys.meta_path) == before
    assert gc.get_freeze_count() <= frozen


# Runs the command, and prints what each rank has loaded and holds.
REPORTING_COMMAND = """
import json, sys, types
from mak_mpi.cli.main import main
from mak_mpi.parallel.limits import process_bytes

assert main() == 0
from mpi4py import MPI
loaded = [name for name, module in sys.modules.items() if type(module) is types.ModuleType]
state = {"loaded": loaded, **{name: process_bytes("status", name) for name in ("RssAnon", "RssFile")}}
states = MPI.COMM_WORLD.gather(state)
if states:
    print(json.dumps(states))
"""


@on_linux
@pytest.mark.launches
def test_ranks_load_only_what_they_use_and_shared_libraries_count_once(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((500, 3)) * 100)
    arguments = ["reconstruct", tmp_path / "in.npy", "--box", 100, "-o", tmp_path / "out.h5", "-q"]
    states = json.loads(run_python("-c", REPORTING_COMMAND, *arguments, ranks=3).stdout)
    unused = {"scipy", "astropy", "matplotlib", "numpy.random"}
    assert unused.isdisjoint(states[0]["loaded"])
    assert {*unused, "h5py"}.isdisjoint(states[-1]["loaded"])

    held = sum(state["RssAnon"] for state in states) + max(state["RssFile"] for state in states)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["peak_memory_bytes"] == pytest.approx(held, rel=0.1)
        assert mak_mpi.estimate_resources(500, ranks=3).bytes_total == pytest.approx(held, rel=0.4)
        assert "h5py" in json.loads(file.attrs["versions"])


def test_reconstruct_runs_without_docstrings(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((500, 3)) * 100)
    arguments = ["reconstruct", tmp_path / "in.npy", "--box", 100, "-o", tmp_path / "out.h5"]
    assert "wrote" in run_python("-OO", "-m", "mak_mpi", *arguments).stdout


def test_a_node_must_hold_the_libraries_of_its_ranks_too(comm, monkeypatch):
    monkeypatch.setenv("MAK_MPI_NODE_MEMORY_GB", str(0.1 + 0.05 * comm.size))
    require_memory(0, comm, "less")
    with pytest.raises(mak_mpi.InputError, match="on a node that allows"):
        require_memory(40e6, comm, "less")


@on_linux
def test_a_peak_is_not_inherited_from_a_large_parent():
    ballast = np.ones(30_000_000)
    child = "from mak_mpi.parallel.peak import peak_memory_bytes; print(peak_memory_bytes())"
    assert 1e7 < int(run_python("-c", child).stdout) < ballast.nbytes < peak.peak_memory_bytes()


def test_without_proc_the_peaks_are_summed(comm, monkeypatch):
    monkeypatch.setattr(peak, "process_bytes", lambda file_name, entry: 0.0)
    before = comm.allreduce(peak.peak_memory_bytes())
    found = peak.job_peak_memory_bytes(comm)
    assert 1e7 < before <= found <= comm.allreduce(peak.peak_memory_bytes())
