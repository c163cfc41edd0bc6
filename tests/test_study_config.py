"""A study's configuration: what the shipped ones mean, what is refused, and what a study's folder stores of it."""

import json
from dataclasses import fields
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import Planck15
from support import ROOT

from mak_mpi import InputError, read_catalog
from mak_mpi.bao.study.config import InputConfig
from mak_mpi.bao.study.folder import measurement_settings, stored_settings
from mak_mpi.bao.study.read import SHIPPED, read_config

BOXES = "[simulation]\npairs = 3\nbox = 300\nngrid = 16\n[spectra]\nnmesh = 16\n[fit]\nkmax = 0.13\n"
SURVEY = "[survey]\nzrange = [0.02, 0.05]\ncellsize = 10\nmak_smoothing = 10\n"
SURVEYS = BOXES.replace("nmesh = 16\n", "") + SURVEY
PAIR = '[[pairs]]\nwiggle = "a.h5"\nno_wiggle = "b.h5"\n'
GIVEN_PAIRS = 3 * PAIR + "[spectra]\nnmesh = 16\n"

THREE_RADII = ["standard-20", "standard-10", "standard-5"]
# As the manual describes them: pairs, box in Mpc/h, particles per side, and the reconstructions.
SHIPPED_STUDIES = {
    "minutes": (3, 400, 32, ["mak-zeldovich", "standard-20", "standard-10"]),
    "laptop": (10, 520, 80, ["mak-zeldovich", "mak-calibrated", *THREE_RADII]),
    "workstation": (20, 690, 128, ["mak-zeldovich", "mak-calibrated", *THREE_RADII]),
    "paper": (10, 1380, 2048, ["mak-zeldovich", *THREE_RADII]),
    "survey": (10, 1000, 160, ["mak", "standard-15", "standard-10", "standard-7"]),
}


def config_of(text, folder):
    (folder / "study.toml").write_text(text)
    return read_config(folder / "study.toml")


@pytest.mark.parametrize("name", sorted({file.stem for file in SHIPPED.glob("*.toml")} | set(SHIPPED_STUDIES)))
def test_a_shipped_configuration_is_the_study_that_the_manual_describes(name):
    pairs, box, ngrid, reconstructions = SHIPPED_STUDIES[name]
    config = read_config(Path(name))
    assert [pair.seed for pair in config.pairs()] == list(range(1, pairs + 1))
    assert config.simulation.box == box
    assert config.simulation.ngrid == ngrid
    assert config.methods() == ["initial", *reconstructions, "final"]


def test_the_paper_s_configuration_has_the_paper_s_85_million_points():
    simulation = read_config(Path("paper")).simulation
    assert simulation.ngrid**3 * simulation.subsample == pytest.approx(85e6, rel=0.02)


def test_the_shipped_survey_has_its_galaxies_and_fits_in_its_box():
    config = read_config(Path("survey"))
    survey = config.survey
    simulation = config.simulation
    near, far = Planck15.comoving_distance(survey.zrange).value * Planck15.h
    longitudes = np.radians(survey.ra_range)
    latitudes = np.radians(survey.dec_range)
    solid_angle = np.ptp(longitudes) * np.ptp(np.sin(latitudes))
    assert survey.density * solid_angle * (far**3 - near**3) / 3 == pytest.approx(200_000, rel=0.05)

    # Otherwise its structure would repeat, or there would be too few tracers to draw the galaxies from.
    depth = far - near * np.cos(longitudes.max()) * np.cos(latitudes.max())
    width = far * max(np.ptp(np.sin(longitudes)), np.ptp(np.sin(latitudes)))
    assert max(depth, width) < simulation.box
    assert survey.density < simulation.subsample * (simulation.ngrid / simulation.box) ** 3

    assert survey.zrange[0] < simulation.redshift < survey.zrange[1]
    assert config.standard.bias == simulation.tracer_bias == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[spectra]\nnmesh = 16\n", r"either a \[simulation\] table or \[\[pairs\]\]"),
        (3 * PAIR + BOXES, r"either a \[simulation\] table or \[\[pairs\]\]"),
        (BOXES.replace("box = 300\n", ""), r"\[simulation\] has no box"),
        (BOXES.replace("nmesh = 16\n", ""), r"\[spectra\] has no nmesh"),
        (BOXES.replace("pairs = 3", "pairs = 2"), "at least 3"),
        (BOXES + "[mak]\nestimators = []\n", "estimators is empty"),
        (BOXES + '[mak]\ncalibration = "weights.json"\n', "Add that to estimators"),
        (BOXES + "[mak]\nbias = 2\n", "only with dust"),
        (BOXES + "[standard]\nsmoothing = [10, 0]\n", "each smoothing"),
        (BOXES + SURVEY, "nmesh applies to boxes"),
        (SURVEYS + "[mak]\nbias = 2\n", "bias applies to boxes"),
        (SURVEYS + '[mak]\nestimators = "2lpt"\n', "estimators applies to boxes"),
        (SURVEYS + "mask = 3\n", "not the name of a file"),
        (SURVEYS.replace("cellsize = 10", "cellsize = 30"), "Nyquist"),
        (3 * PAIR + SURVEY, r"Add a \[simulation\] table"),
        (GIVEN_PAIRS.replace(PAIR, "", 1), "at least 3"),
        (GIVEN_PAIRS.replace('no_wiggle = "b.h5"\n', "", 1), "has no no_wiggle"),
        (GIVEN_PAIRS + '[input]\nhosts_only = "no"\n', "true or false"),
    ],
)
def test_a_configuration_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        config_of(text, tmp_path)


def test_the_input_table_has_every_option_of_read_catalog_that_the_study_leaves_free():
    set_by_the_study = {"path", "masses", "velocities", "to_redshift_space", "check_box", "mpicomm"}
    free = set(signature(read_catalog).parameters) - set_by_the_study - {"mass_proxy"}  # a study uses no proxy
    assert {key.name for key in fields(InputConfig)} == free - {"boxsize"} | {"box"}


def test_the_settings_are_stored_as_a_released_study_has_them():
    released = ROOT / "tests/data/v1-0.2.0"
    config = read_config(released / "study.toml")
    for name, ours in (("study.json", measurement_settings(config)), ("table.json", stored_settings(config))):
        theirs = json.loads((released / "study" / name).read_text())["settings"]
        assert json.dumps(ours) == json.dumps(theirs)  # as text, so that the order counts


def test_given_pairs_are_found_from_the_configuration_s_folder(tmp_path):
    config = config_of(GIVEN_PAIRS.replace("[spectra]", 'initial_wiggle = "start/a.npy"\n[spectra]'), tmp_path)
    folder = tmp_path.resolve()
    last = config.pairs()[-1]
    assert last.name == "pair-0002"
    assert last.snapshot_file("wiggle") == str(folder / "a.h5")
    assert last.initial_file("wiggle") == str(folder / "start/a.npy")
    assert last.initial_file("no_wiggle") == str(folder / "b.h5")
    assert measurement_settings(config)["simulation"] == {}
