"""The README's and the manual's code runs as it is written."""

import re

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from manual import TUTORIALS, Block, code_blocks, pictures_of, run_blocks
from support import ROOT, run_python

import mak_mpi
from mak_mpi.cli.main import SUBCOMMANDS

SMALLEST_PICTURE = 20_000  # bytes
# As the tutorials have them.
HALO_BOX = 200  # Mpc/h
SURVEY_BOX = 400  # Mpc/h
SURVEY_PARTICLES_PER_SIDE = 64


def follow(tutorial, folder):
    page = TUTORIALS / f"{tutorial}.md"
    output = run_blocks(code_blocks(page), folder)
    assert "warning" not in output.lower(), output
    pictures = pictures_of(page, folder)
    assert pictures
    assert all(drawn.stat().st_size > SMALLEST_PICTURE for drawn in pictures.values())


def periodic_offset(positions, origins, box):
    return (positions - origins + box / 2) % box - box / 2


def sky_positions(path):
    """A catalogue's Cartesian positions in Mpc/h, by astropy's distances."""
    rows = fits.getdata(path)
    ra = np.radians(rows["RA"])
    dec = np.radians(rows["DEC"])
    distance = FlatLambdaCDM(H0=100, Om0=0.307494).comoving_distance(rows["Z"]).value
    directions = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return distance[:, None] * directions


@pytest.mark.launches
def test_the_readme(tmp_path):
    quick_start, *examples = code_blocks(ROOT / "README.md")
    commands = [line.split("#")[0].strip() for line in quick_start.code.splitlines()]
    assert commands == ["make demo", "make test"]
    demo = re.search(r"\$\(RUN\) (mpirun .* demo .*)", (ROOT / "Makefile").read_text())[1]
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/activate").touch()  # the tests' environment is active already

    output = run_blocks([Block("sh", demo), *examples], tmp_path)

    before, after = map(float, re.search(r"(\S+) before, (\S+) after", output).groups())
    assert before < 0.5
    assert after > 0.9
    shifts_correlation = float(re.search(r"shifts with the true ones: (\S+)", output)[1])
    assert shifts_correlation > 0.5
    assert (tmp_path / "demo-output/demo.png").stat().st_size > 1e5
    assert (tmp_path / "recon/survey.json").exists()


@pytest.mark.launches
def test_the_snapshot_tutorial(tmp_path):
    follow("snapshot", tmp_path)
    truth = mak_mpi.read_field(tmp_path / "snapshot.h5")
    estimate = mak_mpi.read_field(tmp_path / "linear.h5")
    spectrum = mak_mpi.power_spectrum(estimate, truth)
    assert np.interp(0.3, spectrum.k, spectrum.correlation) > 0.9


def test_the_halo_tutorial(tmp_path):
    follow("halos", tmp_path)
    result = mak_mpi.read_reconstruction(tmp_path / "protohalos.h5")
    true_centres = np.load(tmp_path / "true_centres.npy")
    is_halo = ~result.is_dust
    halo_error = np.std(periodic_offset(result.position[is_halo], true_centres, HALO_BOX))
    protohalo_error = np.std(periodic_offset(result.protohalo_position[is_halo], true_centres, HALO_BOX))
    assert protohalo_error < 0.7 * halo_error


def test_the_survey_tutorial(tmp_path):
    follow("survey", tmp_path)

    # A galaxy's ID names the node of the lattice where its particle started, so the true shift is known.
    ids = fits.getdata(tmp_path / "mock/galaxies.fits")["ID"]
    nodes = np.column_stack(np.unravel_index(ids, (SURVEY_PARTICLES_PER_SIDE,) * 3))
    initial = nodes * (SURVEY_BOX / SURVEY_PARTICLES_PER_SIDE)
    observed = periodic_offset(sky_positions(tmp_path / "mock/galaxies.fits"), initial, SURVEY_BOX)
    shifted = periodic_offset(sky_positions(tmp_path / "recon/galaxies.fits"), initial, SURVEY_BOX)
    # The ratio is about 0.8 in so small and sparse a survey. It is 1 with no shifts, and 1.5 with the wrong sign.
    assert np.linalg.norm(shifted) < 0.9 * np.linalg.norm(observed)

    # The large scales keep their power if the randoms have moved with the galaxies.
    before = mak_mpi.read_power_spectrum(tmp_path / "before.txt")
    after = mak_mpi.read_power_spectrum(tmp_path / "after.txt")
    is_large_scale = before.k < 0.1
    assert after.power[is_large_scale].mean() == pytest.approx(before.power[is_large_scale].mean(), rel=0.2)


@pytest.mark.launches
def test_the_pyrecon_script():
    (script,) = code_blocks(ROOT / "docs/pyrecon.md")
    finished = run_python("-c", script.code, ranks=2)
    assert "Warning" not in finished.stderr
    assert finished.stdout.count("points of dust") == 1


def test_the_manual_lists_every_command_and_one_version():
    listed = re.findall(r"^\| `([a-z]+)", (ROOT / "docs/cli.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(SUBCOMMANDS)
    assert f"\nversion: {mak_mpi.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    newest_release = re.search(r"^## (\d\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert newest_release == mak_mpi.__version__
