"""The rows that are measured: checked against each other and against the records, and cut to a bin of redshift.

Redshifts are always the original ones. A shifted row gets its own from the run's displacements if it is a galaxy, and
from the same row of the original catalogue if it is a random.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.sets import CatalogSet, open_catalogs, scan_catalogs
from mak_mpi.survey.measure import provenance
from mak_mpi.survey.measure.displacements import original_positions, rows_that_were_in_range
from mak_mpi.survey.measure.originals import Match, choices_by_originals, match_originals
from mak_mpi.survey.measure.provenance import Origins, origins_of, runs_of
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.rows import (
    RowChoice,
    both,
    chosen_count,
    only_chosen,
    points_of_files,
    rows_in_range,
    shifted_reading,
)
from mak_mpi.survey.measure.strays import CountedRows, counted_rows
from mak_mpi.survey.selection.mismatch import Mismatch, refuse_or_warn
from mak_mpi.survey.selection.regions import Regions
from mak_mpi.survey.spectra.points import SurveyPoints
from mak_mpi.survey.spectra.shift_checks import edge_mismatches, pairing_mismatches, selection_mismatches

BIN_REMEDY = "Give the folder that survey wrote, with all its files, or reconstruct this range on its own."


@dataclass(frozen=True)
class Sample:
    """The sets give the rows that are measured and no others, and their censuses are of just those.

    It has `regions` if shifted galaxies and randoms have been compared already, at their original positions.
    """

    galaxies: CatalogSet
    randoms: CatalogSet
    shifted_randoms: CatalogSet | None = None
    regions: Regions | None = None

    @property
    def subtracted(self) -> CatalogSet:
        return self.shifted_randoms or self.randoms


@dataclass(frozen=True)
class _Reconstruction:
    """All the shifted rows, where they come from, and the original randoms that went into the run."""

    galaxies: CatalogSet
    originals: CatalogSet
    shifted: CatalogSet
    galaxy_origins: Origins
    shifted_origins: Origins

    @property
    def is_on_record(self) -> bool:
        return all(self.galaxy_origins) and all(self.shifted_origins)


def _is_range_on_record(origins: Origins) -> bool:
    return all(origins) and len({run.zrange for run in runs_of(origins)}) == 1


def _unshifted_sample(request: SampleRequest, comm: Comm) -> Sample:
    galaxy_catalogs = open_catalogs(request.galaxy_files, request.galaxy_options, None, comm)
    random_catalogs = open_catalogs(request.random_files, request.random_options, galaxy_catalogs[0].frame, comm)
    galaxies = scan_catalogs(galaxy_catalogs, "galaxies", comm)
    randoms = scan_catalogs(random_catalogs, "randoms", comm)
    if not request.is_from_records:
        found = provenance.unshifted_sample_mismatches(origins_of(galaxies, comm), origins_of(randoms, comm))
        refuse_or_warn(found, request.force, comm)
    return Sample(galaxies, randoms)


def _read_reconstruction(request: SampleRequest, comm: Comm) -> _Reconstruction:
    galaxy_catalogs = open_catalogs(request.galaxy_files, shifted_reading(request.galaxy_options), None, comm)
    frame = galaxy_catalogs[0].frame
    shifted_catalogs = open_catalogs(request.shifted_random_files, shifted_reading(request.random_options), frame, comm)
    galaxies = scan_catalogs(galaxy_catalogs, "galaxies", comm)
    shifted = scan_catalogs(shifted_catalogs, "shifted randoms", comm)
    shifted_origins = origins_of(shifted, comm)

    options = request.random_options
    if _is_range_on_record(shifted_origins):
        run = runs_of(shifted_origins)[0]
        widest = None if request.zrange is None else options.distances.redshift_range
        options = replace(options, zrange=run.zrange or widest)
        if run.zrange is not None:
            log(comm, f"the original randoms are cut to z = {run.zrange[0]:g} to {run.zrange[1]:g}, as in {run.folder}")
    originals = scan_catalogs(open_catalogs(request.random_files, options, frame, comm), "randoms", comm)
    return _Reconstruction(galaxies, originals, shifted, origins_of(galaxies, comm), shifted_origins)


def _role_mismatches(request: SampleRequest, recon: _Reconstruction, comm: Comm) -> list[Mismatch]:
    runs = runs_of(recon.shifted_origins)
    original_origins = origins_of(recon.originals, comm)
    found = provenance.shifted_sample_mismatches(recon.galaxy_origins, original_origins, recon.shifted_origins)
    if not found and not all(recon.galaxy_origins):
        found = on_root(comm, lambda: provenance.unshifted_galaxies_mismatches(request.galaxy_files, runs))
    return found or provenance.forgotten_cosmology(request.cosmology, runs)


def _require_as_recorded(recon: _Reconstruction, matches: list[Match] | None, comm: Comm) -> None:
    """A job of 0.2.0 that was killed at its very end could leave its files among those of an earlier run."""
    sets = ((recon.galaxies, recon.galaxy_origins), (recon.shifted, recon.shifted_origins))
    for catalogs, origins in sets:
        for catalog, origin in zip(catalogs.catalogs, origins, strict=True):
            if origin is None:
                raise InputError(f"{catalog.path} has not the rows that the record beside it states. Run survey again.")
    for catalog, origin in zip(recon.galaxies.catalogs, recon.galaxy_origins, strict=True):
        if origin is not None and origin.run.displacements.exists():
            original_positions(catalog, origin, comm)
    if matches is None:
        raise InputError(
            "the shifted randoms do not lie near the rows of the run's original randoms. Either one of them has "
            "changed, or the shifts are absurdly large: see the warnings in survey.json. "
            "Restore it, or run survey again."
        )


def _random_mismatches(recon: _Reconstruction, matches: list[Match] | None, comm: Comm) -> list[Mismatch]:
    found = [] if matches is None else pairing_mismatches([match.pairing for match in matches])
    if found:
        return found
    originals = points_of_files(recon.originals)
    shifted = points_of_files(recon.shifted)
    if matches is None or shifted.count < originals.count:
        is_vouched_for = matches is not None and _is_range_on_record(recon.shifted_origins)
        found = selection_mismatches(shifted, originals, is_vouched_for, comm)
    if found or recon.is_on_record:
        return found
    return edge_mismatches(SurveyPoints(points_of_files(recon.galaxies), originals, shifted), comm)


def _if_cut_beforehand(
    request: SampleRequest, recon: _Reconstruction, comm: Comm
) -> tuple[_Reconstruction, list[Match] | None]:
    """The run's inputs may have been cut to --zrange by hand. If so, that cut gives the shifted rows' originals."""
    if request.zrange is None:
        return recon, None
    distances = request.random_options.distances
    choices = [rows_in_range(catalog, request.zrange, distances) for catalog in recon.originals.catalogs]
    if sum(chosen_count(choice, comm) for choice in choices) in (0, recon.originals.kept):
        return recon, None
    catalogs = open_catalogs(request.random_files, request.random_options, recon.galaxies.frame, comm)
    cut = replace(recon, originals=scan_catalogs(catalogs, "within --zrange, randoms", comm))
    matches = match_originals(cut.shifted, cut.originals, comm)
    if matches is None and any(mismatch.is_grave for mismatch in _random_mismatches(cut, None, comm)):
        return recon, None
    return cut, matches


def _range_beyond_run(request: SampleRequest, recon: _Reconstruction, comm: Comm) -> list[Mismatch]:
    """Whether --zrange asks for rows that the reconstruction left out."""
    run = runs_of(recon.shifted_origins)[0]
    if run.zrange is None or request.zrange is None:
        return []
    if run.zrange[0] <= request.zrange[0] and request.zrange[1] <= run.zrange[1]:
        return []
    if all(catalog.rows_used == catalog.rows for catalog in run.catalogs):
        return []
    left_out = 0
    for catalog in open_catalogs(request.random_files, request.random_options, recon.galaxies.frame, comm):
        were_used = rows_in_range(catalog, run.zrange, request.random_options.distances)
        left_out += chosen_count([~is_used for is_used in were_used], comm)
    message = (
        f"--zrange reaches beyond z = {run.zrange[0]:g} to {run.zrange[1]:g}, to which {run.folder} was cut, and "
        "only the rows within both can be measured. Choose a range within that one."
    )
    return [Mismatch(message, is_grave=left_out > 0)]


def _refuse_bin_without_record(request: SampleRequest, recon: _Reconstruction) -> None:
    """Here --zrange has cut the original randoms alone, which is right only if the others were cut so before."""
    uncut = sum(summary.rows for summary in recon.originals.summaries)
    if recon.originals.kept < uncut == recon.shifted.kept:
        raise InputError(
            "the reconstruction was not cut to --zrange, and a bin is selected by the rows' original redshifts, which "
            f"takes the record of a single range beside {request.shifted_random_files[0]}. {BIN_REMEDY}"
        )


class _Choices(NamedTuple):
    """The rows of each file to measure, of the galaxies and of the original randoms. None stands for all."""

    galaxies: list[RowChoice] | None = None
    randoms: list[RowChoice] | None = None


def _bin_of(request: SampleRequest, recon: _Reconstruction, matches: list[Match] | None, comm: Comm) -> _Choices:
    """The rows within --zrange, which may be all."""
    assert request.zrange is not None
    distances = request.random_options.distances
    original_choices = [rows_in_range(catalog, request.zrange, distances) for catalog in recon.originals.catalogs]
    if sum(chosen_count(choice, comm) for choice in original_choices) == recon.originals.kept:
        return _Choices()

    fault = "a bin is selected by the rows' original redshifts"
    if matches is None:
        raise InputError(f"{fault}, but --randoms are not the very rows that were shifted. {BIN_REMEDY}")
    galaxy_choices = []
    for catalog, origin in zip(recon.galaxies.catalogs, recon.galaxy_origins, strict=True):
        if origin is None or not on_root(comm, origin.run.displacements.exists):
            raise InputError(f"{fault}, but {catalog.path} has not its run's displacements beside it. {BIN_REMEDY}")
        galaxy_choices.append(rows_that_were_in_range(catalog, origin, request.zrange, distances, comm))
    return _Choices(galaxy_choices, original_choices)


def _counted_rows(request: SampleRequest, recon: _Reconstruction, comm: Comm) -> CountedRows | None:
    """Compare the catalogues as they were before the shifts. None if that is not known."""
    origins = [origin for origin in recon.galaxy_origins if origin is not None]
    if not recon.is_on_record or not on_root(comm, lambda: all(each.run.displacements.exists() for each in origins)):
        return None
    try:
        counted = counted_rows(recon.galaxies, origins, recon.originals, request, comm)
    except InputError:
        if request.is_from_records:
            raise
        return None  # files that are given by name may well be read in another cosmology
    refuse_or_warn(counted.mismatches, request.force, comm)
    return counted


def _chosen_sample(
    recon: _Reconstruction, matches: list[Match] | None, in_bin: _Choices, counted: CountedRows | None, comm: Comm
) -> Sample:
    sample = Sample(recon.galaxies, recon.originals, recon.shifted, None if counted is None else counted.regions)
    galaxy_choices = both(in_bin.galaxies, None if counted is None else counted.galaxies)
    if galaxy_choices is not None:
        sample = replace(sample, galaxies=only_chosen(recon.galaxies, galaxy_choices, "galaxies", comm))
    original_choices = both(in_bin.randoms, None if counted is None else counted.randoms)
    if original_choices is None:
        return sample
    assert matches is not None
    shifted_choices = choices_by_originals(recon.shifted, matches, original_choices, comm)
    return replace(
        sample,
        randoms=only_chosen(recon.originals, original_choices, "randoms", comm),
        shifted_randoms=only_chosen(recon.shifted, shifted_choices, "shifted randoms", comm),
    )


def _shifted_sample(request: SampleRequest, comm: Comm) -> Sample:
    recon = _read_reconstruction(request, comm)
    is_range_on_record = _is_range_on_record(recon.shifted_origins)
    if not request.is_from_records:
        refuse_or_warn(_role_mismatches(request, recon, comm), request.force, comm)
    if not is_range_on_record:
        _refuse_bin_without_record(request, recon)

    matches = match_originals(recon.shifted, recon.originals, comm)
    if request.is_from_records:
        _require_as_recorded(recon, matches, comm)
    if matches is None and is_range_on_record:
        recon, matches = _if_cut_beforehand(request, recon, comm)
    found = _random_mismatches(recon, matches, comm)
    found += provenance.forgotten_weights(recon.galaxies, recon.galaxy_origins, request.galaxy_options)
    found += provenance.forgotten_weights(recon.shifted, recon.shifted_origins, request.random_options)
    if is_range_on_record:
        found += _range_beyond_run(request, recon, comm)
    refuse_or_warn(found, request.force, comm)

    in_bin = _Choices()
    if is_range_on_record and request.zrange is not None:
        in_bin = _bin_of(request, recon, matches, comm)
    counted = None if matches is None else _counted_rows(request, recon, comm)
    return _chosen_sample(recon, matches, in_bin, counted, comm)


def read_sample(request: SampleRequest, comm: Comm) -> Sample:
    """Collective. Check every row, and that the files are what they are given as."""
    on_root(comm, lambda: provenance.require_distinct(request.galaxy_files, "galaxies"))
    on_root(comm, lambda: provenance.require_distinct(request.shifted_random_files or request.random_files, "randoms"))
    if request.shifted_random_files:
        return _shifted_sample(request, comm)
    return _unshifted_sample(request, comm)
