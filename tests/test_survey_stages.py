"""The stages of a survey's reconstruction, each against what it must conserve, and the ways in that share them."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import call, gather_rows, my_share
from surveys import CENTRE, wavy_survey

import mak_mpi
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import RADIAL, move_to_redshift_space
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.mocks.reconstruct import mock_box, mock_size, reconstruct_mock
from mak_mpi.survey.recon.claims import claim_volumes, galaxy_spacing
from mak_mpi.survey.recon.contrast import smoothed_contrast
from mak_mpi.survey.recon.dust import add_dust
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import default_cell
from mak_mpi.survey.recon.tracers import TracerModel

GALAXIES, RANDOMS = wavy_survey(3000, 1)
VOLUME = 4 / 3 * np.pi * 120**3
BOX = SurveyBox((40, 40, 40), np.full(3, 400.0), CENTRE)
FLOW = FlowSettings(smoothing=10)


def painted_survey(comm, galaxies=GALAXIES, weight_of=lambda positions: np.ones(len(positions))):
    painted = PaintedSurvey(BOX, comm, keep_galaxies=True)
    for add, positions in ((painted.add_galaxies, galaxies), (painted.add_randoms, RANDOMS)):
        add(my_share(positions, comm), weight_of(my_share(positions, comm)))
    return painted


def test_galaxies_that_are_the_randoms_have_no_contrast_and_the_paintings_stay(comm):
    painted = painted_survey(comm, RANDOMS)
    contrast = smoothed_contrast(painted, TracerModel.constant(0.5, 2), FLOW)
    assert not contrast.values.any()
    assert comm.allreduce(painted.galaxies.values.sum()) == pytest.approx(len(RANDOMS))


def test_claims_cover_one_over_the_bias_of_the_survey_and_weights_are_not_masses(comm):
    bias = TracerModel.constant(0, 2).bias
    plain = claim_volumes(painted_survey(comm), bias, FLOW)
    volumes = gather_rows(plain.galaxy_volumes, comm) * BOX.cell.prod()
    # Smoothing thins the randoms at the edge, where each galaxy therefore claims more.
    assert 1 < volumes.sum() / (VOLUME / 2) < 1.25
    assert galaxy_spacing(plain, bias) == pytest.approx((VOLUME / len(GALAXIES)) ** (1 / 3), rel=0.08)
    weighted = claim_volumes(painted_survey(comm, weight_of=lambda positions: positions[:, 0]), bias, FLOW)
    ratios = gather_rows(weighted.galaxy_volumes / plain.galaxy_volumes, comm)
    assert np.abs(ratios - 1).max() < 0.1  # the weights range over a factor of 2.3


@pytest.mark.parametrize("bias", [2.0, 0.8])
def test_galaxies_and_dust_together_hold_the_box(bias, comm):
    profile = TracerModel.constant(0, bias).bias
    target = add_dust(claim_volumes(painted_survey(comm), profile, FLOW), profile, spacing=16)
    volumes = gather_rows(target.volumes, comm)
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(target.grid.mesh.size, rel=2e-3)
    assert comm.allreduce(target.contrast.sum()) == pytest.approx(0, abs=1e-8)
    assert comm.allreduce(len(target.volumes) - len(target.dust.centres)) == len(GALAXIES)


@pytest.mark.parametrize("method", ["mak", "standard"])
def test_a_mock_in_memory_gets_the_shifts_that_the_command_gives_its_files(method, tmp_path):
    comm = MPI.COMM_SELF
    snapshot = mak_mpi.simulate(boxsize=300, ngrid=24, seed=1, steps=2, mpicomm=comm)
    mock = mak_mpi.mock_survey(snapshot, zrange=(0.02, 0.07), ra_range=(0, 90), dec_range=(0, 60), seed=1, mpicomm=comm)
    catalogs = {"galaxies": (mock.data_positions, mock.data_weights)}
    catalogs["randoms"] = (mock.randoms_positions, mock.randoms_weights)
    for name, (positions, weights) in catalogs.items():
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack([positions, weights]), header="x y z weight")
    job = [tmp_path / "galaxies.txt", "--randoms", tmp_path / "randoms.txt", "--method", method, "--smoothing", 12]
    assert call("survey", *job, "--bias", 1.5, "--growth-rate", mock.growth_rate, "-o", tmp_path / "out") == 0

    flow = FlowSettings(12)
    transport = TransportSettings() if method == "mak" else None
    box = mock_box(mock, default_cell(mock_size(mock, comm), flow, transport), comm)
    shifts = reconstruct_mock(mock, box, 1.5, flow, transport, comm).shifts.at(mock.data_positions, "disp+rsd")
    with h5py.File(tmp_path / "out/displacements.h5") as file:
        np.testing.assert_allclose(shifts, file["galaxies/shift"], atol=1e-3)
    assert np.std(shifts) > 0.5


@pytest.mark.parametrize(("los", "moved"), [("y", [3, 6, 0]), (RADIAL, [4.32, 5.76, 0])])
def test_the_move_into_redshift_space(los, moved):
    """With Omega_m = 1, a H is 200 km/s per Mpc/h at z = 3."""
    positions = np.array([[3.0, 4.0, 0.0]])
    move_to_redshift_space(positions, np.array([[200.0, 400.0, 600.0]]), los, Background(1.0), redshift=3)
    np.testing.assert_allclose(positions, [moved])
