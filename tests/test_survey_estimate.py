"""`estimate` for surveys, against the job itself and against volumes that are known."""

import json
import re

import numpy as np
import pytest
from astropy.table import Table
from support import call
from surveys import distance, sky_points

from mak_mpi.parallel.memory import LIBRARY_BYTES_PER_NODE, LIBRARY_BYTES_PER_RANK
from mak_mpi.survey.recon.dust_lattice import DEFAULT_SPACING

LIBRARIES = LIBRARY_BYTES_PER_NODE + LIBRARY_BYTES_PER_RANK
SIZES = ["estimate", 5e5, "--area", 7000, "--zrange", 0.4, 0.7]


def figures(capsys, *command):
    """The numbers in each line that the command prints, by its heading."""
    assert call(*command) == 0
    lines = [line.split(":", 1) for line in capsys.readouterr().out.splitlines() if ":" in line]
    return {name: [float(number) for number in re.findall(r"\d[\d.]*(?:e-?\d+)?", text)] for name, text in lines}


@pytest.mark.parametrize("ending", ["fits", "csv"])
def test_the_estimate_from_catalogues_is_the_job_s(ending, tmp_path, capsys, monkeypatch):
    needed = []
    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", lambda path, *_: path.touch())
    monkeypatch.setattr("mak_mpi.survey.job.run.require_memory", lambda size, *_: needed.append(size))
    galaxies, randoms = tmp_path / f"g.{ending}", tmp_path / f"r.{ending}"
    Table(sky_points(2000, 1), names=["RA", "DEC", "Z"]).write(galaxies)
    Table(sky_points(8000, 2), names=["RA", "DEC", "Z"]).write(randoms)
    job = [galaxies, "--randoms", randoms, "--method", "standard", "--zrange", 0.06, 0.1, "--cellsize", 15]
    assert call("survey", *job, "--bias", 2, "-o", tmp_path / "out", "-q") == 0
    record = json.loads((tmp_path / "out/survey.json").read_text())

    estimate = figures(capsys, "estimate", "--survey", *job)
    rows = sum(entry["rows_used"] for entry in record["galaxies"] + record["randoms"])
    assert estimate["rows to shift"] == pytest.approx([rows], rel=0.05)
    assert estimate["mesh"][:3] == pytest.approx(record["box"]["nmesh"], rel=0.1)
    assert estimate["memory per rank"] == pytest.approx([(LIBRARIES + needed[0]) / 1e9], abs=0.01)
    written = sum(file.stat().st_size for file in (tmp_path / "out").iterdir())
    assert estimate["disk space"] == pytest.approx([written / 1e9], rel=0.3)


def test_a_whole_sky_needs_a_cube_around_its_sphere(capsys):
    options = ["--area", 41253, "--zrange", 0.1, 0.5, "--randoms-factor", 99, "--row-bytes", 40, "--cellsize", 10]
    estimate = figures(capsys, "estimate", 1e6, *options, "--method", "standard")
    side = 1.2 * 2 * distance(np.array([0.5]))[0]
    assert all(side <= each < 1.07 * side for each in estimate["mesh"][3:])
    assert estimate["rows to shift"] == [1e8] and estimate["disk space"] == [4.08] and "cells" not in estimate


def test_ranks_share_the_memory_and_the_time(capsys):
    one, eight = (figures(capsys, *SIZES, "--ranks", ranks) for ranks in (1, 8))
    assert one["cells"] == eight["cells"]
    dust_per_galaxy = one["cells"][0] / 5e5 - 1
    assert 1 < dust_per_galaxy * DEFAULT_SPACING**3 < 2  # some of it lies around the survey
    assert one["disk space"] == eight["disk space"] and one["memory in all"] < eight["memory in all"]
    for name in ("memory per rank", "time"):
        assert 3 < one[name][0] / eight[name][0] < 8
    assert figures(capsys, *SIZES, "--dust-spacing", 40)["cells"] < one["cells"]
    assert figures(capsys, *SIZES, "--box", 2000, "--nmesh", 64)["mesh"] == [64] * 3 + [2000] * 3


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["estimate"], "give either"),
        (["estimate", 10, "--survey", "g.fits"], "give either"),
        (["estimate", "--survey", "missing.fits"], "does not exist"),
        (["estimate", "--survey", "g.fits", "--area", 10], "Leave out --area"),
        (["estimate", 1e6, "--method", "standard"], "Give both --area and --zrange"),
        ([*SIZES, "--no-mesh"], "for a periodic box"),
        ([*SIZES, "--randoms", "r.fits"], "give --randoms-factor"),
        ([*SIZES, "--area", 5e4], "--area"),
        ([*SIZES, "--zrange", 0, "inf"], "redshift"),
        ([*SIZES, "--ranks", 0], "ranks"),
        ([*SIZES, "--box", 100], "cannot hold"),
    ],
)
def test_what_cannot_be_estimated_is_refused(command, words, capsys):
    assert call(*command) == 2
    assert words in capsys.readouterr().err
