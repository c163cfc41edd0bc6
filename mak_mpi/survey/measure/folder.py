"""The sample that a finished reconstruction's folder stands for: its files, cuts, cosmology, columns and weights."""

import filecmp
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.io.text.distance_table import read_distance_table
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.catalogs.opening import PartnerFiles, SkyReadOptions
from mak_mpi.survey.catalogs.sets import open_catalogs, scan_catalogs
from mak_mpi.survey.measure.displacements import is_where_the_run_found_it
from mak_mpi.survey.measure.request import Cosmology, SampleRequest
from mak_mpi.survey.measure.rows import points_of_files, shifted_reading
from mak_mpi.survey.measure.run_inputs import FoundInput, Likeness, find_input
from mak_mpi.survey.measure.runs import (
    GALAXIES,
    Origin,
    RunCatalog,
    RunInput,
    RunReading,
    SurveyRun,
    finished_run,
    is_run_folder,
)
from mak_mpi.survey.spectra.pairing import pairing_of

WEIGHT_ROUNDING = 1e-6
BY_NAME = "give the shifted galaxies, --randoms and --shifted-randoms by name"


@dataclass(frozen=True)
class FolderRuns:
    """Finished runs that were all read alike, and the cosmology that they had."""

    runs: list[SurveyRun]
    cosmology: Cosmology


def names_runs(paths: Sequence[Path], has_randoms: bool, before: bool) -> bool:
    """For one rank. Whether these are folders of the survey command, and not catalogues of galaxies."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    are_runs = [is_run_folder(path) or (path.is_dir() and not has_randoms) for path in paths]
    if all(are_runs):
        return True
    if any(are_runs):
        raise InputError("the galaxies are both folders that survey wrote and catalogues. Give one kind or the other.")
    if before:
        raise InputError("--before is for a folder that survey wrote. Give one, or leave it out.")
    if not has_randoms:
        raise InputError(
            "there are no randoms. Give --randoms, or a folder that survey wrote in place of the galaxies."
        )
    return False


def _changed(path: Path, run: SurveyRun) -> InputError:
    return InputError(
        f"{path} has changed since {run.folder} was made, or is another file. Restore it, or run survey again."
    )


def _found(source: RunInput, run: SurveyRun, offered: Sequence[Path], option: str) -> FoundInput:
    """For one rank. `option` is the one that says where the input is."""
    found = find_input(source, run, offered)
    if found is None:
        raise InputError(f"cannot find {source.as_typed}, from which {run.folder} was made. Put it back, or {option}.")
    if found.likeness == Likeness.CHANGED:
        raise _changed(found.path, run)
    return found


def _cosmology_of(run: SurveyRun, given: Cosmology) -> Cosmology:
    """For one rank. A table that has changed, though not in size, shows when the galaxies' positions are checked."""
    has_other_table = given.distance_table is not None and run.distance_table is None
    if has_other_table or given.omega_m not in (None, run.omega_m):
        raise InputError(
            f"{run.folder} was reconstructed in another cosmology. Leave out --omega-m and --distances, or {BY_NAME}."
        )
    if run.distance_table is None:
        return Cosmology(run.omega_m)
    offered = [] if given.distance_table is None else [given.distance_table]
    return Cosmology(run.omega_m, _found(run.distance_table, run, offered, "give it as --distances").path)


def _is_same_cosmology(first: Cosmology, second: Cosmology) -> bool:
    if first.distance_table is None or second.distance_table is None:
        return first == second
    return filecmp.cmp(first.distance_table, second.distance_table, shallow=False)


def open_runs(folders: Sequence[Path], given: Cosmology, tracer: int = 1) -> FolderRuns:
    """For one rank. Several folders make one sample, as when each Galactic cap has been reconstructed on its own."""
    runs = [finished_run(folder, tracer) for folder in folders]
    cosmologies = [_cosmology_of(run, given) for run in runs]
    readings = [(run.galaxy_reading, run.random_reading, run.zrange, run.has_mask) for run in runs]
    for run, reading, cosmology in zip(runs, readings, cosmologies, strict=True):
        if reading != readings[0] or not _is_same_cosmology(cosmology, cosmologies[0]):
            raise InputError(
                f"{runs[0].folder} and {run.folder} differ in their cuts, cosmology, columns or weights. "
                "Measure each on its own."
            )
    return FolderRuns(runs, cosmologies[0])


def _as_recorded(runs: Sequence[SurveyRun], distances: Distances) -> tuple[SkyReadOptions, SkyReadOptions]:
    """How the runs read the galaxies and the randoms. Shifted copies serve as partners, having the same columns."""
    first = runs[0]

    def options(reading: RunReading) -> SkyReadOptions:
        return SkyReadOptions(distances, reading.choices, reading.weights, reading.dataset, first.zrange)

    galaxies = options(first.galaxy_reading)
    if first.has_mask:
        return galaxies, SkyReadOptions(distances, zrange=first.zrange, is_randoms=True)
    randoms = options(first.random_reading)
    galaxy_files = PartnerFiles([entry.shifted for run in runs for entry in run.galaxies], galaxies.choices.columns)
    random_files = PartnerFiles([entry.shifted for run in runs for entry in run.randoms], randoms.choices.columns)
    return replace(galaxies, partners=random_files), replace(randoms, is_randoms=True, partners=galaxy_files)


def _with_given(recorded: SkyReadOptions, given: SkyReadOptions) -> SkyReadOptions:
    """What the user says now comes first, since other weights, say, give a true spectrum too."""
    choices = {name: value for name, value in asdict(given.choices).items() if value is not None}
    return replace(
        recorded,
        choices=replace(recorded.choices, **choices),
        weights=given.weights or recorded.weights,
        dataset=given.dataset or recorded.dataset,
    )


def _require_same_rows(path: Path, origin: Origin, options: SkyReadOptions, comm: Comm) -> None:
    """Collective. For an input of the right size and another time, when the record has no checksum."""
    run, entry = origin
    catalogs = open_catalogs([path], options, None, comm)
    original = scan_catalogs(catalogs, f"to compare, {entry.kind}", comm)
    catalogs = open_catalogs([entry.shifted], shifted_reading(options), original.frame, comm)
    shifted = scan_catalogs(catalogs, f"to compare, shifted {entry.kind}", comm)
    pairing = pairing_of(points_of_files(shifted), points_of_files(original), comm)
    if pairing is None or pairing.weight_change > WEIGHT_ROUNDING:
        raise _changed(path, run)
    if entry.kind == GALAXIES and on_root(comm, run.displacements.exists):
        if not is_where_the_run_found_it(original.catalogs[0], origin, comm):
            raise _changed(path, run)
        return
    message = (
        f"{path} has been copied or changed since {run.folder} was made. Its rows still match the shifted ones, but "
        "that run kept no checksum, so a small change would not show."
    )
    warn(comm, message)


def _original(origin: Origin, options: SkyReadOptions, offered: Sequence[Path], comm: Comm) -> Path:
    """Collective. The unshifted catalogue, which must be as the run found it."""
    run, entry = origin
    source = entry.source
    if source is None:
        return run.drawn_randoms
    option = "give the galaxies and --randoms by name" if entry.kind == GALAXIES else "give it with --randoms"
    namesakes = [path for path in offered if path.name == source.as_typed.name]
    found = on_root(comm, lambda: _found(source, run, namesakes or offered, option))
    if found.likeness == Likeness.SAME_SIZE:
        _require_same_rows(found.path, origin, options, comm)
    return found.path


def _is_at_hand(entry: RunCatalog, run: SurveyRun) -> bool:
    return entry.source is not None and find_input(entry.source, run) is not None


def _require_all_used(offered: Sequence[Path], used: Sequence[Path]) -> None:
    for path in offered:
        if not path.exists() or not any(map(path.samefile, used)):
            raise InputError(f"{path} is not among the randoms that were reconstructed. Leave it out, or {BY_NAME}.")


def _range_before(run: SurveyRun, given: tuple[float, float] | None) -> tuple[float, float] | None:
    """The redshifts of the run's sample that are within the `given` range."""
    if run.zrange is None or given is None:
        return given or run.zrange
    if given[0] >= run.zrange[0] and given[1] <= run.zrange[1]:
        return given
    raise InputError(
        f"--zrange reaches beyond z = {run.zrange[0]:g} to {run.zrange[1]:g}, to which {run.folder} was cut. "
        "Choose a range within that one."
    )


def request_of_runs(runs: Sequence[SurveyRun], given: SampleRequest, before: bool, comm: Comm) -> SampleRequest:
    """Collective. The runs' sample, `before` or after the reconstruction.

    What is `given` must have the runs' distances. Its randoms, if any, say where the original ones are now.
    """
    if given.shifted_random_files:
        raise InputError(f"{runs[0].folder} has its own shifted randoms. Leave out --shifted-randoms, or {BY_NAME}.")
    first = runs[0]
    folders = ", ".join(str(run.folder) for run in runs)
    log(comm, f"the cosmology, files, cuts, columns and weights are those of {folders}")
    if first.tracer_count > 1:
        log(comm, f"this is tracer {first.tracer} of {first.tracer_count}; --tracer chooses another")
    galaxy_options, random_options = _as_recorded(runs, given.galaxy_options.distances)
    galaxy_options = _with_given(galaxy_options, given.galaxy_options)
    if not first.has_mask:
        random_options = _with_given(random_options, given.random_options)

    galaxies = [Origin(run, entry) for run in runs for entry in run.galaxies]
    randoms = [Origin(run, entry) for run in runs for entry in run.randoms]
    random_files = [_original(origin, random_options, given.random_files, comm) for origin in randoms]
    on_root(comm, lambda: _require_all_used(given.random_files, random_files))
    # After a reconstruction, the original galaxies are not needed. But if they have changed, the result is stale.
    at_hand = on_root(comm, lambda: [before or _is_at_hand(entry, run) for run, entry in galaxies])
    checked = [origin for origin, is_at_hand in zip(galaxies, at_hand, strict=True) if is_at_hand]
    galaxy_files = [_original(origin, galaxy_options, (), comm) for origin in checked]

    zrange = _range_before(first, given.zrange) if before else given.zrange
    return replace(
        given,
        galaxy_files=galaxy_files if before else [entry.shifted for _, entry in galaxies],
        random_files=random_files,
        shifted_random_files=[] if before else [entry.shifted for _, entry in randoms],
        galaxy_options=replace(galaxy_options, zrange=zrange),
        random_options=replace(random_options, zrange=zrange),
        one_ratio=given.one_ratio or (len(runs) == 1 and first.one_ratio),
        is_masked=len(runs) == 1 and first.has_mask,
        run_files=[*galaxy_files, *(path for run in runs for path in run.files)],
    )


def plain_request(folders: FolderRuns, zrange: tuple[float, float] | None, comm: Comm) -> SampleRequest:
    """Collective. What a user has `given` who names these folders, and at most a range of redshift."""
    cosmology = folders.cosmology
    first = folders.runs[0]
    path = cosmology.distance_table
    if path is None:
        distances = Distances.flat(Background(first.omega_m))
    else:
        table = on_root(comm, lambda: read_distance_table(path, first.galaxy_reading.choices.hubble))
        distances = Distances(table.redshifts, table.distances)
    options = SkyReadOptions(distances, zrange=zrange)
    return SampleRequest([], [], [], options, options, cosmology, force=first.was_forced, one_ratio=False)
