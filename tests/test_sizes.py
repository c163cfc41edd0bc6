"""Jobs that are too large for the memory, the disk or the limits of `ulimit`: refused at once, or ended cleanly."""

import errno
import os
import re
import resource
import shutil
import sys
import tracemalloc
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from support import call, my_share, run_program, run_python
from surveys import distance

import mak_mpi
from mak_mpi.errors import InputError, MakError
from mak_mpi.parallel.collective import fail_together
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points import seeded
from mak_mpi.simulation.run import as_catalog
from mak_mpi.survey.mocks import observe, sizing, write

SKY = "--zrange 0.04 0.1 --ra-range 0 90 --dec-range 0 60 --density 2e-4"
MEMORY_LIMITS = {"ulimit -v": (resource.RLIMIT_AS, "VmSize"), "ulimit -d": (resource.RLIMIT_DATA, "VmData")}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")


@cache
def simulation():
    return mak_mpi.simulate(boxsize=400, ngrid=24, seed=3, steps=2, mpicomm=MPI.COMM_SELF)


def own_points(comm):
    whole = as_catalog(simulation())
    shares = {name: my_share(getattr(whole, name), comm) for name in ("positions", "velocities", "ids")}
    return replace(whole, **shares)


@pytest.fixture
def folder(comm, common_path, monkeypatch):
    """The working folder, with sim.h5 in it, on a node of 24 GB."""
    monkeypatch.chdir(common_path)
    monkeypatch.setenv("MAK_MPI_NODE_MEMORY_GB", "24")
    if comm.rank == 0:
        simulation().save("sim.h5")
    comm.Barrier()
    return common_path


@contextmanager
def limited(kind, byte_count):
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (int(byte_count), hard))
    try:
        yield
    finally:
        resource.setrlimit(kind, (soft, hard))


def with_room(command, byte_count):
    """A limit that leaves this process so much more than it has."""
    kind, entry = MEMORY_LIMITS[command]
    np.linalg.inv(np.eye(2))  # BLAS takes its buffer
    kibibytes = re.search(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return limited(kind, 1024 * int(kibibytes) + byte_count)


def failure_of(command, status, comm, capsys):
    """The one error that all the ranks together print."""
    assert call(*command.split()) == status
    printed = "".join(comm.allgather(capsys.readouterr().err))
    assert "Traceback" not in printed
    (message,) = [line for line in printed.splitlines() if line.startswith("mak_mpi: error:")]
    return message


def gigabytes_needed(message):
    number, unit = re.search(r"needs about (\S+) ([MG])B", message).groups()
    return float(number) / (1000 if unit == "M" else 1)


def files_under(name):
    return [path for path in Path(name).rglob("*") if path.is_file()]


def test_randoms_that_would_fill_the_disk_are_refused_before_any_is_written(comm, folder, capsys):
    with limited(resource.RLIMIT_FSIZE, 1e8):  # or a fault here would fill it
        message = failure_of(f"mock sim.h5 {SKY} --randoms-factor 1e12 -o out", 1, comm, capsys)
    near, far = distance(np.array([0.04, 0.1]))
    galaxies = 2e-4 * np.pi / 2 * np.sin(np.pi / 3) * (far**3 - near**3) / 3
    assert gigabytes_needed(message) == pytest.approx(4 * 8 * galaxies * 1e12 / 1e9, rel=0.01)
    assert "free" in message and "--randoms-factor" in message
    assert files_under("out") == []


@pytest.mark.parametrize(
    ("command", "largest", "remedy"),
    [
        (f"mock sim.h5 {SKY} -o out", "out/randoms.fits", "--randoms-factor"),
        ("mock sim.h5 --zrange 0.04 0.15 --density 2e-4 --randoms-factor 1 -o out", "out/galaxies.fits", "--zrange"),
        ("simulate --box 200 --ngrid 32 --seed 1 --steps 1 --subsample 0.5 -o out", "out", "--ngrid"),
        ("standard sim.h5 --nmesh 40 -o out", "out", "--nmesh"),
    ],
)
def test_the_limit_on_a_file_refuses_only_what_it_would_stop(command, largest, remedy, comm, folder, capsys):
    assert call(*command.split()) == 0
    comm.Barrier()
    size = os.path.getsize(largest)
    with limited(resource.RLIMIT_FSIZE, 0.9 * size):
        message = failure_of(f"{command} --overwrite", 1, comm, capsys)
    assert 1e9 * gigabytes_needed(message) == pytest.approx(size, rel=0.05)
    assert largest in message and "ulimit -f" in message and remedy in message
    with limited(resource.RLIMIT_FSIZE, 1.02 * size):  # less than a mock's two files together
        assert call(*command.split(), "--overwrite") == 0


def test_the_free_space_must_hold_both_catalogues(comm, folder, capsys, monkeypatch):
    command = f"mock sim.h5 {SKY} --randoms-factor 1.5 -o out"  # two files of 0.1 MB
    usage = shutil.disk_usage(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=150_000))
    assert "0.15 MB free" in failure_of(command, 1, comm, capsys)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(total=0, free=0))  # a size that is not stated
    assert call(*command.split()) == 0


def test_a_mock_with_too_many_galaxies_is_refused(comm, folder, capsys):
    message = failure_of("mock sim.h5 --zrange 0.1 15 -o out", 2, comm, capsys)
    galaxies = 24**3 / 400**3 * 4 / 3 * np.pi * distance(15.0) ** 3
    assert f"{galaxies:.2g} galaxies" in message and "--zrange" in message
    assert gigabytes_needed(message) > 8 * 8 * galaxies / 1e9  # what a MockSurvey holds
    assert files_under("out") == []


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"zrange": (0.1, 15)}, "GB.*--zrange"),
        ({"zrange": (0.04, 0.1), "randoms_factor": 1e9}, "GB.*--randoms-factor"),
        ({"zrange": (0.04, 0.1), "randoms_factor": 1e308}, "GB.*--randoms-factor"),
    ],
)
def test_mock_survey_refuses_what_does_not_fit(choices, cause, comm, folder):
    with pytest.raises(InputError, match=cause):
        mak_mpi.mock_survey(own_points(comm), seed=0, **choices)


def test_countless_copies_of_the_box_are_refused_with_their_cause(comm):
    points = own_points(comm)
    survey = {"zrange": (0.04, 0.1), "density": 1e-4, "seed": 0}
    in_gigaparsecs = replace(points, positions=points.positions / 1000, boxsize=points.boxsize / 1000)
    with pytest.raises(InputError, match=r"copies.*box of 0\.4 x.*unit.*--zrange"):
        mak_mpi.mock_survey(in_gigaparsecs, **survey)
    with pytest.raises(InputError, match="observer"):
        mak_mpi.mock_survey(points, observer=[1e30, 0, 0], **survey)
    for speed, cause in [(1e9, "copies.*velocities"), (1e300, "copies.*velocities"), (np.nan, "velocity is NaN")]:
        velocities = points.velocities.copy()
        if comm.rank == comm.size - 1:
            velocities[3, 1] = speed
        with pytest.raises(InputError, match=cause):
            mak_mpi.mock_survey(replace(points, velocities=velocities), **survey)


def test_skipping_copies_and_points_loses_no_galaxy(monkeypatch):
    """Against every point of every copy, in a thin shell that fast points enter from copies outside it."""
    monkeypatch.setattr(observe, "BATCH_ROWS", 70)
    rng = np.random.default_rng(0)
    box = np.array([40.0, 50.0, 60.0])
    positions = rng.random((200, 3)) * box
    velocities = rng.normal(0, 2500, (200, 3))
    ids = np.arange(200)
    points = replace(as_catalog(simulation()), boxsize=box, positions=positions, velocities=velocities, ids=ids)
    mock = mak_mpi.mock_survey(points, zrange=(0.05, 0.055), density=0.3 * 200 / box.prod(), seed=4, randoms_factor=1)

    near, far = distance(np.array([0.05, 0.055]))
    expected = []
    for steps in product(range(-8, 8), range(-6, 6), range(-5, 5)):
        real = positions + box * steps
        true_distance = np.linalg.norm(real, axis=1)
        seen_at = np.abs(true_distance + np.sum(velocities * real, axis=1) / true_distance / 100)
        is_drawn = seeded.uniform(4, f"observed in copy {list(steps)}", ids) < 0.3
        expected.extend(true_distance[is_drawn & (near < seen_at) & (seen_at < far)])
    found = np.linalg.norm(mock.real_positions, axis=1)
    np.testing.assert_allclose(np.sort(found), np.sort(expected))
    randoms = mock.randoms_positions
    np.testing.assert_allclose(randoms, observe.selection_of_mock(mock).draw(4, 0, len(randoms)))


def test_a_thin_shell_is_written_in_order_and_no_rank_gets_all_of_it(comm, folder, monkeypatch):
    monkeypatch.setattr(write, "BATCH_ROWS", 500)
    received = []

    class CountedRoute(write.Route):
        def forward(self, rows):
            arrived = super().forward(rows)
            received.append(len(arrived))
            return arrived

    monkeypatch.setattr(write, "Route", CountedRoute)
    assert call("mock", "sim.h5", "--zrange", 0.09, 0.1, "--randoms-factor", 1, "-o", "out") == 0
    comm.Barrier()
    galaxies = Table.read("out/galaxies.fits")
    assert max(received) < 1.3 * len(galaxies) / comm.size
    alone = mak_mpi.mock_survey(simulation(), zrange=(0.09, 0.1), seed=0, randoms_factor=0, mpicomm=MPI.COMM_SELF)
    assert np.array_equal(galaxies["ID"], alone.ids[np.argsort(np.linalg.norm(alone.data_positions, axis=1))])


@pytest.mark.parametrize(("density", "randoms_factor"), [(2e-4, 0), (1e-5, 20)])
def test_the_estimate_of_a_mock_is_a_little_above_its_arrays(density, randoms_factor, monkeypatch):
    estimates = []
    monkeypatch.setattr(sizing, "require_memory", lambda needed, *_: estimates.append(needed))
    snapshot = simulation()
    tracemalloc.start()
    mak_mpi.mock_survey(snapshot, zrange=(0, 0.45), density=density, randoms_factor=randoms_factor, seed=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < estimates[0] < 1.6 * peak


@on_linux
@pytest.mark.parametrize("command", MEMORY_LIMITS)
def test_the_guard_counts_what_a_limit_leaves_to_each_rank(command, comm, monkeypatch):
    monkeypatch.setenv("MAK_MPI_NODE_MEMORY_GB", "24")
    with with_room(command, 1e9):
        require_memory(0.95e9, comm, "less")  # though all the ranks together need more
        needed = 1.03e9 if comm.rank == comm.size - 1 else 0  # less than the limit itself
        with pytest.raises(InputError, match=f"1.03 GB.*{command}.*more ranks, or less"):
            require_memory(needed, comm, "less")


@on_linux
def test_a_survey_that_passes_the_limit_is_refused(comm, folder, capsys):
    assert call(*f"mock sim.h5 {SKY} --randoms-factor 8 -o mock".split()) == 0
    survey = "survey mock/galaxies.fits --randoms mock/randoms.fits --bias 1 --method standard -o out"
    with with_room("ulimit -v", 4e8):
        message = failure_of(f"{survey} --cellsize 1.2", 2, comm, capsys)
    assert "ulimit -v" in message and "--cellsize" in message


@on_linux
def test_one_far_random_under_a_limit_ends_in_one_message(comm, folder, capsys):
    assert call(*f"mock sim.h5 {SKY} --randoms-factor 8 -o mock".split()) == 0
    if comm.rank == 0:
        randoms = Table.read("mock/randoms.fits")
        randoms["Z"][7] = 15
        randoms.write("far.fits")
    comm.Barrier()
    survey = "survey mock/galaxies.fits --randoms far.fits --bias 1 --method standard -o out"
    with with_room("ulimit -v", 4e8):
        assert re.search("ulimit -v|row 7", failure_of(survey, 2, comm, capsys))


@on_linux
def test_memory_that_runs_out_on_all_ranks_gives_one_message(comm, folder, capsys):
    """No guard counts the table of the steps' times."""
    with with_room("ulimit -d", 4e8):
        message = failure_of("simulate --box 100 --ngrid 8 --seed 1 --steps 1000000000 -o out.h5", 1, comm, capsys)
    assert "out of memory" in message and "ulimit -d" in message
    comm.Barrier()
    assert os.listdir() == ["sim.h5"]


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory")])
def test_memory_that_runs_out_in_a_shared_block_is_named_on_all_ranks(comm, error):
    with pytest.raises(MakError, match=r"^out of memory( \(.+\))?\. "), fail_together(comm):
        if comm.rank == comm.size - 1:
            raise error


SOME_RANKS_RUN_OUT = """
import sys
from mpi4py import MPI
import numpy as np
from mak_mpi.cli.main import main
from mak_mpi.simulation import run

if MPI.COMM_WORLD.rank > 0:
    run.evolve = lambda *arguments: np.empty(2**59)
raise SystemExit(main(sys.argv[1:]))
"""


@pytest.mark.launches
def test_memory_that_runs_out_on_some_ranks_ends_the_one_that_waits(tmp_path):
    command = ["simulate", "--box", 100, "--ngrid", 8, "--seed", 1, "-o", tmp_path / "out.h5"]
    ended = run_python("-c", SOME_RANKS_RUN_OUT, *command, ranks=3, check=False, timeout=60)
    assert ended.returncode == 1
    assert "mak_mpi: error: out of memory" in ended.stderr and "Traceback" not in ended.stderr


NO_ROOM_FOR_BLAS = """
import re, resource
import numpy as np
from mpi4py import MPI
from mak_mpi.parallel.memory import require_memory

taken = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (taken + 200_000_000, resource.RLIM_INFINITY))
require_memory(0, MPI.COMM_WORLD, "less")
arrays = []
try:
    while True:
        arrays.append(np.empty(1_000_000))
except MemoryError:
    arrays.pop()
print(np.linalg.inv(2 * np.eye(1)))
"""


@on_linux
def test_blas_still_works_when_the_job_has_taken_all_that_the_limit_allows():
    """OpenBLAS asks for its buffer at its first call, and for ever if it gets none."""
    assert "0.5" in run_program([sys.executable, "-c", NO_ROOM_FOR_BLAS], timeout=60).stdout
