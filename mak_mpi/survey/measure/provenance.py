"""Whether the records beside the files agree with the roles that the files have been given."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.measure.request import Cosmology
from mak_mpi.survey.measure.run_inputs import is_unchanged
from mak_mpi.survey.measure.runs import GALAXIES, RANDOMS, Origin, SurveyRun, origin_of
from mak_mpi.survey.selection.mismatch import Mismatch

Origins = Sequence[Origin | None]  # one for each file of a set


def origins_of(catalogs: CatalogSet, comm: Comm) -> Origins:
    """Collective. A file that has not the rows that its record states has been replaced, and its origin is unknown."""
    origins = []
    for catalog, summary in catalogs.with_summaries():
        origin = on_root(comm, partial(origin_of, catalog.path))
        is_that_file = origin is not None and origin.catalog.rows_used == summary.rows
        origins.append(origin if is_that_file else None)
    return origins


def runs_of(origins: Origins) -> list[SurveyRun]:
    """Those that are known, each once."""
    return list({(each.run.folder, each.run.tracer): each.run for each in origins if each is not None}.values())


def require_distinct(paths: Sequence[Path], kind: str) -> None:
    """For one rank. A point that counts twice has twice the shot noise that is subtracted."""
    for number, path in enumerate(paths):
        if path.exists() and any(earlier.exists() and path.samefile(earlier) for earlier in paths[:number]):
            raise InputError(f"{path} is given twice among the {kind}. Give each file once.")


def _shifted_as(origins: Origins, kinds: Sequence[str], fault: str) -> list[Mismatch]:
    """For the first file that holds shifted points of one of these kinds."""
    for origin in origins:
        if origin is not None and origin.catalog.kind in kinds:
            message = (
                f"{origin.catalog.shifted} holds {origin.catalog.kind} that survey has shifted, {fault}. "
                f"Or give the folder {origin.run.folder} alone, which knows its files."
            )
            return [Mismatch(message, is_grave=True)]
    return []


def unshifted_sample_mismatches(galaxies: Origins, randoms: Origins) -> list[Mismatch]:
    """For a sample without shifted randoms."""
    remedy = "Give the original randoms as --randoms, and the shifted ones as --shifted-randoms"
    in_randoms = _shifted_as(randoms, (GALAXIES, RANDOMS), f"but is given as --randoms. {remedy}")
    return in_randoms or _shifted_as(galaxies, (GALAXIES, RANDOMS), f"but there are no --shifted-randoms. {remedy}")


def shifted_sample_mismatches(galaxies: Origins, randoms: Origins, shifted: Origins) -> list[Mismatch]:
    """For a sample with shifted randoms. It gives the first fault alone, since the others may follow from that."""
    if any(shifted):
        fault = "but is given as --randoms. Give the original randoms there"
    else:
        fault = "but is given as --randoms. They and --shifted-randoms may be swapped: give the original randoms first"
    return (
        _shifted_as(randoms, (GALAXIES, RANDOMS), fault)
        or _shifted_as(shifted, (GALAXIES,), "but is given as --shifted-randoms. Give the shifted randoms there")
        or _shifted_as(galaxies, (RANDOMS,), "but is given as the galaxies. Give the shifted galaxies there")
        or _unlike_runs(galaxies, shifted)
    )


def _unlike_runs(galaxies: Origins, shifted: Origins) -> list[Mismatch]:
    if not all(galaxies) or not all(shifted):
        return []
    of_galaxies, of_randoms = ({run.shift_settings for run in runs_of(origins)} for origins in (galaxies, shifted))
    if of_galaxies == of_randoms:
        return []
    message = (
        f"the galaxies were shifted by one reconstruction ({'; '.join(sorted(of_galaxies))}), and the randoms by "
        f"another ({'; '.join(sorted(of_randoms))}). Give the files of the same run."
    )
    return [Mismatch(message, is_grave=True)]


def unshifted_galaxies_mismatches(paths: Sequence[Path], runs: Sequence[SurveyRun]) -> list[Mismatch]:
    """For one rank. Whether any of the galaxies are just what went into a run that shifted the randoms."""
    for path in paths:
        for entry in (entry for run in runs for entry in run.galaxies):
            # A shifted copy has the same size, and a coarse clock may give it the same time.
            is_output = entry.shifted.exists() and path.samefile(entry.shifted)
            if entry.source is not None and not is_output and is_unchanged(entry.source, path):
                message = (
                    f"{path} holds galaxies that are not shifted, but there are --shifted-randoms. "
                    f"Give {entry.shifted} in its place, or leave those out."
                )
                return [Mismatch(message, is_grave=True)]
    return []


def forgotten_cosmology(cosmology: Cosmology, runs: Sequence[SurveyRun]) -> list[Mismatch]:
    """Another cosmology than the run's gives a true spectrum, but is seldom meant unless it is given."""
    for run in runs:
        if cosmology.is_given or (run.distance_table is None and run.omega_m == PLANCK15_OMEGA_M):
            continue
        option = f"--distances {run.distance_table.as_typed}" if run.distance_table else f"--omega-m {run.omega_m:g}"
        message = (
            f"{run.folder} was reconstructed with {option}, but the distances here are the default ones. "
            "Give that option, or the folder alone."
        )
        return [Mismatch(message, is_grave=False)]
    return []


def forgotten_weights(catalogs: CatalogSet, origins: Origins, options: SkyReadOptions) -> list[Mismatch]:
    """Other weights than the run's give a true spectrum, but are seldom meant unless they are given."""
    for catalog, origin in zip(catalogs.catalogs, origins, strict=True):
        if origin is None or options.weights is not None:
            continue
        now, then = (_terms(description) for description in (catalog.weights.description, origin.catalog.weights))
        if now != then:
            message = (
                f"{catalog.label} is weighted by {catalog.weights.description}, but the reconstruction used "
                f"{origin.catalog.weights}. Give --weights to choose."
            )
            return [Mismatch(message, is_grave=False)]
    return []


def _terms(description: str) -> set[str]:
    """Of a description of weights, without the reason in brackets at its end."""
    formula = description.rpartition(" (")[0] or description
    return set(formula.split(" x "))
