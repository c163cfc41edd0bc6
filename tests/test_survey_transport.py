"""A survey's own stopping rule, the lattice of its dust, and the flow that is read from its cells."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from support import call, gather_rows, my_share
from surveys import CENTRE, in_ball, rms, wavy_survey

from mak_mpi import solve_transport
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.report import Timings
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.recon import transport as survey_transport
from mak_mpi.survey.recon.cell_flow import cell_flow
from mak_mpi.survey.recon.claims import claim_volumes, galaxy_spacing, typical_spacing
from mak_mpi.survey.recon.dust import add_dust
from mak_mpi.survey.recon.dust_lattice import dust_lattice, lattice_shape, remove_beats, resampled, wanted_spacing
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import SurveySize, expected_cell_count
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.survey.selection.census import Census
from mak_mpi.transport import newton
from mak_mpi.transport.solver import Guidance, Problem

GALAXIES, RANDOMS = wavy_survey(1000, 1)
BOX = SurveyBox((32, 32, 32), np.full(3, 320.0), CENTRE)
BIAS = TracerModel.constant(0, 2).bias


def claims_of(comm=MPI.COMM_SELF, galaxies=GALAXIES, randoms=RANDOMS):
    painted = PaintedSurvey(BOX, comm, keep_galaxies=True)
    for add, positions in ((painted.add_galaxies, galaxies), (painted.add_randoms, randoms)):
        add(my_share(positions, comm), np.ones(len(my_share(positions, comm))))
    return claim_volumes(painted, BIAS, FlowSettings(10))


def solved(target, **settings):
    return survey_transport.solve_target(target, TransportSettings(**settings), None, Timings())


def clustered_ball(comm, guess=None, goal=0.1):
    """Nearly uniform points around a ball of random ones, solved to an rms error."""
    rng = np.random.default_rng(0)
    lattice = (np.indices((12, 12, 12)).reshape(3, -1).T + rng.random((1728, 3)) / 50) / 12
    points = my_share(np.r_[lattice, 0.5 + in_ball(600, 0.3, 1)], comm)
    guidance = Guidance(None if guess is None else guess(points), bounds_rms=True)
    result = Problem(points, None, np.ones(3), goal, comm, Timings()).solve(guidance=guidance)
    return gather_rows(points, comm), gather_rows(result.volume, comm), result


def test_rough_cells_are_the_exact_transport_to_the_volumes_that_they_report(comm):
    points, volumes, rough = clustered_ball(comm)
    error = rms(np.log(volumes * len(volumes))[:, None])
    assert 1e-3 < error < 0.1 and rough.statistics["rms_volume_error"] == pytest.approx(error)
    assert rough.statistics["overlap"] == pytest.approx(abs(volumes.sum() - 1), abs=1e-12)
    exact = solve_transport(points, boxsize=1, masses=volumes, tol=1e-4, check_box=False, mpicomm=MPI.COMM_SELF)
    assert rms(gather_rows(rough.displacement, comm) - exact.displacement) < 2e-3 * rms(exact.displacement)


def test_a_guess_that_empties_cells_is_given_up(comm):
    _, _, result = clustered_ball(comm, guess=lambda points: np.sin(1000 * points[:, 0]))
    assert result.statistics["rms_volume_error"] < 0.1


def test_cells_that_overlap_too_much_are_built_again_exactly(monkeypatch):
    monkeypatch.setattr(newton, "LARGEST_OVERLAP", 2e-9)
    assert clustered_ball(MPI.COMM_SELF)[2].statistics["overlap"] < 1e-9


def test_steps_that_make_no_progress_give_way_to_the_safeguards(monkeypatch):
    monkeypatch.setattr(newton, "PATIENCE", 0)
    result = clustered_ball(MPI.COMM_SELF)[2]
    assert result.max_volume_error < 0.1 and result.statistics["overlap"] < 1e-9


def test_linear_theory_moves_what_an_early_stop_leaves(monkeypatch):
    target = add_dust(claims_of(), BIAS, 17, has_margin=False)
    expected = cell_flow(target, solved(target, tol=1e-3), 10).at(GALAXIES)
    monkeypatch.setattr(survey_transport, "RMS_TOLERANCE", 0.3)
    assert solved(target).statistics["newton_steps"] == 2, "one step is not trusted"
    monkeypatch.setattr("mak_mpi.transport.newton.FEWEST_RMS_STEPS", 1)
    early = solved(target)
    assert early.statistics["newton_steps"] == 1
    mended = rms(cell_flow(target, early, 10).at(GALAXIES) - expected)
    early.volume = target.volumes
    assert mended < 0.07 * rms(expected) and mended < 0.6 * rms(cell_flow(target, early, 10).at(GALAXIES) - expected)


def test_the_dust_is_the_same_on_any_number_of_ranks_and_has_no_ties(comm):
    def dust_on(comm):
        target = add_dust(claims_of(comm), BIAS, 16, has_margin=False)
        assert comm.allreduce(target.dust.node_counts.sum()) == target.grid.mesh.size
        return np.unique(gather_rows(target.positions[: len(target.dust.centres)], comm), axis=0)

    dust = dust_on(comm)
    np.testing.assert_array_equal(dust, dust_on(MPI.COMM_SELF))
    assert len(np.unique(dust[:, 0])) == len(dust)


@pytest.mark.parametrize("spacing", [1.07, 1.5, 2.3])
def test_a_uniform_field_stays_uniform_on_any_lattice(spacing, comm):
    survey = Grid(Mesh((30, 24, 18), (30, 24, 18), comm), np.zeros(3))
    lattice = dust_lattice(survey, spacing, is_former=False)
    values = resampled(survey, survey.mesh.zeros() + 1, lattice)
    remove_beats(values, survey.mesh, lattice.mesh)
    np.testing.assert_allclose(values, survey.mesh.size / lattice.mesh.size)


def test_the_lattice_follows_its_spacing_without_a_jump_at_the_mesh():
    nodes = [lattice_shape(np.full(3, 100.0), (100, 100, 100), spacing)[0] for spacing in np.arange(0.9, 1.4, 0.01)]
    assert nodes[0] == 100 and nodes[-1] == 72 and max(-np.diff(nodes)) <= 6


@pytest.mark.parametrize(("thinning_length", "expected"), [(np.inf, 0.9), (15, 0.6)])
def test_dust_is_finer_where_the_density_varies_and_the_estimate_knows(thinning_length, expected):
    def sample(count, seed):
        points = in_ball(count, 140, seed)
        chance = np.exp(-np.linalg.norm(points, axis=1) / thinning_length)
        return points[np.random.default_rng(seed + 9).random(count) < chance]

    count = 4000 if np.isinf(thinning_length) else 400_000
    galaxies, randoms = sample(count, 1), sample(5 * count, 2)
    claims = claims_of(galaxies=galaxies + CENTRE, randoms=randoms + CENTRE)
    mean = galaxy_spacing(claims, BIAS)
    spacing = wanted_spacing(TransportSettings(), mean, typical_spacing(claims, BIAS))
    assert spacing == pytest.approx(expected * mean, rel=0.02)
    assert wanted_spacing(TransportSettings(keep_cells=True), mean, mean) == pytest.approx(0.6 * mean)
    assert wanted_spacing(TransportSettings(dust_spacing=7), mean, mean) == 7

    census = Census()
    census.add(randoms, np.ones(len(randoms)))
    estimate = expected_cell_count(SurveySize.of(len(galaxies), census), BOX, TransportSettings())
    assert 0.75 < estimate / len(add_dust(claims, BIAS, spacing, has_margin=False).volumes) < 1.8


def test_the_command_resumes_under_its_own_rule_and_knows_a_former_default(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", lambda path, *_, **__: path.write_text("picture"))
    for name, positions in (("galaxies", GALAXIES), ("randoms", RANDOMS)):
        np.savetxt(tmp_path / f"{name}.txt", positions, header="x y z")
    job = ["survey", tmp_path / "galaxies.txt", "--randoms", tmp_path / "randoms.txt"]
    job += ["--bias", 1.2, "--growth-rate", 0, "--cellsize", 16, "--force", "-o", tmp_path / "out", "--resume"]
    assert call(*job, "--max-time", 0) == 75
    assert call(*job) == 0 and "resuming from" in capsys.readouterr().out
    record = json.loads((tmp_path / "out/survey.json").read_text())
    assert record["settings"]["tol"] is None and record["statistics"]["rms_volume_error"] < 0.1
    assert record["statistics"]["bounded_error"] == "rms_volume_error"

    record["settings"]["tol"] = 1e-3
    (tmp_path / "out/survey.json").write_text(json.dumps(record))
    assert call(*job) == 0 and "already holds" in capsys.readouterr().out
