"""survey.json, which says what a run was asked to do and what it found. It is written last, so it marks the end."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.tables.registry import files_of, require_table_path
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.matching import region_entries
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.job.identities import input_identities
from mak_mpi.survey.job.inputs import SurveyInputs
from mak_mpi.survey.job.request import LINEAR_CATALOG, RECORD, SurveyRequest
from mak_mpi.survey.recon.shifts import GALAXIES_FIELD, RANDOMS_FIELD
from mak_mpi.survey.selection.places import Places
from mak_mpi.version import __version__

Stamp = list[int]  # a file's size and the time of its last change; for a folder, a checksum of its files' too
FORMER_DEFAULT_TOLERANCE = 1e-3  # which version 0.2.0 recorded where none was given, and is finer than today's default


def _file_stamp(path: Path) -> Stamp:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _folder_stamp(folder: Path) -> Stamp:
    """Of the table's own files alone: a job may well keep its log in the same folder."""
    require_table_path(folder)
    stamps = {file.name: _file_stamp(file) for file in files_of(folder)}
    sizes, times = zip(*stamps.values(), strict=True)
    return [sum(sizes), max(times), zlib.crc32(json.dumps(stamps).encode())]


def stamp_of(path: Path) -> Stamp:
    """For one rank. Of a file, or of a table that is a folder."""
    return _folder_stamp(path) if path.is_dir() else _file_stamp(path)


def input_stamps(request: SurveyRequest) -> list[Stamp]:
    """For one rank. They tell whether the inputs have changed since a run."""
    stamps = []
    for path in request.inputs:
        is_folder_table = path in request.catalog_paths and path.is_dir()
        stamps.append(_folder_stamp(path) if is_folder_table else _file_stamp(path))
    return stamps


def _read_options(options: SkyReadOptions) -> dict[str, Any]:
    return asdict(options.choices) | {"weights": options.weights, "dataset": options.dataset, "zrange": options.zrange}


def _settings(request: SurveyRequest) -> dict[str, Any]:
    """In JSON's types. Released records are compared with these, so a new key is left out at its default."""
    settings = {
        "data": request.galaxy_files,
        "randoms": request.random_files,
        "mask": request.mask,
        "data_reading": _read_options(request.galaxy_options),
        "randoms_reading": _read_options(request.random_options),
        "omega_m": request.omega_m,
        "distance_table": request.distance_table,
        "method": request.method,
        "convention": request.convention,
        "bias": request.bias,
        "growth_rate": request.growth_rate,
        "smoothing": request.smoothing,
        "iterations": request.iterations,
        "tol": request.tol,
        "dust_spacing": request.dust_spacing,
        "cellsize": request.box.cellsize,
        "nmesh": request.box.nmesh,
        "boxsize": request.box.boxsize,
        "boxcenter": request.box.boxcenter,
        "boxpad": request.box.boxpad,
        "fft": request.fft,
        "randoms_factor": request.randoms_factor,
        "seed": request.seed,
        "velocities": request.velocities,
        "force": request.force,
        "calibration": request.calibration,
    }
    if request.one_ratio:
        settings["one_ratio"] = True
    newer: dict[str, Any] = {"estimator": request.estimator, "mass_proxy": request.galaxy_options.carried}
    newer["other_tracers"] = [tracer._asdict() for tracer in request.other_tracers]
    newer["redshift"] = request.redshift
    settings |= {name: value for name, value in newer.items() if value not in (None, [])}
    return json.loads(json.dumps(settings, default=str))  # paths become text, and tuples become lists


def _conventions(request: SurveyRequest, frame: str) -> dict[str, str]:
    return {
        "positions": f"comoving Mpc/h, Cartesian, about the observer, in the {frame} frame",
        "distances": "from the table" if request.distance_table else "flat LambdaCDM without radiation",
        "line_of_sight": "radial",
        "smoothing": "exp(-k^2 R^2 / 2)",
        "shifted_position": "position - shift",
        "galaxies_shift": GALAXIES_FIELD,
        "randoms_shift": RANDOMS_FIELD[request.convention],
    }


def _catalog_entries(catalogs: CatalogSet, output_names: Sequence[str]) -> list[dict[str, Any]]:
    return [
        {
            "input": catalog.label,
            "output": output_name,
            "format": catalog.table.format,
            "coordinates": catalog.coordinates.description,
            "weights": catalog.weights.description,
            "rows": summary.rows,
            "rows_used": summary.kept,
        }
        for (catalog, summary), output_name in zip(catalogs.with_summaries(), output_names, strict=True)
    ]


def _tracer_entries(request: SurveyRequest, inputs: SurveyInputs, bias: float) -> dict[str, Any]:
    return {
        "bias": bias,
        "galaxies": _catalog_entries(inputs.galaxies, request.shifted_galaxy_names),
        "randoms": _catalog_entries(inputs.randoms, request.shifted_random_names),
        "regions": region_entries(inputs.regions, Places(inputs.galaxies.frame)),
    }


def write_record(
    request: SurveyRequest,
    all_inputs: list[SurveyInputs],
    folder: OutputFolder,
    comm: Comm,
    *,
    box: SurveyBox,
    growth_rate: float,
    biases: list[float],
    statistics: dict[str, Any],
    timings: dict[str, float],
    stamps: list[Stamp],
    checksums: list[int],
) -> None:
    """Collective. Rank 0 writes the record, under its temporary name. The lists have an entry for each tracer."""
    first, *others = map(_tracer_entries, request.by_tracer(), all_inputs, biases)
    record = {
        "format_version": FORMAT_VERSION,
        "kind": "survey",
        "mak_mpi_version": __version__,
        "settings": _settings(request),
        "growth_rate": growth_rate,
        "box": {"nmesh": box.nmesh, "size": box.size.tolist(), "centre": box.centre.tolist()},
        "conventions": _conventions(request, all_inputs[0].galaxies.frame),
        **first,
        "other_tracers": others,
        "warnings": [mismatch.message for inputs in all_inputs for mismatch in inputs.mismatches],
        "statistics": statistics,
        "timings": timings,
        "input_stamps": stamps,
    }
    with reporting_write_faults(folder.path / RECORD, comm):
        if comm.rank == 0:
            record["input_identities"] = input_identities(request.inputs, checksums, folder.path)
            folder.partial[RECORD].write_text(json.dumps(record, indent=1))


def is_finished(folder: Path, request: SurveyRequest, stamps: list[Stamp]) -> bool:
    """For one rank. Whether the folder holds this very run, as it does after a kill between the record and the exit."""
    try:
        record = json.loads((folder / RECORD).read_text())
        settings = _settings(request)
        if request.tol is None and record["settings"]["tol"] == FORMER_DEFAULT_TOLERANCE:
            settings["tol"] = FORMER_DEFAULT_TOLERANCE
        is_same_run = record["settings"] == settings and record["input_stamps"] == stamps
    except (OSError, ValueError, LookupError, TypeError):
        return False
    names = [name for name in request.output_names if name != LINEAR_CATALOG or "other_tracers" in record]
    return is_same_run and all((folder / name).exists() for name in names)  # version 0.2.0 wrote no such catalogue
