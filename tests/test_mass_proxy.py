"""A mass proxy's scores and strength."""

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from scipy.stats import norm, rankdata
from support import gather_rows, my_share

from mak_mpi import InputError, InputWarning, read_catalog
from mak_mpi.box.galaxies import with_proxy_masses
from mak_mpi.box.particles import Particles
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.estimators.mass_proxy import proxy_scores
from mak_mpi.parallel.sorting import places_in_order
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.opening import SkyReadOptions

COUNT = 6000
RNG = np.random.default_rng(0)
POSITIONS = RNG.random((COUNT, 3)) * 100
VALUES = RNG.normal(size=COUNT)


def scores_of(values, comm, distances=None):
    own_distances = None if distances is None else my_share(distances, comm)
    return gather_rows(proxy_scores(my_share(values, comm), my_share(POSITIONS, comm), own_distances, comm), comm)


def warned(words, comm):
    return pytest.warns(InputWarning, match=words) if comm.rank == 0 else np.errstate()


@pytest.mark.parametrize("values", [VALUES, np.round(VALUES), np.sort(VALUES)[:2], np.zeros(9)])
def test_places_are_those_of_one_sort(values, comm):
    assert np.array_equal(gather_rows(places_in_order(my_share(values, comm), comm), comm), rankdata(values) - 0.5)


def test_only_the_order_counts_and_missing_values_are_typical(comm):
    values = np.where(np.arange(COUNT) % 5, 3e10 * np.exp(VALUES), np.nan)
    is_there = np.isfinite(values)
    scores = scores_of(values, comm)
    assert np.allclose(scores[is_there], norm.ppf((rankdata(VALUES[is_there]) - 0.5) / is_there.sum()))
    assert np.isnan(scores[~is_there]).all()


def test_a_flux_limit_leaves_no_trend_with_distance(comm):
    distances = np.linalg.norm(POSITIONS, axis=1)
    scores = scores_of(VALUES + distances / 15, comm, distances)
    assert abs(np.corrcoef(scores, distances)[0, 1]) < 0.05 and np.corrcoef(scores, VALUES)[0, 1] > 0.97
    assert np.array_equal(scores, scores_of(VALUES + distances / 15, MPI.COMM_SELF, distances))


def test_a_proxy_of_two_values_gives_normal_scores_in_its_order(comm):
    is_red = VALUES > 0.5
    scores = scores_of(is_red.astype(float), comm)
    assert scores[is_red].min() > scores[~is_red].max() and scores.std() == pytest.approx(1, abs=0.01)
    assert np.array_equal(scores, scores_of(is_red.astype(float), MPI.COMM_SELF))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.full(COUNT, 2.0), "the same for all"),
        (np.where(VALUES > 2.5, 1.0, 0.0), "nearly all"),
        (np.where(VALUES > 0.3, VALUES, np.nan), "missing for 6.%"),
        (np.full(COUNT, np.nan), "missing for 100%"),
    ],
)
def test_a_constant_or_mostly_missing_proxy_is_refused(values, words, comm):
    with pytest.raises(InputError, match=words):
        scores_of(values, comm)


def test_a_placeholder_is_named(comm):
    with warned("make it NaN", comm):
        scores_of(np.where(np.arange(COUNT) % 10, VALUES, -99.0), comm)


def marked_galaxies(strength):
    """In a wave whose amplitude rises by `strength` per unit of their normal mark."""
    rng = np.random.default_rng(1)
    positions = rng.random((200_000, 3)) * 200
    marks = rng.normal(size=len(positions))
    is_kept = 2 * rng.random(len(marks)) < 1 + 0.55 * (1 + strength * marks) * np.sin(positions[:, 0] * np.pi / 50)
    return positions[is_kept], marks[is_kept]


def weighed(positions, values, comm):
    own = my_share(positions, comm)
    galaxies = Particles(own, None, np.arange(len(own)))
    return with_proxy_masses(galaxies, my_share(values, comm), np.full(3, 200.0), "mpi4py-fft", comm)


def test_the_strength_is_the_rise_of_the_bias(comm):
    positions, marks = marked_galaxies(0.15)
    galaxies = weighed(positions, marks, comm)
    assert galaxies.proxy.strength == pytest.approx(0.15, abs=0.02)
    assert gather_rows(galaxies.masses, comm).mean() == pytest.approx(1, abs=1e-3)
    with warned("give its negative", comm):
        assert weighed(positions, -marks, comm).masses is None


def test_a_useless_proxy_is_left_out(comm):
    with warned("do not cluster measurably", comm):
        assert weighed(*marked_galaxies(0.0), comm).masses is None


def test_masks_of_astropy_s_hdf5_become_nan(tmp_path):
    positions = np.random.default_rng(0).random((200, 3)) * 50
    is_missing = np.arange(200) % 5 == 0
    stars = np.ma.masked_array(np.arange(200.0), is_missing)
    Table([*positions.T, stars], names=["x", "y", "z", "stars"]).write(tmp_path / "g.h5", "g", serialize_meta=True)
    catalog = read_catalog(tmp_path / "g.h5", boxsize=50, mass_proxy="stars", mpicomm=MPI.COMM_SELF)
    np.testing.assert_array_equal(catalog.mass_proxy, stars.filled(np.nan))


@pytest.mark.parametrize("suffix", ["csv", "ecsv"])
def test_empty_fields_of_a_text_table_become_nan(tmp_path, suffix):
    rng = np.random.default_rng(0)
    proxy = np.ma.array(rng.random(300), mask=np.arange(300) % 7 == 0)
    path = tmp_path / f"g.{suffix}"
    Table([*rng.uniform(1, 80, (3, 300)), proxy], names=["x", "y", "z", "mstar"]).write(path)
    catalog = read_catalog(path, boxsize=80, mass_proxy="mstar", mpicomm=MPI.COMM_SELF)
    np.testing.assert_allclose(catalog.mass_proxy, proxy.filled(np.nan))
    options = SkyReadOptions(Distances.flat(Background()), carried="mstar")
    carried = [batch.carried for batch in SkyCatalog(path, options, MPI.COMM_SELF).batches()]
    np.testing.assert_allclose(np.concatenate(carried), proxy.filled(np.nan))


def test_a_mask_in_a_column_of_its_own_is_not_passed_over(tmp_path):
    rng = np.random.default_rng(0)
    proxy = np.ma.array(rng.random(300), mask=np.arange(300) % 7 == 0)
    table = Table([*rng.uniform(1, 80, (3, 300)), proxy], names=["x", "y", "z", "mstar"])
    table.write(tmp_path / "g.ecsv", serialize_method="data_mask")
    with pytest.raises(InputError, match=r"in the column mstar\.mask"):
        read_catalog(tmp_path / "g.ecsv", boxsize=80, mass_proxy="mstar", mpicomm=MPI.COMM_SELF)
