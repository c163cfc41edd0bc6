"""Fits the BAO in many mock surveys after each method, and prints the tables of docs/proof.md.

python benchmarks/proof.py --workers 2

It takes about two and a half hours on one core, and 2 GB per worker. The measurements and the fits are kept, so it
resumes after an interruption. proof_mocks.py describes the mocks, and proof_pilot.py gave the best standard radius.
"""

import json
import pickle
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from proof_design import BEST_STANDARD, CASES, DRAWS, Job, all_jobs, draw_file
from proof_mocks import DENSITIES, REDSHIFT, clustering_after, observe
from proof_tables import print_tables
from workers import folder_of_stages

from mak_mpi.bao.distances.covariance import TableCovariance
from mak_mpi.bao.distances.fit import covariance_of, fit_measurement
from mak_mpi.bao.distances.measurement import CORRELATION, STATISTICS, Measurement, measurement_of
from mak_mpi.bao.distances.model import Epoch
from mak_mpi.bao.distances.posterior import EXPONENTS
from mak_mpi.bao.distances.settings import DAMPINGS, FitSettings
from mak_mpi.bao.distances.template import Template, eisenstein_hu_template
from mak_mpi.cosmology.growth import Background
from mak_mpi.io.outputs.atomic import replacing, write_text

STAGES = ("measure", "fit", "draw")
EPOCH = Epoch(Background().growth_at_redshift(REDSHIFT), Background().growth_rate_at_redshift(REDSHIFT))


def measure(jobs: list[Job], folder: Path) -> None:
    """They share one mock."""
    missing = [job for job in jobs if not job.measured_file(folder).exists()]
    if not missing:
        return
    observation, _ = observe(jobs[0].seed, CASES[jobs[0].case].has_wiggles, folder)
    for job in missing:
        clustering = clustering_after(observation.distorted(CASES[job.case].distortion), job.method, folder)
        with replacing(job.measured_file(folder)) as partial:
            partial.write_bytes(pickle.dumps(clustering))


def settings_for(method: str) -> FitSettings:
    """The defaults. At its best radius, the standard method blurs the wiggles as little as MAK does."""
    name = method.partition(" ")[0]
    return FitSettings(name, damping=DAMPINGS["mak"] if method == BEST_STANDARD else None)


def fitted(measurement: Measurement, covariance: TableCovariance, template: Template, method: str) -> dict[str, Any]:
    fit = fit_measurement(measurement, covariance, template, EPOCH, settings_for(method))
    return {
        **{name: fit.posterior.near.estimate(name) for name in EXPONENTS},
        "chi2": fit.chi2,
        "freedom": fit.freedom,
        "significance": fit.significance,
        "doubts": [doubt.kind for doubt in fit.doubts],
    }


def fit_jobs(jobs: list[Job], folder: Path, template: Template) -> None:
    for job in jobs:
        if job.fitted_file(folder).exists():
            continue
        clustering = job.clustering(folder)
        fits = {}
        for statistic in STATISTICS:
            measurement = measurement_of(clustering, statistic)
            covariance = covariance_of(measurement, clustering, template)
            fits[statistic] = fitted(measurement, covariance, template, job.method)
        write_text(job.fitted_file(folder), json.dumps(fits))


def fit_draws(numbers: range, folder: Path, template: Template) -> None:
    """They are far cheaper than mocks, and so pin down a small rate of false detections."""
    clusterings = [Job("smooth", seed, "mak").clustering(folder) for seed in CASES["smooth"].seeds]
    measurements = [measurement_of(clustering, CORRELATION) for clustering in clusterings]
    mean = np.mean([measurement.values for measurement in measurements], axis=0)
    covariance = covariance_of(measurements[0], clusterings[0], template)
    for number in numbers:
        if not draw_file(folder, number).exists():
            values = np.random.default_rng(number).multivariate_normal(mean.ravel(), covariance.matrix)
            drawn = replace(measurements[0], values=values.reshape(mean.shape))
            write_text(draw_file(folder, number), json.dumps(fitted(drawn, covariance, template, "mak")))


def jobs_by_mock() -> Iterator[list[Job]]:
    jobs = all_jobs()
    for seed in sorted({job.seed for job in jobs}):
        yield [job for job in jobs if job.seed == seed]


def work(stage: str, share: slice, folder: Path) -> None:
    write_text(folder / "nz.txt", DENSITIES)
    template = eisenstein_hu_template()
    if stage == "draw":
        fit_draws(DRAWS[share], folder, template)
        return
    for jobs in list(jobs_by_mock())[share]:
        if stage == "measure":
            measure(jobs, folder)
        else:
            fit_jobs(jobs, folder, template)
        print(f"{stage}: seed {jobs[0].seed} is done", flush=True)


def main() -> None:
    print_tables(folder_of_stages(__doc__, Path("benchmark-output/proof"), STAGES, work))


if __name__ == "__main__":
    main()
