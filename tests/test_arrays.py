"""Arrays passed from Python get the checks that files get, in every function that takes points."""

import warnings
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology.units import littleh
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from support import gather_rows, my_share, run_python
from truth import lattice

import mak_mpi
from mak_mpi import InputError, InputWarning

X = np.random.default_rng(1).random((500, 3)) * 100
MPC_H = u.Mpc / littleh
FUNCTIONS = {
    "reconstruct": partial(mak_mpi.reconstruct, nmesh=4),
    "solve_transport": mak_mpi.solve_transport,
    "standard": partial(mak_mpi.standard_reconstruction, nmesh=4),
    "paint": partial(mak_mpi.paint, nmesh=4),
}
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")


def warnings_of(call, comm):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    ours = [each for each in caught if each.category is InputWarning]
    assert all(each.filename == __file__ for each in ours)
    return comm.allreduce([str(each.message) for each in ours])


@every_function
@pytest.mark.parametrize(
    ("scale", "box", "words"),
    [(1000, 100, ["more than one box", "100 x 100 x 100", "1000 times"]), (1, 1000, ["do not fill", "1000 x 1000"])],
)
def test_points_that_do_not_fit_the_box_give_one_warning(function, scale, box, words, comm):
    points = my_share(X * scale, comm)
    (message,) = warnings_of(lambda: function(points, boxsize=box), comm)
    assert all(word in message for word in [*words, "unit", "check_box=False"])
    assert not warnings_of(lambda: function(points, boxsize=box, check_box=False), comm)


@pytest.mark.parametrize("points", [X, X - 50, X + 1234, lattice(16, 16, 16) * 100, X[:3]])
def test_points_that_fit_give_none(points, comm):
    assert not warnings_of(lambda: mak_mpi.paint(my_share(points, comm), boxsize=100, nmesh=4), comm)


def test_the_warning_is_seen_with_nothing_set_up():
    script = "import mak_mpi, numpy; mak_mpi.paint(numpy.random.rand(500, 3), boxsize=100, nmesh=4)"
    assert "fractions of the box" in run_python("-c", script).stderr


def test_a_warning_that_is_made_an_error_reaches_every_rank(comm):
    with pytest.raises((InputWarning, mak_mpi.MakError), match="do not fill"):
        mak_mpi.paint(my_share(X, comm), boxsize=1000, nmesh=4)


@pytest.mark.parametrize(
    ("positions", "box"),
    [
        (X * MPC_H, 0.1 * u.Gpc / littleh),
        (X * 1000 * u.kpc / littleh, [100 * MPC_H, 0.1 * u.Gpc / littleh, 100 * MPC_H]),
        (X * MPC_H, 100),
        (X, 100 * MPC_H),
        (Column(X, unit="Mpc/h"), 100),
        (list(X * MPC_H), 100),
        (np.ma.masked_array(X, False), 100),
    ],
)
def test_quantities_are_converted(positions, box, comm):
    result = mak_mpi.reconstruct(positions if comm.rank == 0 else None, boxsize=box, tol=1e-7, mesh=False, mpiroot=0)
    plain = mak_mpi.solve_transport(my_share(X, comm), boxsize=100, tol=1e-7)
    np.testing.assert_allclose(result.boxsize, 100)
    np.testing.assert_allclose(gather_rows(result.displacement, comm), gather_rows(plain.displacement, comm), atol=1e-4)


def test_lengths_without_h_are_converted_with_a_warning():
    with pytest.warns(InputWarning, match="Mpc are taken for Mpc/h"):
        assert mak_mpi.reconstruct(X * u.Mpc, boxsize=0.1 * u.Gpc).boxsize == pytest.approx([100] * 3)


def test_transport_answers_in_the_positions_unit():
    assert mak_mpi.solve_transport(X * u.cm, boxsize=1 * u.m).volume.sum() == pytest.approx(1e6)


def test_masses_are_converted():
    masses = np.linspace(12, 13, 500)
    for given in (10 ** (masses - 10) * u.Unit(1e10 * u.Msun), masses * u.dex(u.Msun)):
        np.testing.assert_allclose(mak_mpi.reconstruct(X, masses=given, boxsize=100, mesh=False).mass, 10**masses)


@pytest.mark.parametrize(
    ("positions", "box", "message"),
    [
        (X * u.Mpc, 100 * MPC_H, "Mpc / littleh, but that of the positions is Mpc"),
        (X * u.kpc, 100, "is kpc, but plain numbers, as for the box, mean Mpc/h"),
        (X, 0.1 * u.Gpc, "is Gpc, but plain numbers"),
        (X * u.deg, 100, "deg, which is not a length"),
    ],
)
def test_units_that_do_not_agree_are_named(positions, box, message, comm):
    with pytest.raises(InputError, match=message):
        mak_mpi.reconstruct(positions, boxsize=box)


@every_function
def test_masked_rows_are_refused_with_their_number(function, comm):
    hidden = (np.arange(500) >= 493)[:, None] & (np.arange(3) == 1)
    for masked in (np.ma.masked_array, Masked):
        with pytest.raises(InputError, match="7 of the 500 rows of the positions are masked, starting with row 493"):
            function(masked(my_share(np.where(hidden, -99, X), comm), mask=my_share(hidden, comm)), boxsize=100)
    with pytest.raises(InputError, match="7 of the 500 rows of the masses"):
        function(X, masses=MaskedColumn(np.ones(500), mask=hidden[:, 1]), boxsize=100, mpiroot=0)


def test_masked_ids_are_refused():
    with pytest.raises(InputError, match="1 of the 500 rows of the IDs"):
        mak_mpi.reconstruct(X, ids=np.ma.masked_equal(np.arange(500), 4), boxsize=100)
