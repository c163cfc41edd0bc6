"""Which columns make a survey's weights, and what is said of the others."""

import json

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import call
from surveys import sky_points

from mak_mpi.survey.catalogs.opening import open_sky_table
from mak_mpi.survey.catalogs.weights import choose_weights

QUICK = ["--bias", 2, "--growth-rate", 0.7, "--method", "standard", "--nmesh", 16]
COUNT = 1000


def catalog(count, seed, columns):
    return Table(dict(zip(("RA", "DEC", "Z"), sky_points(count, seed), strict=True)) | columns)


def sdss_columns(count, seed, fractions):
    rng = np.random.default_rng(seed)
    return {
        "WEIGHT_SYSTOT": rng.normal(1, 0.05, count),
        "WEIGHT_CP": rng.choice([1, 1.5 if fractions else 3, 2], count, p=[0.6, 0.2, 0.2]),
        "WEIGHT_NOZ": 1 + (rng.exponential(0.2, count) if fractions else 1.0 * (rng.random(count) < 0.2)),
        "WEIGHT_FKP": rng.uniform(0.4, 0.6, count),
    }


def product(columns):
    return np.prod(list(columns.values()), axis=0)


def boss_weight(columns):
    return columns["WEIGHT_SYSTOT"] * columns["WEIGHT_FKP"] * (columns["WEIGHT_CP"] + columns["WEIGHT_NOZ"] - 1)


def write_pair(folder, galaxy_columns, random_columns, comm):
    if comm.rank == 0:
        catalog(COUNT, 1, galaxy_columns).write(folder / "g.fits")
        catalog(8 * COUNT, 2, random_columns).write(folder / "r.fits")
    comm.Barrier()
    return [folder / "g.fits", "--randoms", folder / "r.fits"]


def chosen(folder, columns, partner=None, wanted=None, is_randoms=False):
    """The weight of each row, and the warnings."""
    tables = []
    for name, each in (("own.fits", columns), ("partner.fits", partner)):
        if each is not None:
            catalog(COUNT, 1, each).write(folder / name, overwrite=True)
            tables.append(open_sky_table(folder / name, None))
    own, *partners = tables
    weights = choose_weights(own, wanted, is_randoms, lambda: partners)
    values = {number: columns[own.labels[number]] for number in weights.numbers}
    return weights.of(values, COUNT), " ".join(weights.warnings)


def test_eboss_is_weighted_by_the_product_of_its_four_columns(comm, common_path):
    galaxies = sdss_columns(COUNT, 3, fractions=True)
    randoms = sdss_columns(8 * COUNT, 4, fractions=True)
    files = write_pair(common_path, galaxies | {"ALL": product(galaxies)}, randoms | {"ALL": product(randoms)}, comm)
    shifts = []
    for name, options in (("right", ["--weights", "ALL"]), ("default", [])):
        assert call("survey", *files, *QUICK, *options, "-o", common_path / name) == 0
        assert call("multipoles", *files, "--nmesh", 16, *options, "-o", common_path / f"{name}.txt") == 0
        with h5py.File(common_path / name / "displacements.h5") as file:
            shifts.append(file["galaxies/shift"][:])
    np.testing.assert_allclose(*shifts, atol=1e-5)
    np.testing.assert_allclose(np.loadtxt(common_path / "default.txt"), np.loadtxt(common_path / "right.txt"), 1e-5)
    record = json.loads((common_path / "default/survey.json").read_text())
    assert record["settings"]["data_reading"]["weights"] is None and not record["warnings"]


BOSS = sdss_columns(COUNT, 5, fractions=False)
EBOSS = sdss_columns(COUNT, 6, fractions=True)
ONLY_FKP = {"WEIGHT_FKP": BOSS["WEIGHT_FKP"]}
WITH_CMASS = EBOSS | {name: np.linspace(1, 2, COUNT) for name in ("WEIGHT_ALL_NOFKP", "WEIGHT_FKP_CMASS")}
JOINT_WEIGHT = WITH_CMASS["WEIGHT_ALL_NOFKP"] * EBOSS["WEIGHT_FKP"]


@pytest.mark.parametrize(
    ("columns", "options", "truth", "warning"),
    [
        (BOSS, {"partner": ONLY_FKP}, boss_weight(BOSS), ""),
        (BOSS, {}, boss_weight(BOSS), ""),
        (BOSS, {"partner": BOSS, "is_randoms": True}, boss_weight(BOSS), "BOSS's rule is assumed"),
        (BOSS, {"partner": EBOSS, "is_randoms": True}, product(BOSS), ""),
        (BOSS, {"wanted": ["eBOSS"]}, product(BOSS), ""),
        (EBOSS, {"partner": EBOSS}, product(EBOSS), ""),
        (EBOSS, {}, product(EBOSS), "eBOSS's rule is assumed"),
        (EBOSS, {"partner": ONLY_FKP}, boss_weight(EBOSS), " BOSS's rule is assumed"),
        (EBOSS, {"wanted": ["boss"], "is_randoms": True}, EBOSS["WEIGHT_FKP"], "WEIGHT_NOZ, which are not used"),
        (WITH_CMASS, {}, JOINT_WEIGHT, ""),
        (WITH_CMASS, {"wanted": ["eboss"]}, JOINT_WEIGHT, ""),
    ],
)
def test_boss_and_eboss_are_told_apart_or_the_doubt_is_told(columns, options, truth, warning, tmp_path):
    weights, said = chosen(tmp_path, columns, **options)
    np.testing.assert_allclose(weights, truth)
    assert warning in said and bool(said) == bool(warning)


def test_an_unused_weight_is_shown_and_recorded(comm, common_path, capsys):
    columns = {"WEIGHT_COMP": np.linspace(1, 1.6, COUNT), "WEIGHT_FKP": np.ones(COUNT)}
    files = write_pair(common_path, columns, {"WEIGHT_FKP": np.ones(8 * COUNT)}, comm)
    assert call("survey", *files, *QUICK, "-q", "-o", common_path / "out") == 0
    assert call("multipoles", *files, "--nmesh", 16, "-q", "-o", common_path / "power.txt") == 0
    message = "WEIGHT_COMP, which is not used"
    assert capsys.readouterr().err.count(message) == (2 if comm.rank == 0 else 0)
    assert message in " ".join(json.loads((common_path / "out/survey.json").read_text())["warnings"])


def desi_columns():
    """As DESI makes them: WEIGHT is the parts' product, over the mean completeness weight for that number of tiles."""
    rng = np.random.default_rng(7)
    tiles = rng.integers(1, 5, COUNT)
    parts = {
        "WEIGHT_COMP": 1.0 + rng.poisson(1 / tiles**2),
        "WEIGHT_SYS": rng.normal(1, 0.05, COUNT),
        "WEIGHT_ZFAIL": 1 + rng.exponential(0.003, COUNT),
    }
    others = {"WEIGHT_RF": rng.normal(1, 0.05, COUNT), "BITWEIGHTS": rng.integers(0, 99, (COUNT, 2))}
    return parts | others | ONLY_FKP | {"WEIGHT": product(parts) / (1 + 1 / tiles**2)}


DESI = desi_columns()
A, B = np.random.default_rng(8).uniform(0.5, 1.5, (2, COUNT))


@pytest.mark.parametrize(
    ("columns", "wanted", "unused"),
    [
        (DESI, None, ""),
        (DESI | {"WEIGHT": DESI["WEIGHT_SYS"] * DESI["WEIGHT_ZFAIL"]}, None, "WEIGHT_COMP"),
        (DESI | {"WEIGHT_PIP": A}, ["desi"], "WEIGHT_PIP"),
        ({"WEIGHT": np.ones(COUNT), "WEIGHT_SYS": A, "WEIGHT_ZFAIL": np.ones(COUNT)}, None, "WEIGHT_SYS"),
        ({"WEIGHT": np.zeros(COUNT), "WEIGHT_SYS": A, "w_x": B}, None, "w_x"),
        (BOSS | {"WEIGHT_STAR": A, "WEIGHT_SEEING": B}, None, ""),
        (ONLY_FKP | {"WEIGHT_STAR": A}, None, "WEIGHT_STAR"),
        (
            ONLY_FKP | {"w": A, "sys_weight": B, "wcomp": A + B, "W1": A, "weighted_age": B},
            None,
            "w, sys_weight, wcomp",
        ),
        ({"WEIGHT": A, "WEIGHT_FKP": B, "WEIGHT_TOTAL": A * B}, None, ""),
        ({"weight": A * B, "w_a": A, "w_b": B}, None, ""),
        ({"w_a": A, "w_b": B}, None, "w_a, w_b"),
        ({"w_a": A, "w_b": B}, ["w_a"], ""),
        ({"w_a": A}, ["none"], ""),
    ],
)
def test_only_weights_that_are_really_left_out_are_warned_of(columns, wanted, unused, tmp_path):
    _, said = chosen(tmp_path, columns, wanted=wanted)
    assert f" has {unused}, which" in said if unused else not said
