"""Points that were moved to redshift space are known as such, and so is the axis of their move."""

import warnings
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from support import call

import mak_mpi
from mak_mpi import InputError, read_catalog
from mak_mpi.estimators.calibrated.anisotropy import anisotropy_of
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.parallel.collective import on_root


@cache
def simulation(axis):
    return mak_mpi.simulate(boxsize=100, ngrid=10, seed=1, steps=2, to_redshift_space=axis, mpicomm=MPI.COMM_SELF)


@pytest.fixture
def command(comm, common_path, capsys, monkeypatch):
    """Runs a line beside real.h5 and moved.h5, and returns the status and what rank 0 said."""
    monkeypatch.chdir(common_path)
    on_root(comm, lambda: simulation(None).save("real.h5"))
    on_root(comm, lambda: simulation("x").save("moved.h5"))

    def run(line):
        status = call(*line.split())
        return status, comm.bcast("".join(capsys.readouterr()))

    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct moved.h5 --estimator calibrated", "for real space, but --to-redshift-space x has moved"),
        ("reconstruct moved.h5 --to-redshift-space x --growth-rate 0.5", "moved twice"),
        ("power moved.h5 --to-redshift-space y", "moved twice"),
        ("mock moved.h5 --zrange 0.005 0.01", "moved twice"),
        ("reconstruct moved.h5 --growth-rate 0.5 --los z", "along x, but --los is z"),
        ("standard moved.h5 --growth-rate 0.5 --los z", "along x, but --los is z"),
        ("standard real.h5 --growth-rate 0.5 --to-redshift-space x --los z", "along x, but --los is z"),
    ],
)
def test_what_contradicts_a_move_is_refused(line, message, command):
    status, said = command(f"{line} -o out")
    assert status == 2 and message in said, said


def test_only_a_moved_file_says_that_it_is(command, comm):
    key = "moved to redshift space along"
    assert key not in read_catalog("real.h5", mpicomm=comm).description
    assert read_catalog("moved.h5", mpicomm=comm).description[key] == "x"
    assert command("reconstruct moved.h5 --no-mesh -o cells.h5")[0] == 0
    with pytest.raises(InputError, match="x has moved"):
        mak_mpi.remesh("cells.h5", estimator="calibrated", mpicomm=comm)


def test_the_line_of_sight_follows_the_move_and_another_is_allowed_with_a_warning(command):
    runs = {"default": "moved.h5", "x": "moved.h5 --los x", "z": "real.h5 --to-redshift-space x --los z"}
    for name, options in runs.items():
        status, said = command(f"power {options} -o {name}.txt")
        assert status == 0 and ("but --los is z" in said) == (name == "z")
    default, along, across = (np.loadtxt(f"{name}.txt") for name in runs)
    np.testing.assert_array_equal(default, along)
    assert not np.allclose(along, across, rtol=0.01)
    status, said = command("standard real.h5 --to-redshift-space x --los z -o standard.h5")
    assert status == 0 and "but --los is z" in said


@pytest.mark.parametrize("ngrid", [(24, 24, 12), (20, 20, 48)])
def test_a_lattice_of_uneven_cells_is_not_taken_for_redshift_space(ngrid, monkeypatch):
    def check(axis):
        box = mak_mpi.simulate(boxsize=250, ngrid=ngrid, seed=1, steps=2, to_redshift_space=axis, mpicomm=MPI.COMM_SELF)
        measured = anisotropy_of(box.positions, None, box.boxsize, 250 / np.prod(ngrid) ** (1 / 3), MPI.COMM_SELF)
        assert measured.unexpected_stretch(None) is not None  # so there is something to tell apart
        mak_mpi.reconstruct(box.positions, boxsize=250, estimator="calibrated", mpicomm=MPI.COMM_SELF)

    class Passed(Exception):
        """Spares the solve."""

    def require_space_and_stop(*arguments, require_space=CalibratedEstimator.require_space):
        require_space(*arguments)
        raise Passed

    monkeypatch.setattr(CalibratedEstimator, "require_space", require_space_and_stop)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*redshift space")
        with pytest.raises(Passed):
            check(None)
        with pytest.raises(InputError, match="seem to be in redshift space"):
            check("z")
