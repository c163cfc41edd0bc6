"""The options that name a survey's sample, as a folder that survey wrote or as catalogues."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mak_mpi.cli import sky_options
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.survey.job.request import LINEAR, LINEAR_CATALOG, WINDOW
from mak_mpi.survey.measure.folder import names_runs, open_runs, request_of_runs
from mak_mpi.survey.measure.request import Cosmology, SampleRequest
from mak_mpi.survey.measure.runs import SurveyRun, is_run_folder

NOT_FOR_LINEAR_FIELD = ("randoms", "shifted_randoms", "before", "tracer", "zrange", "weights", "columns")


def add_sample(parser: argparse.ArgumentParser, is_required: bool) -> None:
    add = parser.add_argument
    add(
        "data",
        type=Path,
        nargs="+" if is_required else "*",
        metavar="GALAXIES",
        help="a folder that survey wrote, which knows its files, cuts, cosmology, columns and weights; or the "
        f"catalogues, which after a reconstruction are the shifted ones: {sky_options.catalog_formats()}",
    )
    sky_options.add_random_files(
        parser, "--randoms", "the randoms, never shifted. A folder that survey wrote needs them only if they have moved"
    )
    sky_options.add_random_files(parser, "--shifted-randoms", "the randoms that the reconstruction shifted")
    add("--before", action="store_true", help="measure a folder's sample as it was before the reconstruction")
    add("--tracer", type=int, metavar="N", help="which of a folder's tracers to measure, from 1 (default: 1)")
    add("--linear", action="store_true", help="measure the linear field in a folder of survey --estimator calibrated")


@dataclass(frozen=True)
class NamedSample:
    """What the arguments say, and the runs that they name, if any."""

    given: SampleRequest
    runs: Sequence[SurveyRun]
    comm: Comm

    def request(self, before: bool) -> SampleRequest:
        """Collective."""
        return request_of_runs(self.runs, self.given, before, self.comm) if self.runs else self.given

    @property
    def linear_files(self) -> list[Path]:
        run = self.runs[0]
        return [*run.files, *(run.folder / name for name in (LINEAR, WINDOW, LINEAR_CATALOG))]


def _given(arguments: argparse.Namespace, cosmology: Cosmology, comm: Comm) -> SampleRequest:
    in_cosmology = vars(arguments) | {"omega_m": cosmology.omega_m, "distances": cosmology.distance_table}
    galaxy_options, random_options = sky_options.read_options(argparse.Namespace(**in_cosmology), comm)
    return SampleRequest(
        galaxy_files=arguments.data,
        random_files=arguments.randoms,
        shifted_random_files=arguments.shifted_randoms,
        galaxy_options=galaxy_options,
        random_options=random_options,
        cosmology=cosmology,
        force=arguments.force,
        one_ratio=arguments.one_ratio,
    )


def _require_one_folder(arguments: argparse.Namespace, comm: Comm) -> None:
    folder, *others = arguments.data
    if not on_root(comm, lambda: is_run_folder(folder)):
        raise InputError(f"{folder} is not a folder that survey wrote, which --linear needs. Check the name.")
    if others or any(getattr(arguments, name) for name in NOT_FOR_LINEAR_FIELD):
        raise InputError(
            "--linear measures the field of one folder that survey wrote. Give that, and no catalogues or cuts."
        )


def named_sample(arguments: argparse.Namespace, comm: Comm) -> NamedSample:
    """Collective."""
    cosmology = Cosmology(arguments.omega_m, arguments.distances)
    if arguments.linear:
        _require_one_folder(arguments, comm)
    if on_root(comm, lambda: names_runs(arguments.data, bool(arguments.randoms), arguments.before)):
        tracer = 1 if arguments.tracer is None else arguments.tracer
        folders = on_root(comm, lambda: open_runs(arguments.data, cosmology, tracer))
        return NamedSample(_given(arguments, folders.cosmology, comm), folders.runs, comm)
    if arguments.tracer is not None:
        raise InputError("--tracer is for a folder that survey wrote. Give one, or leave it out.")
    return NamedSample(_given(arguments, cosmology, comm), [], comm)
